"""Answers a query. A query takes no lock, so it looks its filter up again after every pause."""

from vsbbf.kernel.buffers import SLICE_DIGEST_BYTES, Bytes, all_flagged
from vsbbf.scheduling.cooperative import run_cooperatively
from vsbbf.scheduling.steps import Steps
from vsbbf.store.entry import Entry
from vsbbf.store.index import NameIndex
from vsbbf.store.results import QueryOptions, QueryResult


async def query(index: NameIndex, name: str, digests: Bytes, options: QueryOptions) -> QueryResult:
    """Answer a query of any size, after catching up with a followed store if it asks for that."""
    mirror = index.entry(name).mirror
    if mirror and options.needs_fence and (doubt := await mirror.fence()):
        return QueryResult(all_flagged(digests), doubt)
    result = await run_cooperatively(_query_slices(index, name, memoryview(digests), options))
    if mirror and options.if_complete:
        result.prefix = mirror.prefix
    return result


def _query_slices(
    index: NameIndex, name: str, digests: memoryview, options: QueryOptions
) -> Steps[QueryResult]:
    present = bytearray()
    for start in range(0, len(digests) or 1, SLICE_DIGEST_BYTES):
        if start:
            yield
        # By now the name may have been swapped away from its filter, and that one cleared.
        part = query_slice(index.entry(name), digests[start : start + SLICE_DIGEST_BYTES], options)
        if part.doubt:
            return QueryResult(all_flagged(digests), part.doubt)
        present += part.present
    return QueryResult(present)


def query_slice(entry: Entry, digests: Bytes, options: QueryOptions) -> QueryResult:
    """Answer a query of at most one slice, from the filter as it is now."""
    # Every small query comes here, so the usual case skips both of these method calls.
    core = entry.core or entry.require_core()
    if (entry.mirror or options.if_complete) and (doubt := entry.doubt(options.if_complete)):
        return QueryResult(all_flagged(digests), doubt)
    return QueryResult(core.query(digests))
