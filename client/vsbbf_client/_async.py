"""Implements the asyncio client. `_sync.py` documents each method."""

from __future__ import annotations

import asyncio
import os
from collections.abc import AsyncIterable, Iterable, Sequence
from contextlib import aclosing
from functools import partial
from typing import BinaryIO, NamedTuple, NoReturn, Self, TypeVar, Unpack

import httpx

from vsbbf_client import _endpoint, _flows, _keys
from vsbbf_client._coalesce import Coalescer
from vsbbf_client._driving import drive_async
from vsbbf_client._endpoint import Effect, Endpoint, Exchange, Flow, Sleep, Verify
from vsbbf_client._flows import File, FilterFlows, Operation, Spec
from vsbbf_client._keys import Key
from vsbbf_client._results import Plan, ServerStats, Stats

T = TypeVar("T")


class _Pool(NamedTuple):
    """A pool serves one event loop of one process, since any other would read the wrong answers."""

    owner: tuple[int, asyncio.AbstractEventLoop]
    transport: httpx.AsyncHTTPTransport
    coalescer: Coalescer


class AsyncClient:
    """This is `Client` for asyncio. Concurrent `add` and `contains` calls share requests."""

    def __init__(
        self,
        url: str | Sequence[str] = _endpoint.DEFAULT_URL,
        token: str | None = None,
        *,
        timeout: float = _endpoint.DEFAULT_TIMEOUT_SECONDS,
        retries: int = _endpoint.DEFAULT_RETRIES,
        verify: Verify = True,
    ) -> None:
        self._endpoint = Endpoint(url, token, timeout, retries, verify)
        self._last_pool: _Pool | None = None

    async def create(self, name: str, **spec: Unpack[Spec]) -> AsyncFilter:
        created = self.filter(name)
        await self._run(created._flows.create(spec))
        return created

    def filter(self, name: str) -> AsyncFilter:
        return AsyncFilter(self, name)

    async def import_filter(self, name: str, source: File) -> AsyncFilter:
        imported = self.filter(name)
        await self._run(imported._flows.import_(source, _Upload))
        return imported

    async def list_filters(self, prefix: str = "") -> list[Stats]:
        return await self._run(_flows.list_filters(self._endpoint, prefix))

    async def plan(self, **spec: Unpack[Spec]) -> Plan:
        return await self._run(_flows.plan(self._endpoint, spec))

    async def stats(self) -> ServerStats:
        return await self._run(_flows.server_stats(self._endpoint))

    async def aclose(self) -> None:
        """Close the connections, once the single-key calls under way have their answers."""
        pool = self._pool()
        try:
            await pool.coalescer.finish()
        finally:
            await pool.transport.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    def _pool(self) -> _Pool:
        pool, owner = self._last_pool, (os.getpid(), asyncio.get_running_loop())
        if pool is None or pool.owner != owner:
            transport = httpx.AsyncHTTPTransport(**self._endpoint.transport_options)
            pool = self._last_pool = _Pool(owner, transport, Coalescer())
        return pool

    async def _run(self, flow: Flow[T]) -> T:
        return await drive_async(flow, self._perform)

    async def _perform(self, effect: Effect) -> object:
        if isinstance(effect, Sleep):
            await asyncio.sleep(effect.seconds)
            return None
        if not isinstance(effect, Exchange):
            return await asyncio.to_thread(effect)
        response = await self._pool().transport.handle_async_request(effect.request)
        async with aclosing(response):
            if effect.sink and response.is_success:
                async for chunk in response.aiter_bytes(_flows.FILE_CHUNK_BYTES):
                    await asyncio.to_thread(effect.sink, chunk)
            else:
                await response.aread()
        return response


class AsyncFilter:
    """This is `Filter` for asyncio. Its batches may also be async iterables."""

    def __init__(self, client: AsyncClient, name: str) -> None:
        self._run = client._run
        self._pool = client._pool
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

    async def add_many(self, keys: Iterable[Key] | AsyncIterable[Key]) -> list[bool]:
        return await self._batch("insert", keys)

    async def contains(
        self, key: Key, *, fresh: bool | None = None, if_complete: bool = False
    ) -> bool:
        return await self._single(_flows.query_operation(fresh, if_complete), key)

    def __contains__(self, key: object) -> NoReturn:
        raise TypeError("`in` cannot wait for an answer: use `await filter.contains(key)`")

    async def contains_many(
        self,
        keys: Iterable[Key] | AsyncIterable[Key],
        *,
        fresh: bool | None = None,
        if_complete: bool = False,
    ) -> list[bool]:
        return await self._batch(_flows.query_operation(fresh, if_complete), keys)

    async def stats(self) -> Stats:
        return await self._run(self._flows.stats())

    async def clear(self) -> Stats:
        return await self._run(self._flows.clear())

    async def drop(self) -> None:
        await self._run(self._flows.drop())

    async def mark_complete(self, epoch: str) -> Stats:
        return await self._run(self._flows.mark_complete(epoch))

    async def rebuild(self) -> Stats:
        return await self._run(self._flows.rebuild())

    async def expire(self, seconds: float) -> Stats:
        return await self._run(self._flows.expire(seconds))

    async def persist(self) -> Stats:
        return await self._run(self._flows.persist())

    async def shrink(
        self,
        *,
        memory: int | str | None = None,
        error_rate: float | None = None,
        dry_run: bool = False,
    ) -> Stats:
        return await self._run(self._flows.shrink(memory, error_rate, dry_run))

    async def merge(self, *sources: str | AsyncFilter) -> Stats:
        return await self._run(self._flows.merge([_name_of(source) for source in sources]))

    async def swap(self, other: str | AsyncFilter) -> Stats:
        return await self._run(self._flows.swap(_name_of(other)))

    async def export(self, target: File) -> None:
        await self._run(self._flows.export(target))

    def __repr__(self) -> str:
        return f"<vsbbf_client.AsyncFilter {self.name!r}>"

    def _single(self, operation: Operation, key: Key) -> asyncio.Future[bool]:
        send = partial(self._batch, operation)
        return self._pool().coalescer.submit((self.name, operation), _keys.key_bytes(key), send)

    async def _batch(
        self, operation: Operation, keys: Iterable[Key] | AsyncIterable[Key]
    ) -> list[bool]:
        if isinstance(keys, Iterable):
            return await self._run(self._flows.batch(operation, keys))
        answers: list[bool] = []
        async for part in _keys.gather_parts(keys):
            answers += await self._run(self._flows.batch(operation, iter(part), len(answers)))
        return answers


class _Upload:
    """Reads a file for an upload, without blocking the event loop."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> bytes:
        if chunk := await asyncio.to_thread(self._file.read, _flows.FILE_CHUNK_BYTES):
            return chunk
        raise StopAsyncIteration


def _name_of(named: str | AsyncFilter) -> str:
    return named.name if isinstance(named, AsyncFilter) else named
