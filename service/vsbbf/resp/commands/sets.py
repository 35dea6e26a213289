"""Implements Redis's commands on sets. A set is an exact filter."""

from array import array
from collections.abc import Iterator
from itertools import accumulate, pairwise

from vsbbf import kernel
from vsbbf.edge.tokens import Role
from vsbbf.errors import FilterFullError, FilterNotFoundError
from vsbbf.kernel.buffers import DIGEST_BYTES
from vsbbf.resp.arguments import Arguments, decode_name
from vsbbf.resp.commands.batches import batch_command
from vsbbf.resp.reader import BatchKind, CommandBatch
from vsbbf.resp.replies import EncodedReply, Value, encode_error
from vsbbf.resp.session import Command, Session
from vsbbf.store.backend import Backend

_DEFAULT_SPEC = {"capacity": 3000, "exact": True}
"""SADD creates a missing set by this. Its bits fill one page, and are rebuilt as it grows."""


async def run_batch(session: Session, batch: CommandBatch) -> EncodedReply:
    store, name = session.store, decode_name(batch.name)
    if batch.kind == BatchKind.SADD:
        return EncodedReply(await _add(store, name, batch))
    try:
        store.require_exact(name)
        if batch.kind == BatchKind.SREM:
            flags = await store.remove(name, batch.digests, may_drop=True)
        else:
            flags = (await store.query(name, batch.digests)).present
    except FilterNotFoundError:
        flags = bytearray(len(batch.digests) // DIGEST_BYTES)
    encode = _encode_counts if batch.kind == BatchKind.SREM else _encode_flags
    return EncodedReply(encode(batch, flags))


def answer_now(store: Backend, batch: CommandBatch) -> bytes | None:
    """Answer a batch of SISMEMBER and SMISMEMBER, or return None if that would take a wait."""
    store.require_exact(name := decode_name(batch.name))
    found = store.query_now(name, batch.digests)
    return _encode_flags(batch, found.present) if found else None


async def _add(store: Backend, name: str, batch: CommandBatch) -> bytes:
    try:
        result = await store.insert_uncommitted(name, batch.digests, _DEFAULT_SPEC, exact_only=True)
    except FilterFullError as error:
        if batch.commands == 1:
            return encode_error(error)
        # Nothing was added, and some of the commands may fit by themselves.
        return b"".join([await _add(store, name, each) for each in _split(batch)])
    return _encode_counts(batch, result.added)


def _spans(batch: CommandBatch) -> Iterator[tuple[int, int]]:
    """Yield the first key and the end of each command."""
    return pairwise(accumulate(array("I", batch.reply_lengths), initial=0))


def _split(batch: CommandBatch) -> Iterator[CommandBatch]:
    for start, stop in _spans(batch):
        digests = batch.digests[start * DIGEST_BYTES : stop * DIGEST_BYTES]
        yield CommandBatch(batch.kind, batch.name, digests, array("I", [stop - start]).tobytes())


def _encode_counts(batch: CommandBatch, flags: bytearray) -> bytes:
    return b"".join(b":%d\r\n" % flags.count(1, start, stop) for start, stop in _spans(batch))


def _encode_flags(batch: CommandBatch, flags: bytearray) -> bytes:
    # Redis answers these with integers in RESP3 too.
    return kernel.encode_replies(flags, batch.reply_lengths, False)


async def _card(session: Session, arguments: Arguments) -> Value:
    try:
        session.store.require_exact(name := arguments.name())
        return (await session.store.stats(name)).count
    except FilterNotFoundError:
        return 0


COMMANDS = [
    batch_command("sadd", BatchKind.SADD, run_batch, many=True),
    batch_command("srem", BatchKind.SREM, run_batch, many=True),
    batch_command("sismember", BatchKind.SISMEMBER, run_batch, many=False),
    batch_command("smismember", BatchKind.SISMEMBER, run_batch, many=True),
    Command("scard", _card, Role.READER, 1, 1, 1),
]
