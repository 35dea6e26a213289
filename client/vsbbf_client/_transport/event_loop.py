"""Implements the asyncio client's own transport, over TCP, TLS or a Unix socket."""

import asyncio
import socket
import ssl
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from ipaddress import ip_address

import httpx

from vsbbf_client._driving import drive_async
from vsbbf_client._endpoint import Endpoint
from vsbbf_client._messages import Call, Response, Server
from vsbbf_client._transport.http1 import BodyEncoder, ResponseReader, encode_head
from vsbbf_client._transport.idle import IdleConnections, readiness_check

MAX_CONNECTIONS = 100

_FIRST_TRY_SECONDS = 0.25
_WRITE_BYTES = 256 << 10
_READ_AHEAD_BYTES = 1 << 20


class EventLoopPool:
    """Sends each call over a connection of its own. It serves one event loop."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._timeout, self._tls = endpoint.timeout, endpoint.tls
        self._idle = IdleConnections[_Connection]()
        self._slots = asyncio.Semaphore(MAX_CONNECTIONS)

    async def send(self, server: Server, call: Call) -> Response:
        await (self._wait_for_slot() if self._slots.locked() else self._slots.acquire())
        # The cleanup has no `await`, so a cancellation cannot cut it short.
        try:
            idle = self._idle
            connection = idle.take(server) or await self._connect(server)
            try:
                response = await connection.exchange(server, call)
            except BaseException:
                connection.close()
                raise
            idle.give_back(server, connection)
            return response
        finally:
            self._slots.release()

    async def aclose(self) -> None:
        idle, self._idle = self._idle, IdleConnections()
        idle.close()
        await asyncio.sleep(0)  # The loop closes the sockets on its next pass.

    async def _wait_for_slot(self) -> None:
        try:
            async with asyncio.timeout(self._timeout):
                await self._slots.acquire()
        except TimeoutError as error:
            raise httpx.PoolTimeout(f"all {MAX_CONNECTIONS} connections stayed busy") from error

    async def _connect(self, server: Server) -> "_Connection":
        try:
            async with asyncio.timeout(self._timeout):
                addresses = await _resolve(server)
            # An address that stays silent must not hold up the others, so each first gets a moment.
            moment = min(_FIRST_TRY_SECONDS, self._timeout)
            tries = deque((each, moment if addresses[1:] else self._timeout) for each in addresses)
            while True:
                address, seconds = tries.popleft()
                try:
                    async with asyncio.timeout(seconds):
                        return await self._connect_to(server, address)
                except OSError as error:
                    if isinstance(error, TimeoutError) and seconds < self._timeout:
                        tries.append((address, self._timeout))
                    if not tries or isinstance(error, ssl.SSLError):
                        raise
        except TimeoutError as error:
            raise httpx.ConnectTimeout("timed out") from error
        except (OSError, UnicodeError) as error:  # The latter is for a bad host name.
            raise httpx.ConnectError(str(error)) from error

    async def _connect_to(self, server: Server, address: str) -> "_Connection":
        loop = asyncio.get_running_loop()
        make = partial(_Connection, loop, self._timeout)
        if server.socket_path is not None:
            return (await loop.create_unix_connection(make, address))[1]
        tls, name = (self._tls, server.host) if server.is_secure else (None, None)
        _, connection = await loop.create_connection(
            make, address, server.port, ssl=tls, server_hostname=name
        )
        return connection


async def _resolve(server: Server) -> list[str]:
    """Return the server's IP addresses, or else the path of its socket."""
    if server.socket_path is not None:
        return [server.socket_path]
    with suppress(ValueError):
        return [str(ip_address(server.host))]
    loop = asyncio.get_running_loop()
    found = await loop.getaddrinfo(server.host, server.port, type=socket.SOCK_STREAM)
    return list(dict.fromkeys(str(address[0]) for *_, address in found))


class _Connection(asyncio.Protocol):
    """Carries one request at a time."""

    _transport: asyncio.Transport
    _has_data: Callable[[], object]

    def __init__(self, loop: asyncio.AbstractEventLoop, timeout: float) -> None:
        self.reader = ResponseReader()
        self._loop, self._timeout = loop, timeout
        self._received = b""
        self._is_write_paused = self._is_read_paused = self._is_lost = False
        self._failure: Exception | None = None
        self._waiter: asyncio.Future[bool] | None = None

    # The event loop calls these.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = transport  # type: ignore[assignment]
        self._has_data = readiness_check(transport.get_extra_info("socket").fileno())

    def data_received(self, data: bytes) -> None:
        self._received += data
        if len(self._received) > _READ_AHEAD_BYTES and not self._is_read_paused:
            self._is_read_paused = True
            self._transport.pause_reading()
        self._wake()

    def eof_received(self) -> None:
        self._is_lost = True
        self._wake()

    def connection_lost(self, exc: Exception | None) -> None:
        self._is_lost, self._failure = True, exc
        self._wake()

    def pause_writing(self) -> None:
        self._is_write_paused = True

    def resume_writing(self) -> None:
        self._is_write_paused = False
        self._wake()

    # The pool calls these.

    def is_quiet(self) -> bool:
        # The socket is asked too, since a loop that was busy has not seen the server hang up.
        return not (self._received or self._has_ended() or self._has_data())

    def close(self) -> None:
        self._transport.abort()

    async def exchange(self, server: Server, call: Call) -> Response:
        head, reader = encode_head(server, call), self.reader
        if isinstance(call.content, bytes):
            await self._send(head + call.content)
        else:
            await self._send(head)
            encoder, part = BodyEncoder(call.size_bytes), None
            while part != b"" and not self._has_ended():
                await self._send(encoder.encode(part := await anext(call.content, b"")))
        data = await self._receive()
        if response := reader.read_repeat(data, call):
            return response
        return await drive_async(reader.read(data, call), partial(self._perform, call))

    async def _perform(self, call: Call, part: bytes | None) -> object:
        return await (asyncio.to_thread(call.sink, part) if part and call.sink else self._receive())

    async def _send(self, data: bytes) -> None:
        """Send data, unless the server hangs up. It may have sent its reason first."""
        for start in range(0, len(data), _WRITE_BYTES):
            while self._is_write_paused and not self._is_lost:
                await self._wait(httpx.WriteTimeout)
            if self._has_ended():
                return
            self._transport.write(data[start : start + _WRITE_BYTES])

    async def _receive(self) -> bytes:
        while not (self._received or self._is_lost):
            await self._wait(httpx.ReadTimeout)
        data, self._received = self._received, b""
        if not data and self._failure:
            raise httpx.ReadError(f"the server disconnected ({self._failure})") from self._failure
        if self._is_read_paused and not self._has_ended():
            self._is_read_paused = False
            self._transport.resume_reading()
        return data

    def _has_ended(self) -> bool:
        return self._is_lost or self._transport.is_closing()

    async def _wait(self, timeout_kind: type[httpx.TimeoutException]) -> None:
        self._waiter = self._loop.create_future()
        timer = self._loop.call_later(self._timeout, self._wake, False)
        try:
            if not await self._waiter:
                raise timeout_kind("timed out")
        finally:
            timer.cancel()

    def _wake(self, is_in_time: bool = True) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(is_in_time)
