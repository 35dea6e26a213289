"""Keeps a state in step with a JetStream log. The catalogue and each shard are such replicas.

`submit` publishes a change, which takes effect only when it comes back through the log. So every
replica applies the same changes in the same order, and by the log's own clock.

A replica starts from the latest snapshot. JetStream's reads can be stale, so it does not ask where
the log ends: it publishes a barrier, and is ready once it has applied that. A replica that has
fallen behind the purged part of the log loads the snapshot again. So does one whose state was left
half changed by an exception, and it answers nothing until it has.

If JetStream turns out to have lost data, the replica keeps what it has, takes no more changes, and
says why in `problem`.
"""

import asyncio
import itertools
import logging
import secrets
from abc import ABC, abstractmethod
from collections.abc import Coroutine
from contextlib import suppress
from enum import IntEnum
from typing import ClassVar

from vsbbf.cluster.jetstream.connection import REQUEST_SECONDS
from vsbbf.cluster.jetstream.setup import JetStream
from vsbbf.cluster.jetstream.streams import StoredMessage, Stream
from vsbbf.cluster.replication.backlog import Backlog
from vsbbf.cluster.replication.feed import Feed, weight
from vsbbf.cluster.replication.position import DataMissingError, LogReplacedError, Position
from vsbbf.cluster.replication.snapshots import ChunkCounts, Pointer, Snapshots
from vsbbf.errors import ClusterUnavailableError, Error
from vsbbf.scheduling.waiting import repeat

MAX_STALE_SECONDS = 3.0
"""A read that skips the barrier takes one after all if the last is older than this."""

_RETRY_SECONDS = 0.25
_RELOAD_SECONDS = 5.0
_TOKEN_BYTES = 16

_logger = logging.getLogger("vsbbf")


class MessageKind(IntEnum):
    """These are the kinds of message in a log. Their values are stored."""

    BARRIER = 0
    CHANGE = 1
    """This is a command in the catalogue's log, and an insert of the first format in a shard's."""
    OFFER = 2
    """Nodes of the first format chose by these who takes a snapshot. They change nothing."""
    INSERT = 3
    IMPORTED_HEADER = 4
    IMPORTED_BITS = 5


class Replica(ABC):
    """Follows one log.

    A subclass says how to apply a message, and how to save and load its state.
    """

    _REMEDY_IF_REPLACED: ClassVar[str]

    def __init__(self, jetstream: JetStream, log: Stream) -> None:
        self.log, self.snapshots, self.backlog = log, Snapshots(jetstream, log), Backlog()
        self.position = Position()
        """Every message up to here has been applied."""
        self.epoch = 0
        self.is_loaded = False
        """This says whether the state is whole, as of `position`."""
        self.loads = 0
        """This counts the attempts to load, each of which may replace the state."""
        self.is_starting_over = False
        """This is set from a failure until the state has been loaded anew."""
        self.problem: Error | None = None
        """This says why the replica does not follow its log."""
        self.problem_epoch = 0
        self.delay: ClusterUnavailableError | None = None
        """This says what it is waiting for, if that is likely to pass."""
        self.applying = asyncio.Lock()
        """While this is held, the state is not in the midst of a change."""
        self._space, self._feed = jetstream.space, Feed(jetstream, log)
        self._ready_at, self._loading_id = 0, ""
        self._advanced = asyncio.Event()
        self._results: dict[bytes, asyncio.Future[object]] = {}
        self._tokens = itertools.count(secrets.randbits(64) << 64)
        self._tasks: set[asyncio.Task[None]] = set()

    @abstractmethod
    async def apply(self, kind: MessageKind, data: bytes, position: Position) -> object:
        """Apply one message. A refusal must be returned, not raised, and goes to the submitter."""

    @abstractmethod
    async def load(self, pointer: Pointer) -> None:
        """Replace the state with a snapshot's, or with the empty one if the pointer has none."""

    @abstractmethod
    async def save(self, base: Pointer, stored: ChunkCounts, blob_id: str) -> Pointer:
        """Write what `base` and the `stored` blobs lack, and return the pointer to commit."""

    @abstractmethod
    async def used_blobs(self, pointer: Pointer) -> ChunkCounts:
        """Return the blobs that loading this snapshot may still read, with their least chunks."""

    @abstractmethod
    def snapshot_bytes(self, since: int) -> int:
        """Return about how much a snapshot would write if the last was at this sequence."""

    @property
    @abstractmethod
    def lag_seconds(self) -> float:
        """Return an age such that everything acknowledged longer ago has been applied."""

    async def starting_point(self, latest: Pointer) -> tuple[Pointer, Position]:
        """Return the snapshot to load, and a position that the log is known to have reached."""
        return latest, latest.position

    @property
    def is_ready(self) -> bool:
        return self.is_following and self.lag_seconds < MAX_STALE_SECONDS

    @property
    def is_following(self) -> bool:
        return self.is_loaded and not self.problem and self.position.sequence >= self._ready_at

    @property
    def messages_behind(self) -> int:
        return max(self._feed.known - self.position.sequence, 0)

    async def start(self) -> None:
        self._following = self.spawn(self._follow())

    def stop(self) -> None:
        for task in self._tasks:
            task.cancel()

    def spawn(self, work: Coroutine[None, None, None]) -> asyncio.Task[None]:
        """Run work in the background until the replica is stopped."""
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)
        return task

    def has_applied(self, sequence: int) -> bool:
        return self.is_loaded and self.position.sequence >= sequence

    async def wait_until_applied(self, sequence: int) -> None:
        """Wait until a message that is known to exist has been applied."""
        if self.has_applied(sequence):
            return
        self._feed.expect(sequence)
        try:
            async with asyncio.timeout(REQUEST_SECONDS):
                while not self.has_applied(sequence):
                    self.require_following()
                    await self._advanced.wait()
        except TimeoutError:
            raise ClusterUnavailableError(f"this node is behind in {self.log.name}") from None

    async def pass_barrier(self, data: bytes = b"") -> None:
        """Publish a barrier and apply the log up to it, and so all that was in before the call."""
        self.require_following()
        await self.wait_until_applied(await self._publish(MessageKind.BARRIER, data))

    async def submit(self, kind: MessageKind, change: bytes) -> object:
        """Log a change, and return what applying it gave. After an error it may yet be made."""
        self.require_following()
        token = next(self._tokens).to_bytes(_TOKEN_BYTES)
        result = self._results[token] = asyncio.get_running_loop().create_future()
        try:
            await self.wait_until_applied(await self._publish(kind, token + change))
        finally:
            del self._results[token]
        if not result.done():
            raise ClusterUnavailableError(f"this node had to load {self.log.name} anew")
        return result.result()

    def explain_problem(self) -> str:
        has_remedy = self.is_loaded and isinstance(self.problem, LogReplacedError)
        return f"{self.problem}. {self._REMEDY_IF_REPLACED}" if has_remedy else str(self.problem)

    def require_following(self) -> None:
        if self.problem or not self.is_loaded:
            cause = self.problem or "it is loading"
            raise ClusterUnavailableError(f"this node cannot serve {self.log.name}: {cause}")

    def start_over(self, problem: Error, at_once: bool = False) -> None:
        """Stop serving a state that is no longer whole, and load it anew, usually after a pause."""
        self.is_loaded, self.is_starting_over, self.applying = False, True, asyncio.Lock()
        self._following.cancel()
        self._following = self.spawn(self._follow(delay=0 if at_once else _RELOAD_SECONDS))
        self._report(problem)

    async def write(self, kind: MessageKind, message: bytes) -> int:
        """Publish a message, and return its sequence."""
        return await self._space.write_essential(self.log, message)

    async def _publish(self, kind: MessageKind, data: bytes) -> int:
        applied, epoch = self.position.sequence, self.epoch
        sequence = await self.write(kind, bytes([kind]) + data)
        if epoch != self.epoch:
            raise ClusterUnavailableError(f"{self.log.name} was begun anew meanwhile")
        if sequence <= applied:
            self._report(LogReplacedError())
            self.require_following()
        return sequence

    def _report(self, problem: Error) -> None:
        is_news = str(problem) != str(self.problem)
        self.problem, self.problem_epoch = problem, self.epoch
        if is_news:
            _logger.error("this node does not follow %s: %s", self.log.name, self.explain_problem())
        self._wake()

    def _clear_missing_data(self) -> None:
        if isinstance(self.problem, DataMissingError):
            _logger.info("this node follows %s again", self.log.name)
            self.problem = None

    async def _follow(self, delay: float = 0) -> None:
        await asyncio.sleep(delay)
        await repeat(self._take_a_step, f"following {self.log.name}")

    async def _take_a_step(self) -> None:
        try:
            if not self.is_loaded:
                await self._load()
            elif isinstance(self.problem, LogReplacedError):
                await asyncio.sleep(_RELOAD_SECONDS)  # Nothing of the new log may be applied.
            elif message := await self._feed.take():
                await self._apply(message)
                self._clear_missing_data()
            else:
                await self._find_out_why_nothing_comes()
            self.delay = None
            return
        except ClusterUnavailableError as error:
            self.delay = error
        except (DataMissingError, LogReplacedError) as error:
            await self._on_lost_data(error)
        except Error as error:
            self.start_over(error)
        except Exception:
            _logger.exception("following %s failed", self.log.name)
            self.start_over(Error("following its log failed: the server's log has the cause"))
        await asyncio.sleep(_RETRY_SECONDS)

    async def _on_lost_data(self, error: Error) -> None:
        """Report it and pause, unless a snapshot has merely been replaced while it was read."""
        if self.position != self._feed.position and isinstance(error, DataMissingError):
            self.start_over(error)  # A message was taken, and could not be applied.
        with suppress(ClusterUnavailableError):
            if not self.is_loaded and (await self.snapshots.latest()).id != self._loading_id:
                return
        self._report(error)
        await asyncio.sleep(_RELOAD_SECONDS / 5)

    async def _find_out_why_nothing_comes(self) -> None:
        """Check on a log that is idle, or that lacks the next message."""
        wanted, is_known = self.position.sequence + 1, self.messages_behind
        info = await self._feed.check()
        if info.last_sequence < wanted - 1:  # It has gone back, or this answer is stale.
            self._feed.expect(await self._publish(MessageKind.BARRIER, b""))
        elif is_known and info.last_sequence >= wanted and not await self.log.get(seq=wanted):
            latest = await self.snapshots.latest()
            if latest.epoch != self.epoch or latest.sequence < wanted:
                raise DataMissingError(
                    f"message {wanted:,} was purged from its log, and no snapshot covers it"
                )
            _logger.warning("this node fell behind %s, and loads its snapshot", self.log.name)
            self.is_loaded = False
        else:
            self._feed.expect(info.last_sequence)
            self._clear_missing_data()
            await asyncio.sleep(_RETRY_SECONDS / 10 if is_known else 0)

    async def _load(self) -> None:
        latest = await self.snapshots.latest()
        self._loading_id = latest.id
        pointer, reached = await self.starting_point(latest)
        is_older = (pointer.epoch, pointer.sequence) < (self.epoch, self.position.sequence)
        if is_older and not self.is_starting_over:
            raise ClusterUnavailableError("the snapshot is stale")
        self._feed.move_to(pointer.position)
        self.position, self.epoch = pointer.position, pointer.epoch
        self.backlog.clear()
        self.loads += 1
        self.delay = None
        if not pointer.id:
            await self._feed.subscribe()
        self._ready_at = await self.write(MessageKind.BARRIER, bytes([MessageKind.BARRIER]))
        if self._ready_at <= max(pointer.sequence, reached.sequence):
            raise LogReplacedError
        if reached.contradicts(pointer.position):
            raise LogReplacedError
        self._feed.expect(self._ready_at)
        await self._feed.check()
        await self.load(pointer)
        # Not before, since most of what came during a long load would have to be fetched again.
        await self._feed.subscribe()
        if self.problem:
            _logger.info("this node has loaded %s anew", self.log.name)
        self.is_loaded, self.is_starting_over, self.problem = True, False, None
        self._wake()

    async def _apply(self, message: StoredMessage) -> None:
        # Whatever cut the last message short, nothing may build on what it left half done.
        if message.sequence != self.position.sequence + 1:
            raise Error("a message of its log was not applied to the end")
        kind, position = MessageKind(message.data[0]), self._feed.position
        start = 1 if kind == MessageKind.BARRIER else 1 + _TOKEN_BYTES
        async with self.applying:
            result = await self.apply(kind, message.data[start:], position)
            self.position = position
        if waiting := self._results.get(message.data[1:start]):
            waiting.set_result(result)
        self.backlog.add(message.sequence, weight(message))
        self._wake()

    def _wake(self) -> None:
        advanced, self._advanced = self._advanced, asyncio.Event()
        advanced.set()
