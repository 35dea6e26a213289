"""Builds the commands that take keys, which the BF.* and the set commands run as batches."""

from array import array
from collections.abc import Awaitable, Callable

from vsbbf.edge.digests import collect_digests
from vsbbf.edge.tokens import Role
from vsbbf.resp.arguments import Arguments
from vsbbf.resp.reader import BatchKind, CommandBatch
from vsbbf.resp.replies import EncodedReply, Value
from vsbbf.resp.session import Command, Session
from vsbbf.scheduling.cooperative import run_cooperatively


def batch_command(
    name: str,
    kind: BatchKind,
    run_batch: Callable[[Session, CommandBatch], Awaitable[EncodedReply]],
    many: bool,
) -> Command:
    """Return a command that takes a filter's name and one key or, with `many`, one or more."""

    async def run(session: Session, arguments: Arguments) -> Value:
        batch = await collect_batch(session, arguments.next(), arguments, kind, many)
        return await run_batch(session, batch)

    role = Role.READER if kind in (BatchKind.BF_EXISTS, BatchKind.SISMEMBER) else Role.WRITER
    inserts = kind in (BatchKind.BF_ADD, BatchKind.SADD)
    return Command(name, run, role, 2, None if many else 2, 1, inserts=inserts)


async def collect_batch(
    session: Session, name: bytes, keys: Arguments, kind: BatchKind, many: bool
) -> CommandBatch:
    """Make a batch of one command whose keys the reader has not hashed."""
    lengths, limits = array("I", [keys.left if many else 0]), session.limits
    slices = keys.digests(limits.max_key_bytes)
    steps = collect_digests(slices, limits.max_batch_keys, session.reservation)
    digests = await run_cooperatively(steps)
    session.reservation.require()
    return CommandBatch(kind, name, digests, lengths.tobytes())
