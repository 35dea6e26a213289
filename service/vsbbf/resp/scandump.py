"""Moves a filter's file in chunks, for BF.SCANDUMP and BF.LOADCHUNK.

A chunk is a magic number, the file's size, the chunk's offset, and that part of the file.
"""

import asyncio
import itertools
import secrets
import struct
from contextlib import suppress
from typing import Any

from vsbbf.errors import FilterExistsError, FilterNotFoundError, OverloadedError
from vsbbf.resp.replies import CommandError
from vsbbf.scheduling.steps import SLICE_BYTES
from vsbbf.store.backend import Backend
from vsbbf.store.contents.interface import FilterFile

MAX_TRANSFERS = 64
IDLE_TIMEOUT_SECONDS = 60

_HEAD = struct.Struct("<8sQQ")
_MAGIC = b"vsbbf\0\0\1"
# A RedisBloom dump begins with 20 bytes that count its layers, and 53 for each of those.
_THEIR_HEAD = struct.Struct("<8xI8x")
_THEIR_LAYER_BYTES = 53


def is_chunk(data: bytes) -> bool:
    return len(data) > _HEAD.size and data.startswith(_MAGIC)


class _ChunkedExport:
    """This is an export that is read by one command after another."""

    def __init__(self, name: str, export: FilterFile) -> None:
        self.name = name
        self.timer: asyncio.TimerHandle | None = None
        self._size_bytes, self._offset = export.size_bytes, 0
        self._pieces = aiter(export)

    async def next_chunk(self) -> bytes:
        """Return the next chunk, which is empty after the last."""
        data = b""
        while len(data) < SLICE_BYTES and (piece := await anext(self._pieces, None)):
            data += piece
        self._offset += len(data)
        return data and _HEAD.pack(_MAGIC, self._size_bytes, self._offset - len(data)) + data


class _ChunkedImport:
    """This is an import that is fed by one command after another."""

    def __init__(self, store: Backend, name: str, size_bytes: int) -> None:
        self.size_bytes, self.offset = size_bytes, 0
        self._buffer = bytearray()
        self._has_data = asyncio.Event()
        self._needs_data: asyncio.Future[None] | None = None
        self.task = asyncio.create_task(store.import_(name, self._read, size_bytes, replace=False))

    async def feed(self, data: bytes) -> None:
        """Add data, and wait until it is used. After the last, the filter is there and on disk."""
        self._needs_data = asyncio.get_running_loop().create_future()
        self._buffer += data
        self.offset += len(data)
        self._has_data.set()
        ends: list[asyncio.Future[Any]] = [self.task, self._needs_data]
        await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
        self._needs_data = None
        if self.task.done():
            self.task.result()

    def expects(self, size_bytes: int, offset: int) -> bool:
        return self._needs_data is None and (size_bytes, offset) == (self.size_bytes, self.offset)

    async def _read(self, size: int) -> bytearray:
        while len(self._buffer) < size and self.offset < self.size_bytes:
            self._has_data.clear()
            if self._needs_data and not self._needs_data.done():
                self._needs_data.set_result(None)
            async with asyncio.timeout(IDLE_TIMEOUT_SECONDS):
                await self._has_data.wait()
        data = self._buffer[:size]
        del self._buffer[:size]
        return data


class Transfers:
    """Tracks the dumps and loads that are under way, on any connection."""

    def __init__(self, store: Backend) -> None:
        self._store = store
        self._dumps: dict[int, _ChunkedExport] = {}
        self._loads: dict[str, _ChunkedImport] = {}
        self._iterators = itertools.count(secrets.randbits(40) + 1)

    async def dump(self, name: str, iterator: int) -> tuple[int, bytes]:
        """Return the next iterator and chunk, or 0 and nothing at the end."""
        if iterator == 0:
            dump = _ChunkedExport(name, await self._store.export(name))
            _require_room(len(self._dumps), "dumps")
        elif iterator in self._dumps and self._dumps[iterator].name == name:
            dump = self._dumps.pop(iterator)
            if dump.timer:
                dump.timer.cancel()
        else:
            # To answer "finished" would pass a part of the filter off as all of it.
            raise CommandError("ERR this iterator is unknown or used up: start again from 0")
        if not (chunk := await dump.next_chunk()):
            return 0, b""
        self._dumps[iterator := next(self._iterators)] = dump
        # One that is given up must not keep an exact filter's old runs on disk.
        loop = asyncio.get_running_loop()
        dump.timer = loop.call_later(IDLE_TIMEOUT_SECONDS, self._dumps.pop, iterator)
        return iterator, chunk

    async def load(self, name: str, chunk: bytes) -> None:
        if not is_chunk(chunk):
            raise CommandError("ERR received bad data" + _explain(chunk))
        _, size_bytes, offset = _HEAD.unpack_from(chunk)
        if offset == 0:
            await self._begin_load(name, size_bytes)
        load = self._loads.get(name)
        if load is None or not load.expects(size_bytes, offset):
            raise CommandError("ERR this chunk is out of order or too late: send all of them again")
        await load.feed(chunk[_HEAD.size :])

    async def close(self) -> None:
        """Give up the loads that wait for a chunk."""
        for load in list(self._loads.values()):
            await self._cancel(load)

    async def _begin_load(self, name: str, size_bytes: int) -> None:
        with suppress(FilterNotFoundError):
            await self._store.ttl(name)
            raise FilterExistsError(name)
        if earlier := self._loads.get(name):
            await self._cancel(earlier)
        if name in self._loads:
            raise CommandError("ERR another client is loading this filter")
        _require_room(len(self._loads), "loads")
        load = self._loads[name] = _ChunkedImport(self._store, name, size_bytes)

        def forget(task: asyncio.Task[object]) -> None:
            del self._loads[name]
            if not task.cancelled():
                task.exception()  # whoever fed it has been told

        load.task.add_done_callback(forget)

    async def _cancel(self, load: _ChunkedImport) -> None:
        if load.expects(load.size_bytes, load.offset):
            load.task.cancel()
            await asyncio.wait([load.task])


def _require_room(under_way: int, what: str) -> None:
    if under_way >= MAX_TRANSFERS:
        raise OverloadedError(f"{MAX_TRANSFERS} {what} are under way, which is the limit")


def _explain(chunk: bytes) -> str:
    layers = len(chunk) > _THEIR_HEAD.size and _THEIR_HEAD.unpack_from(chunk)[0]
    if not layers or len(chunk) != _THEIR_HEAD.size + layers * _THEIR_LAYER_BYTES:
        return ""
    return (
        ": this is a RedisBloom dump. It hashes keys differently, so every key would be reported "
        "absent. Add the keys again from their source"
    )
