"""One connection to the Redis port: reading, writing and their bounds."""

import asyncio
from time import perf_counter

from vsbbf import kernel
from vsbbf.edge.failures import report_failure
from vsbbf.edge.load import SMALL_REQUEST_BYTES, Reservation, Stopwatch
from vsbbf.errors import Error, OverloadedError
from vsbbf.resp.arguments import Arguments, decode_name
from vsbbf.resp.dispatcher import Dispatcher
from vsbbf.resp.reader import CommandBatch, CommandReader, ForeignProtocolError, ProtocolError
from vsbbf.resp.replies import encode_error
from vsbbf.resp.session import Session, SharedState
from vsbbf.scheduling.cooperative import TURN_SECONDS
from vsbbf.scheduling.steps import SLICE_KEYS
from vsbbf.store import eager

MAX_UNREAD_BYTES = 16 << 20
"""Clients send a whole pipeline before they read, so pushing back much sooner would hang them."""

_READ_AHEAD_BYTES = 256 << 10


class RespConnection(asyncio.Protocol):
    _transport: asyncio.Transport

    def __init__(self, shared: SharedState, connections: set["RespConnection"]) -> None:
        self.task: asyncio.Task[None] | None = None
        self._connections = connections
        self._load, self._store, self._gate = shared.context.load, shared.context.store, shared.gate
        self._session = Session(shared)
        self._dispatcher = Dispatcher(self._session)
        self._reader = CommandReader(limits := self._load.limits)
        self._latency = shared.context.metrics.latency["resp", "bf.exists"]
        self._bounds = min(SLICE_KEYS, limits.max_batch_keys), limits.max_key_bytes
        self._max_bytes = limits.max_body_bytes
        self._input, self._output = Reservation(self._load), Reservation(self._load)
        self._stopwatch = Stopwatch()
        self._is_idle = False
        """Logged in to database 0, with nothing half read, queued, under way or unsent."""
        self._is_busy = self._is_stopping = self._is_paused = self._peer_is_done = False
        self._is_lost = False
        self._drained: asyncio.Future[None] | None = None
        self._received_bytes = self._answers = self._drains = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = transport  # type: ignore[assignment]
        self._load.opened(self)
        self._connections.add(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._is_stopping = self._is_lost = True
        self.resume_writing()
        if not self._is_busy:
            self._release()

    def data_received(self, data: bytes) -> None:
        try:
            if not (self._is_idle and self._answer_queries(data)):
                self._read(data)
        except Exception as error:
            self._fail(error)

    def eof_received(self) -> bool:
        """A peer that has sent its last command still gets the replies."""
        self._peer_is_done = True
        return self._is_busy and not self._transport.get_extra_info("sslcontext")

    def pause_writing(self) -> None:
        self._is_idle = False
        self._drained = asyncio.get_running_loop().create_future()
        self._output.reset(self._transport.get_write_buffer_size())

    def resume_writing(self) -> None:
        self._output.reset()
        self._drains += 1
        if self._drained and not self._drained.done():
            self._drained.set_result(None)
        self._drained = None

    def stop(self) -> None:
        """Hang up after the command under way."""
        self._is_stopping = True
        if not self._is_busy:
            self._transport.close()

    def check_progress(self, now: float) -> None:
        if self._is_lost:
            return
        limits, timed = self._load.limits, self._stopwatch.seconds_in
        progress = (self._answers, self._drains, self._received_bytes >> 20)
        timeout: float | None = limits.slow_timeout_seconds
        if unsent := self._transport.get_write_buffer_size():
            state: object = ("sending", progress, unsent >> 20)
        elif self._is_busy:
            state, timeout = "working", None
        elif not self._session.role:
            state, timeout = "anonymous", limits.idle_timeout_seconds
        elif not self._reader.is_between_commands:
            state = ("receiving", progress)
        else:
            state, timeout = ("idle", progress), limits.resp_idle_timeout_seconds
            if self._dispatcher.queued:  # it holds memory
                timeout = limits.idle_timeout_seconds
        seconds = timed(state, now)
        if timeout is not None and seconds > timeout:
            self._transport.abort()

    def _answer_queries(self, data: bytes) -> bool:
        """The short cut for most traffic: whole queries of one filter, and nothing else."""
        started = perf_counter()
        run = kernel.hash_commands(data, 0, *self._bounds)
        if run is None or run[0] or not run[4] == len(data) <= self._max_bytes:
            return False
        if self._gate.held and self._gate.blocks(run[1]):
            return False
        try:
            present = self._store.query_now(decode_name(run[1]), run[2])
        except Error:
            return False
        if present is None:
            return False
        self._transport.write(kernel.encode_replies(present, run[3], self._session.resp3))
        self._answers += 1
        self._latency.observe(perf_counter() - started, len(run[3]) >> 2)
        return True

    def _read(self, data: bytes) -> None:
        self._is_idle = False
        self._received_bytes += len(data)
        self._reader.buffer += data
        if not self._is_busy:
            self._is_busy = True
            serving = eager.start(self._serve())
            if serving:
                self.task = asyncio.ensure_future(serving)
        elif len(self._reader.buffer) > _READ_AHEAD_BYTES and not self._is_paused:
            self._is_paused = True
            self._transport.pause_reading()

    async def _serve(self) -> None:
        session, dispatcher, reader = self._session, self._dispatcher, self._reader
        deadline = perf_counter() + TURN_SECONDS
        try:
            while not (self._is_stopping or session.quitting):
                if item := self._next_item():
                    await dispatcher.dispatch(item)
                if not dispatcher.reply_bytes:
                    break
                if not item or dispatcher.reply_bytes > SMALL_REQUEST_BYTES:
                    await self._flush()
                if perf_counter() > deadline:
                    await asyncio.sleep(0)
                    deadline = perf_counter() + TURN_SECONDS
            if dispatcher.reply_bytes:
                await self._flush()
        except Exception as error:
            self._fail(error)
        finally:
            self._is_busy, self.task = False, None
            if self._is_stopping or self._peer_is_done or session.quitting:
                self._transport.close()
                if self._is_lost:
                    self._release()
            else:
                self._is_idle = (
                    bool(session.role)
                    and not session.wants_other_database
                    and reader.is_between_commands
                    and (dispatcher.queued is None and self._drained is None)
                )
                if self._is_paused:
                    self._is_paused = False
                    self._transport.resume_reading()

    def _next_item(self) -> CommandBatch | Arguments | None:
        try:
            size_bytes = len(self._reader.buffer)
            item = self._reader.next(trusted=bool(self._session.role))
            if item is None and len(self._reader.buffer) > _READ_AHEAD_BYTES:
                self._input.require(size_bytes - self._input.size_bytes)
            self._input.reset(size_bytes)
        except (ProtocolError, OverloadedError) as error:
            self._is_stopping = True
            if not isinstance(error, ForeignProtocolError):
                self._dispatcher.refuse(error)
            return None
        return item

    async def _flush(self) -> None:
        replies = await self._dispatcher.take_replies()
        if self._transport.is_closing():
            return
        self._transport.write(replies)
        self._answers += 1
        if drained := self._drained:
            self._output.reset(unsent := self._transport.get_write_buffer_size())
            load = self._load
            if unsent > MAX_UNREAD_BYTES or load.in_flight_bytes > load.limits.max_in_flight_bytes:
                await drained

    def _fail(self, error: Exception) -> None:
        """Replies may have been lost, and a later one could pass for an earlier command's."""
        self._is_stopping, self._is_idle = True, False
        try:
            failure = report_failure("a connection to the Redis port", error)
            self._session.context.metrics.errors["resp", failure.code] += 1
            if not self._transport.is_closing():
                self._transport.write(encode_error(failure))
        finally:
            self._transport.close()

    def _release(self) -> None:
        self._load.connections.discard(self)
        self._connections.discard(self)
        self._dispatcher.end_transaction()
        self._input.reset()
