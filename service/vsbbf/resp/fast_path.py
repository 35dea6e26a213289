"""Implements the fast path, which answers a batch of adds or queries without a task."""

from time import perf_counter

from vsbbf import kernel
from vsbbf.edge.tokens import Role
from vsbbf.errors import Error
from vsbbf.resp.arguments import decode_name
from vsbbf.resp.reader import CommandBatch
from vsbbf.resp.session import Session


class RespFastPath:
    """Answers for one session. It never refuses: whatever is wrong, the general path reports it."""

    def __init__(self, session: Session) -> None:
        self._session, self._store, self._gate = session, session.store, session.shared.gate
        latency = session.context.metrics.latency
        self._latency = [latency["resp", name] for name in ("bf.exists", "bf.add")]

    def answer(self, batch: CommandBatch) -> bytes | None:
        """Return the batch's replies, or return None and leave the store unchanged."""
        started = perf_counter()
        if self._gate.held and self._gate.blocks(batch.name):
            return None
        try:
            if not batch.inserting:
                found = self._store.query_now(decode_name(batch.name), batch.digests)
                flags = found.present if found else None
            elif self._session.role == Role.WRITER:
                inserted = self._store.insert_now(decode_name(batch.name), batch.digests)
                flags = inserted.added if inserted else None
            else:
                return None
        except Error:
            return None
        if flags is None:
            return None
        self._latency[batch.inserting].observe(perf_counter() - started, batch.commands)
        return kernel.encode_replies(flags, batch.reply_lengths, self._session.resp3)
