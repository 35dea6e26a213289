"""Answers a query. A query takes no lock, so it looks its filter up again after every pause."""

from vsbbf.kernel.buffers import SLICE_DIGEST_BYTES, Bytes, all_flagged
from vsbbf.scheduling.cooperative import Turn
from vsbbf.store.entry import Entry
from vsbbf.store.index import NameIndex
from vsbbf.store.mirror import Mirror
from vsbbf.store.results import QueryOptions, QueryResult


def query_now(entry: Entry, digests: Bytes, options: QueryOptions) -> QueryResult | None:
    """Answer a query if that needs no wait and no pause, and otherwise return None."""
    if len(digests) > SLICE_DIGEST_BYTES:
        return None
    if entry.mirror is None:
        return _query_slice(entry, digests, options)
    # "Present" is right however far behind the filter is, so it costs the store no fence.
    if _must_wait(entry.mirror, options) and not entry.mirror.core.generations[0].has_all(digests):
        return None
    result = _query_slice(entry, digests, options)
    return result and _with_scope(result, entry.mirror, options)


async def query(index: NameIndex, name: str, digests: Bytes, options: QueryOptions) -> QueryResult:
    """Answer a query of any size, after catching up with a followed store if it asks for that."""
    mirror = index.entry(name).mirror
    if mirror and _must_wait(mirror, options) and (doubt := await mirror.fence()):
        result = QueryResult(all_flagged(digests), doubt)
    else:
        result = await _query_slices(index, name, memoryview(digests), options)
    return _with_scope(result, mirror, options) if mirror else result


def _must_wait(mirror: Mirror, options: QueryOptions) -> bool:
    return options.needs_fence and not mirror.doubt(needs_primary=True)


def _with_scope(result: QueryResult, mirror: Mirror, options: QueryOptions) -> QueryResult:
    """Say which keys of which store an answer to `if_complete` speaks for."""
    if options.if_complete:
        result.prefix, result.store_id = "" if result.doubt else mirror.prefix, mirror.store_id
    return result


async def _query_slices(
    index: NameIndex, name: str, digests: memoryview, options: QueryOptions
) -> QueryResult:
    present, turn = bytearray(), Turn()
    for start in range(0, len(digests) or 1, SLICE_DIGEST_BYTES):
        if start:
            await turn.pause_if_over()
        # By now the name may have been swapped away from its filter, and that one cleared.
        entry, keys = index.entry(name), digests[start : start + SLICE_DIGEST_BYTES]
        if (part := _query_slice(entry, keys, options)) is None:
            assert entry.exact
            part = QueryResult(await entry.exact.query(keys))
        if part.doubt:
            return QueryResult(all_flagged(digests), part.doubt)
        present += part.present
    return QueryResult(present)


def _query_slice(entry: Entry, digests: Bytes, options: QueryOptions) -> QueryResult | None:
    """Answer a query of at most one slice, or return None if that has to wait for the disk."""
    # Every small query comes here, so the usual case skips both of these method calls.
    core = entry.core or entry.require_core()
    # A followed replica can no more give a fresh answer than a complete one.
    if (entry.mirror or options.if_complete) and (
        doubt := entry.doubt(options.if_complete or options.needs_fence)
    ):
        return QueryResult(all_flagged(digests), doubt)
    present = entry.exact.query_now(digests) if entry.exact else core.query(digests)
    return None if present is None else QueryResult(present)
