"""Keeps a state in step with a JetStream log. The catalogue and each shard are such replicas.

A replica promises that after `catch_up` it has applied every change that any node had acknowledged
before the call, or with `allow_stale` up to `MAX_STALE_SECONDS` before it. `submit` publishes a
change, which takes effect only when it comes back through the log, and is acknowledged after that.
So every replica applies the same changes in the same order, and by the log's own clock. Inserts go
through a shard's log. Creates, clears and drops go through the catalogue's, which shards follow.

JetStream's reads can be stale, so `catch_up` does not ask where the log ends. It publishes a
barrier, and waits until that has been applied. Callers that arrive while a barrier is under way
share the next one, since the present one may be older than a write that they must see.

To keep the log short, replicas publish offers to take a snapshot, and the one whose offer comes
first in the log takes it. A replica that has fallen behind the purged part of the log loads the
snapshot. So does one whose state was left half changed by an exception, and it answers nothing
until it has.
"""

import asyncio
import itertools
import logging
import math
import secrets
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Coroutine
from enum import IntEnum
from functools import partial
from typing import TypeAlias, cast

from vsbbf.cluster.feed import Feed, LogLostError, weight
from vsbbf.cluster.nats_connection import REQUEST_SECONDS, NatsConnection
from vsbbf.cluster.snapshots import BlobReader, BlobWriter, Snapshots
from vsbbf.cluster.streams import StoredMessage, Stream
from vsbbf.errors import ClusterUnavailableError, Error
from vsbbf.scheduling.clock import steady_time
from vsbbf.scheduling.waiting import repeat, wait_at_most

HEARTBEAT_SECONDS = 1.0
MAX_STALE_SECONDS = 3.0
"""A read that skips the barrier takes one after all if the last is older than this."""

_RETRY_SECONDS = 0.25
_RELOAD_SECONDS = 5.0
_TOKEN_BYTES = 16
_SNAPSHOT_MESSAGES = 4096
"""Each message costs a joining node a request, so this many count as `snapshot_after` bytes."""

Saver: TypeAlias = Callable[[BlobWriter], Awaitable[None]]

_logger = logging.getLogger("vsbbf")


class _MessageKind(IntEnum):
    """These are the kinds of message in a log. Their values are stored."""

    BARRIER = 0
    CHANGE = 1
    SNAPSHOT = 2
    """The sender offers to take a snapshot here. Of several offers in a row, the first holds."""


class Replica(ABC):
    """Follows one log.

    A subclass says how to apply a change, and how to save and load its state.
    """

    def __init__(
        self, connection: NatsConnection, stream: Stream, snapshots: Stream, snapshot_after: int
    ) -> None:
        self.applied = 0
        self.time = 0.0
        """This is the latest of the log's times. Replicas go by it, and so agree."""
        self.is_loaded = False
        self.problem: Error | None = None
        """This says why the replica is not loaded."""
        self._connection, self._stream = connection, stream
        self._feed, self._snapshots = Feed(connection, stream), Snapshots(snapshots, stream)
        self._snapshot_after = snapshot_after
        self._weight = self._messages = 0
        """These add up the messages since the last snapshot began."""
        self._barrier_sent_at = -math.inf
        self._next_barrier: asyncio.Future[Error | None] | None = None
        self._barrier_wanted = asyncio.Event()
        self._advanced = asyncio.Event()
        self._results: dict[bytes, asyncio.Future[object]] = {}
        self._tokens = itertools.count(secrets.randbits(64) << 64)
        self._tasks: set[asyncio.Task[None]] = set()
        self._saving: asyncio.Task[None] | None = None

    @abstractmethod
    async def apply(self, change: bytes, sequence: int) -> object:
        """Apply one change. A refusal must be returned, not raised, and goes to the submitter."""

    @abstractmethod
    async def load(self, open_blob: Callable[[str], BlobReader] | None) -> None:
        """Replace the state with a snapshot's, or with the empty one."""

    @abstractmethod
    def begin_saving(self) -> Saver:
        """Return a function that writes all changes up to now. It may add later ones in part."""

    def advance_time(self, sequence: int) -> None:  # noqa: B027
        """React to the log's time having moved on. This is called before each message."""

    def size_bytes(self) -> int:
        return 0

    @property
    def lag_seconds(self) -> float:
        """Return an age such that everything acknowledged longer ago has been applied."""
        return steady_time() - self._barrier_sent_at if self.is_loaded else math.inf

    async def start(self) -> None:
        await self._connection.subscribe(self._stream.live_subject, self._feed.on_message)
        self._following = self._spawn(self._follow())
        self._spawn(repeat(self._pass_barrier, f"a barrier in {self._stream.name}"))

    def stop(self) -> None:
        for task in self._tasks:
            task.cancel()

    async def catch_up(self, allow_stale: bool = False) -> None:
        """Pass a read barrier: afterwards, all that was acknowledged before the call is applied."""
        if allow_stale and self.lag_seconds < MAX_STALE_SECONDS:
            return
        self._require_loaded()
        if self._next_barrier is None:
            self._next_barrier = asyncio.get_running_loop().create_future()
            self._barrier_wanted.set()
        if failure := await asyncio.shield(self._next_barrier):
            raise ClusterUnavailableError(str(failure))
        if self.lag_seconds == math.inf:  # it has broken down since the barrier
            raise ClusterUnavailableError(f"this node is loading {self._stream.name} anew")

    async def wait_until_applied(
        self, sequence: int, seconds: float | None = REQUEST_SECONDS
    ) -> None:
        """Wait until a message that is known to exist has been applied."""
        if self.is_loaded and self.applied >= sequence:
            return
        self._feed.expect(sequence)
        try:
            async with asyncio.timeout(seconds):
                while not (self.is_loaded and self.applied >= sequence):
                    await self._advanced.wait()
        except TimeoutError:
            raise ClusterUnavailableError(f"this node is behind in {self._stream.name}") from None

    async def submit(self, change: bytes, kind: _MessageKind = _MessageKind.CHANGE) -> object:
        """Log a change, and return what applying it gave. After an error it may yet be made."""
        self._require_loaded()
        token = next(self._tokens).to_bytes(_TOKEN_BYTES)
        result = self._results[token] = asyncio.get_running_loop().create_future()
        try:
            await self.wait_until_applied(await self._publish(kind, token + change))
        finally:
            del self._results[token]
        if not result.done():
            raise ClusterUnavailableError(f"this node had to load {self._stream.name} anew")
        return result.result()

    def fail_and_reload(self, problem: Error) -> None:
        """Stop serving a state that is no longer whole, and load it anew after a pause."""
        self.is_loaded, self.problem = False, problem
        self._following.cancel()
        self._following = self._spawn(self._follow(delay=_RELOAD_SECONDS))
        _logger.error("%s is not served by this node: %s", self._stream.name, problem)

    def _spawn(self, work: Coroutine[None, None, None]) -> asyncio.Task[None]:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)
        return task

    def _require_loaded(self) -> None:
        if not self.is_loaded:
            cause = self.problem or "it is loading"
            raise ClusterUnavailableError(f"this node cannot serve {self._stream.name}: {cause}")

    async def _publish(self, kind: _MessageKind, data: bytes) -> int:
        applied = self.applied
        if (sequence := await self._stream.publish(bytes([kind]) + data)) <= applied:
            self.fail_and_reload(LogLostError())
            self._require_loaded()
        return sequence

    async def _pass_barrier(self) -> None:
        """Publish one barrier and wait for it. All who ask meanwhile share the next."""
        await wait_at_most(HEARTBEAT_SECONDS, self._barrier_wanted)
        self._barrier_wanted.clear()
        sent_at = steady_time()
        failure: Error | None = Error("a barrier failed: the server's log has the cause")
        waiting, self._next_barrier = self._next_barrier, None
        try:
            self._require_loaded()
            await self.wait_until_applied(await self._publish(_MessageKind.BARRIER, b""))
            self._barrier_sent_at, failure = sent_at, None
        except ClusterUnavailableError as error:
            failure = error
        finally:
            if waiting:
                waiting.set_result(failure)

    async def _follow(self, delay: float = 0) -> None:
        await asyncio.sleep(delay)
        while not isinstance(self.problem, LogLostError):
            try:
                if not self.is_loaded:
                    await self._load()
                while message := await self._feed.take():
                    await self._apply(message)
                # The missing message was either purged after a snapshot, or the read was stale.
                if (await self._snapshots.latest()).sequence > self.applied:
                    _logger.warning(
                        "this node fell behind %s, and loads its snapshot", self._stream.name
                    )
                    self.is_loaded = False
                    continue
            except ClusterUnavailableError:
                pass
            except Error as error:
                self.fail_and_reload(error)
            except Exception:
                self.fail_and_reload(
                    Error("following its log failed: the server's log has the cause")
                )
                _logger.exception("following %s failed", self._stream.name)
            await asyncio.sleep(_RETRY_SECONDS)

    async def _load(self) -> None:
        if self._saving:
            self._saving.cancel()
        pointer = await self._snapshots.latest()
        if pointer.sequence < self.applied and self.problem is None:
            raise ClusterUnavailableError("the snapshot is stale")
        self.applied, self.time, self._weight = pointer.sequence, pointer.time, 0
        self._messages, self._barrier_sent_at = 0, -math.inf
        self._feed.move_to(pointer.sequence)
        await self.load(partial(self._snapshots.reader, pointer) if pointer.id else None)
        self.is_loaded, self.problem = True, None
        self._barrier_wanted.set()
        self._wake()

    async def _apply(self, message: StoredMessage) -> None:
        # Whatever cut the last message short, nothing may build on what it left half done.
        if message.sequence != self.applied + 1:
            raise Error("a message of its log was not applied to the end")
        kind, token = message.data[0], message.data[1 : 1 + _TOKEN_BYTES]
        self.time = max(self.time, message.time)
        self.advance_time(message.sequence)
        self._weight += weight(message)
        self._messages += 1
        result = None
        if kind == _MessageKind.CHANGE:
            result = await self.apply(message.data[1 + _TOKEN_BYTES :], message.sequence)
        elif kind == _MessageKind.SNAPSHOT and self._is_due(0.5):
            self._weight = self._messages = 0
            if token in self._results:
                result = self.begin_saving(), message.sequence, self.time
        self.applied = message.sequence
        if token in self._results:
            self._results[token].set_result(result)
        self._wake()
        if not self._saving and self._is_due() and self.lag_seconds < MAX_STALE_SECONDS:
            self._saving = self._spawn(self._save())

    def _is_due(self, share: float = 1) -> bool:
        """Return whether the log has grown by this share of what is worth a new snapshot."""
        long = (
            self._weight >= self._snapshot_after * share
            or self._messages >= _SNAPSHOT_MESSAGES * share
        )
        return long and self._weight >= self.size_bytes() / 2 * share

    def _wake(self) -> None:
        advanced, self._advanced = self._advanced, asyncio.Event()
        advanced.set()

    async def _save(self) -> None:
        try:
            if chosen := await self.submit(b"", _MessageKind.SNAPSHOT):
                save, sequence, time = cast(tuple[Saver, int, float], chosen)
                if (previous := await self._snapshots.latest()).sequence < sequence:
                    await save(blobs := self._snapshots.writer())
                    await self._snapshots.commit(blobs, sequence, time, previous)
        except ClusterUnavailableError as error:
            _logger.warning("a snapshot of %s was given up: %s", self._stream.name, error)
        except Exception:
            _logger.exception("a snapshot of %s failed", self._stream.name)
        finally:
            self._saving = None
