"""Implements the fast path, which answers a batch of adds or queries without a task."""

from time import perf_counter

from vsbbf import kernel
from vsbbf.edge.tokens import Role
from vsbbf.errors import Error
from vsbbf.resp.arguments import decode_name
from vsbbf.resp.commands import sets
from vsbbf.resp.reader import BATCH_COMMAND_NAMES, BatchKind, CommandBatch, CommandReader
from vsbbf.resp.session import Session

_BF_EXISTS, _BF_ADD = BatchKind.BF_EXISTS.value, BatchKind.BF_ADD.value  # Plain numbers are faster.
_ONE_VALUE = bytes(4)
"""These are the reply lengths of a single BF.EXISTS or BF.ADD."""
_FLAG_REPLIES = [
    [kernel.encode_replies(flag, _ONE_VALUE, resp3) for flag in (b"\0", b"\1")]
    for resp3 in (False, True)
]


class RespFastPath:
    """Answers for one session. It never refuses: whatever is wrong, the general path reports it."""

    def __init__(self, session: Session, reader: CommandReader) -> None:
        self._session, self._store, self._gate = session, session.store, session.shared.gate
        self._reader, self._limits = reader, session.limits
        latency = session.context.metrics.latency
        self._latency = [latency["resp", name] for name in BATCH_COMMAND_NAMES]

    def answer(self, data: bytes) -> bytes | CommandBatch | None:
        """Return the replies to these bytes, which have arrived between commands.

        Otherwise the store is unchanged, and the reader is left with what has not been hashed. If
        the bytes began with a batch, that is returned.
        """
        started, limits = perf_counter(), self._limits
        found = kernel.hash_commands(data, 0, self._reader.max_keys, limits.max_key_bytes)
        if found and found[4] == len(data) <= limits.max_body_bytes:
            kind, name, digests, reply_lengths, _ = found
            if not (self._gate.held and self._gate.blocks(name)):
                flag = None
                # A lone BF.EXISTS is the usual request, and each call costs it a few percent.
                if reply_lengths == _ONE_VALUE and kind == _BF_EXISTS:
                    flag = self._store.query_one(decode_name(name), digests)
                if flag is None:
                    replies = self._answer_batch(CommandBatch(*found[:4]))
                else:
                    replies = _FLAG_REPLIES[self._session.resp3][flag]
                if replies:
                    commands = len(reply_lengths) // 4
                    self._latency[kind].observe(perf_counter() - started, commands)
                    return replies
        self._reader.buffer += data
        return self._reader.take_batch(found)

    def _answer_batch(self, batch: CommandBatch) -> bytes | None:
        try:
            if batch.kind == _BF_EXISTS:
                found = self._store.query_now(decode_name(batch.name), batch.digests)
                flags = found.present if found else None
            elif batch.kind == _BF_ADD and self._session.role == Role.WRITER:
                inserted = self._store.insert_now(decode_name(batch.name), batch.digests)
                flags = inserted.added if inserted else None
            elif batch.kind == BatchKind.SISMEMBER:
                return sets.answer_now(self._store, batch)
            else:
                return None
        except Error:
            return None
        if flags is None:
            return None
        return kernel.encode_replies(flags, batch.reply_lengths, self._session.resp3)
