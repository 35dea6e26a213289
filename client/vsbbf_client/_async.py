"""Implements the asyncio client. `_sync.py` documents each method, also for `help`."""

from __future__ import annotations

import asyncio
import io
import os
import threading
from collections.abc import AsyncIterable, Awaitable, Iterable, Sequence
from fractions import Fraction
from functools import partial
from typing import IO, Any, Literal, NamedTuple, Never, NoReturn, Self, TypeVar, overload

import httpx

from vsbbf_client import _endpoint, _files, _flows, _keys, _sync
from vsbbf_client._coalesce import Coalescer
from vsbbf_client._driving import drive_async
from vsbbf_client._endpoint import Effect, Endpoint, Flow, Sleep
from vsbbf_client._files import File, Source
from vsbbf_client._flows import Answers, FilterFlows, Operation
from vsbbf_client._keys import BoolArray, Key, Keys
from vsbbf_client._messages import DEFAULT_URL, Verify
from vsbbf_client._results import OnFull, Plan, ServerStats, Stats
from vsbbf_client._spec import Duration, WindowSpec, spec_body
from vsbbf_client._transport.event_loop import EventLoopPool
from vsbbf_client._transport.through_httpx import AsyncHttpxSender

T = TypeVar("T")


class _Pool(NamedTuple):
    """A pool serves one event loop of one process, since any other would read the wrong answers."""

    owner: tuple[int, asyncio.AbstractEventLoop]
    sender: EventLoopPool | AsyncHttpxSender
    coalescer: Coalescer


class _LastPool(threading.local):
    """Holds the pool of the loop that each thread has run last. A pickle of this is empty."""

    pool: _Pool | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _LastPool, ()


class AsyncClient:
    """This is `Client` for asyncio. Concurrent `add` and `contains` calls share requests."""

    def __init__(
        self,
        url: str | Sequence[str] = DEFAULT_URL,
        token: str | None = None,
        *,
        timeout: float = _endpoint.DEFAULT_TIMEOUT_SECONDS,
        retries: int = _endpoint.DEFAULT_RETRIES,
        verify: Verify = True,
        transport: httpx.AsyncBaseTransport | None = None,
    ) -> None:
        _endpoint.check_transport(transport, httpx.AsyncBaseTransport, verify)
        self._endpoint = Endpoint(url, token, timeout, retries, verify)
        self._httpx_sender = AsyncHttpxSender(self._endpoint, transport) if transport else None
        self._last = _LastPool()

    @classmethod
    def from_env(cls, **options: Any) -> Self:
        return cls(**_endpoint.settings_from_env() | options)

    async def create(
        self,
        name: str,
        *,
        capacity: int | str | None = None,
        error_rate: float | str | None = None,
        memory: int | str | None = None,
        hashes: float | Fraction | str | None = None,
        on_full: OnFull | None = None,
        window: WindowSpec | None = None,
        generations: int | None = None,
        expansion: int | None = None,
        exact: bool = False,
        **other_fields: Never,
    ) -> AsyncFilter:
        spec = spec_body(
            capacity,
            error_rate,
            memory,
            hashes,
            on_full,
            window,
            generations,
            expansion,
            exact,
            other_fields,
        )
        created = self.filter(name)
        await self._run(created._flows.create(spec))
        return created

    def filter(self, name: str) -> AsyncFilter:
        return AsyncFilter(self, name)

    async def import_filter(self, name: str, source: Source) -> AsyncFilter:
        imported = self.filter(name)
        await self._run(imported._flows.import_(source, _Upload))
        return imported

    async def list_filters(self, prefix: str = "") -> list[Stats]:
        return await self._run(_flows.list_filters(self._endpoint, prefix))

    async def plan(
        self,
        *,
        capacity: int | str | None = None,
        error_rate: float | str | None = None,
        memory: int | str | None = None,
        hashes: float | Fraction | str | None = None,
        on_full: OnFull | None = None,
        window: WindowSpec | None = None,
        generations: int | None = None,
        expansion: int | None = None,
        exact: bool = False,
        **other_fields: Never,
    ) -> Plan:
        spec = spec_body(
            capacity,
            error_rate,
            memory,
            hashes,
            on_full,
            window,
            generations,
            expansion,
            exact,
            other_fields,
        )
        return await self._run(_flows.plan(self._endpoint, spec))

    async def stats(self) -> ServerStats:
        return await self._run(_flows.server_stats(self._endpoint))

    async def aclose(self) -> None:
        """Close the connections, once the single-key calls under way have their answers."""
        pool = self._pool()
        try:
            await pool.coalescer.finish()
        finally:
            await pool.sender.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    def __repr__(self) -> str:
        return f"<vsbbf_client.AsyncClient {self._endpoint!r}>"

    def _pool(self) -> _Pool:
        pool, owner = self._last.pool, (os.getpid(), asyncio.get_running_loop())
        if pool is None or pool.owner != owner:
            sender = self._httpx_sender or EventLoopPool(self._endpoint)
            pool = self._last.pool = _Pool(owner, sender, Coalescer())
        return pool

    async def _run(self, flow: Flow[T]) -> T:
        return await drive_async(flow, self._perform)

    def _perform(self, effect: Effect) -> Awaitable[object]:
        if isinstance(effect, tuple):
            sending, seconds = self._pool().sender.send(*effect), effect[1].patience_seconds
            return _within(seconds, sending) if seconds else sending
        return (
            asyncio.sleep(effect.seconds)
            if isinstance(effect, Sleep)
            else asyncio.to_thread(effect)
        )


class AsyncFilter:
    """This is `Filter` for asyncio. Its batches may also be async iterables."""

    def __init__(self, client: AsyncClient, name: str) -> None:
        self._client = client
        self._flows = FilterFlows(client._endpoint, name)

    @property
    def name(self) -> str:
        return self._flows.name

    @property
    def over_capacity(self) -> bool:
        return self._flows.over_capacity

    @property
    def doubt(self) -> str | None:
        return self._flows.doubt

    async def add(self, key: Key) -> bool:
        return await self._single("insert", key)

    @overload
    async def add_many(
        self, keys: Keys | AsyncIterable[Key], *, as_array: Literal[False] = False
    ) -> list[bool]: ...
    @overload
    async def add_many(
        self, keys: Keys | AsyncIterable[Key], *, as_array: Literal[True]
    ) -> BoolArray: ...
    async def add_many(self, keys: Keys | AsyncIterable[Key], *, as_array: bool = False) -> Any:
        return await self._batch("insert", keys, as_array)

    async def remove(self, key: Key) -> bool:
        return await self._single("remove", key)

    @overload
    async def remove_many(
        self, keys: Keys | AsyncIterable[Key], *, as_array: Literal[False] = False
    ) -> list[bool]: ...
    @overload
    async def remove_many(
        self, keys: Keys | AsyncIterable[Key], *, as_array: Literal[True]
    ) -> BoolArray: ...
    async def remove_many(self, keys: Keys | AsyncIterable[Key], *, as_array: bool = False) -> Any:
        return await self._batch("remove", keys, as_array)

    async def contains(
        self, key: Key, *, fresh: bool | None = None, if_complete: bool = False
    ) -> bool:
        return await self._single(_flows.query_operation(fresh, if_complete), key)

    def __contains__(self, key: object) -> NoReturn:
        raise TypeError("`in` cannot wait for an answer: use `await filter.contains(key)`")

    @overload
    async def contains_many(
        self,
        keys: Keys | AsyncIterable[Key],
        *,
        fresh: bool | None = None,
        if_complete: bool = False,
        as_array: Literal[False] = False,
    ) -> list[bool]: ...
    @overload
    async def contains_many(
        self,
        keys: Keys | AsyncIterable[Key],
        *,
        fresh: bool | None = None,
        if_complete: bool = False,
        as_array: Literal[True],
    ) -> BoolArray: ...
    async def contains_many(
        self,
        keys: Keys | AsyncIterable[Key],
        *,
        fresh: bool | None = None,
        if_complete: bool = False,
        as_array: bool = False,
    ) -> Any:
        return await self._query_many(keys, fresh, if_complete, as_array)

    async def exists(self) -> bool:
        return await self._run(self._flows.exists())

    async def stats(self) -> Stats:
        return await self._run(self._flows.stats())

    async def clear(self) -> Stats:
        return await self._run(self._flows.clear())

    async def drop(self) -> None:
        await self._run(self._flows.drop())

    async def mark_complete(self, epoch: str) -> Stats:
        return await self._run(self._flows.mark_complete(epoch))

    async def rebuild(
        self,
        *,
        capacity: int | str | None = None,
        error_rate: float | str | None = None,
        memory: int | str | None = None,
    ) -> Stats:
        return await self._run(self._flows.rebuild(capacity, error_rate, memory))

    async def expire(self, seconds: Duration) -> Stats:
        return await self._run(self._flows.expire(seconds))

    async def persist(self) -> Stats:
        return await self._run(self._flows.persist())

    async def shrink(
        self,
        *,
        memory: int | str | None = None,
        error_rate: float | str | None = None,
        dry_run: bool = False,
    ) -> Stats:
        return await self._run(self._flows.shrink(memory, error_rate, dry_run))

    async def merge(self, *sources: str | AsyncFilter) -> Stats:
        return await self._run(self._flows.merge([_name_of(source) for source in sources]))

    async def swap(self, other: str | AsyncFilter) -> Stats:
        return await self._run(self._flows.swap(_name_of(other)))

    async def export(self, target: File) -> None:
        await self._run(self._flows.export(target))

    async def to_bytes(self) -> bytes:
        await self.export(stream := io.BytesIO())
        return stream.getvalue()

    def __repr__(self) -> str:
        return f"<vsbbf_client.AsyncFilter {self.name!r}>"

    def _run(self, flow: Flow[T]) -> Awaitable[T]:
        return drive_async(flow, self._client._perform)

    def _single(self, operation: Operation, key: Key) -> asyncio.Future[bool]:
        coalescer, send = self._client._pool().coalescer, partial(self._send_together, operation)
        return coalescer.submit((self.name, operation), _keys.key_bytes(key), send)

    async def _send_together(self, operation: Operation, keys: list[bytes]) -> list[bool]:
        if len(keys) == 1:
            return [await self._run(self._flows.single(operation, keys[0]))]
        answers: list[bool] = await self._batch(operation, keys, as_array=False)
        return answers

    async def _query_many(
        self, keys: Any, fresh: bool | None, if_complete: bool, as_array: bool
    ) -> Any:
        return await self._batch(_flows.query_operation(fresh, if_complete), keys, as_array)

    async def _batch(self, operation: Operation, keys: object, as_array: bool) -> Any:
        answers = Answers(as_array)
        if isinstance(keys, AsyncIterable) and not isinstance(keys, Iterable):
            async for part in _keys.gather_parts(keys):
                await self._run(self._flows.batch(operation, iter(part), answers))
        else:
            await self._run(self._flows.batch(operation, keys, answers))
        return answers.result()


class _Upload:
    """Reads a file for an upload, without blocking the event loop."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> bytes:
        if chunk := await asyncio.to_thread(self._file.read, _files.CHUNK_BYTES):
            return chunk
        raise StopAsyncIteration


async def _within(seconds: float, sending: Awaitable[T]) -> T:
    try:
        async with asyncio.timeout(seconds):
            return await sending
    except TimeoutError as error:
        raise httpx.ReadTimeout("timed out") from error


def _name_of(named: str | AsyncFilter) -> str:
    return named.name if isinstance(named, AsyncFilter) else named


def _share_docstrings(kind: type, model: type) -> None:
    for name, member in vars(kind).items():
        documented = getattr(member, "__func__", member)
        if not name.startswith("_") and documented.__doc__ is None:
            documented.__doc__ = getattr(model, name.replace("aclose", "close")).__doc__


_share_docstrings(AsyncClient, _sync.Client)
_share_docstrings(AsyncFilter, _sync.Filter)
