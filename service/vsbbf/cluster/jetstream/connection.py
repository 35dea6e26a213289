"""Holds the connection to NATS. Whatever goes wrong with it becomes one kind of error."""

import asyncio
import itertools
import logging
import ssl
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import nats.errors
import orjson
from nats.aio.client import Client
from nats.aio.msg import Msg

from vsbbf.cluster.jetstream.credentials import Credentials
from vsbbf.errors import ClusterUnavailableError, Error
from vsbbf.scheduling.waiting import repeat

REQUEST_SECONDS = 1.5
MESSAGE_BYTES = 512 << 10
"""A message holds at most this much. In base64, as JetStream returns it, that is under 1 MB."""

_OLDEST_VERSION = (2, 10)
_PENDING_BYTES = 16 << 20
_ABORT_SECONDS = 0.25
_ENDS_OF_BATCH = ("204", "404")
_TLS_FAULTS = (ssl.SSLError, nats.errors.SecureConnWantedError)

_logger = logging.getLogger("vsbbf")


@dataclass(frozen=True, repr=False)  # the URLs may hold secrets
class Address:
    """Says where a cluster's NATS servers are, and how to log in."""

    urls: list[str]
    name: str
    """The cluster's name starts its subjects and the names of its streams."""
    credentials: Credentials | None = None
    tls: ssl.SSLContext | None = None


class JetStreamError(ClusterUnavailableError):
    """JetStream has refused a request. `number` is its error code."""

    def __init__(self, error: Mapping[str, Any]) -> None:
        super().__init__(f"JetStream answered: {error.get('description')}")
        self.number = error.get("err_code")
        self.is_our_mistake = error.get("code") == 400


class NatsConnection:
    """Wraps the NATS client, and connects anew whenever that gives up."""

    def __init__(self, address: Address) -> None:
        self.name = address.name
        self._address = address
        self._client = Client()
        self.interruptions = 0
        """This count rises whenever messages may have been missed."""
        self.denial: str | None = None
        """This is the last thing that NATS has not permitted this user to do."""
        self._has_connected = False
        self._inbox, self._batch_numbers = self._client.new_inbox(), itertools.count()
        self._batches: dict[str, asyncio.Queue[Msg]] = {}
        self._aborting: asyncio.Task[None] | None = None
        self._last_error_type = ""
        self._subscriptions: dict[str, Callable[[Msg], Awaitable[None]]] = {}
        self._reconnecting: asyncio.Task[None] | None = None
        self._is_closing = False

    async def open(self) -> None:
        """Connect, waiting for servers that are down. A refusal is a mistake in the settings."""
        self._aborting = asyncio.create_task(repeat(self._watch_socket, "watching NATS"))
        await self._connect()
        await self.subscribe(f"{self._inbox}.*", self._on_batch_message)

    @property
    def is_connected(self) -> bool:
        return self._client.is_connected

    async def _connect(self) -> None:
        refused: asyncio.Future[None] = asyncio.get_running_loop().create_future()

        async def on_error(error: Exception) -> None:
            text = str(error) or type(error).__name__
            if isinstance(error, nats.errors.SecureConnWantedError):
                text = "it does not offer TLS"
            if isinstance(error, nats.errors.SlowConsumerError):
                self.interruptions += 1
            if "permissions violation" in text.lower():
                self.denial = text.removeprefix("nats: ")
            is_refusal = isinstance(error, _TLS_FAULTS) or "authoriz" in text.lower()
            if is_refusal and not connecting.done() and not refused.done():
                refused.set_exception(Error(f"NATS refused the connection: {text}"))
            elif type(error).__name__ != self._last_error_type and not refused.done():
                _logger.warning("NATS: %s", text)
            self._last_error_type = type(error).__name__

        credentials = self._address.credentials
        connecting = asyncio.ensure_future(
            self._client.connect(
                self._address.urls,
                name=f"vsbbf {self.name}",
                error_cb=on_error,
                disconnected_cb=self._note_disconnected,
                reconnected_cb=self._note_reconnected,
                closed_cb=self._note_closed,
                signature_cb=credentials.sign if credentials else None,
                user_jwt_cb=credentials.jwt if credentials else None,
                tls=self._address.tls,
                max_reconnect_attempts=-1,
                reconnect_time_wait=0.25,  # type: ignore[arg-type]
                ping_interval=2,
                pending_size=0,  # what cannot be sent now must fail, not be sent some time later
            )
        )
        try:
            done, _ = await asyncio.wait([connecting, refused], return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        except (nats.errors.Error, OSError, ValueError) as error:
            raise Error(
                f"cannot connect to NATS ({type(error).__name__}): check --cluster"
            ) from None
        finally:
            connecting.cancel()
        if self._client.max_payload < 2 * MESSAGE_BYTES - (64 << 10):
            raise Error("NATS must have a max_payload of at least its default, 1 MB")
        version = self._client.connected_server_version
        if (version.major, version.minor) < _OLDEST_VERSION:
            raise Error(f"NATS {version.major}.{version.minor} is too old: use 2.11 or later")
        self._has_connected = True
        self.interruptions += 1

    async def close(self) -> None:
        self._is_closing = True
        for task in filter(None, (self._reconnecting, self._aborting)):
            task.cancel()
        with suppress(nats.errors.Error, OSError):
            await asyncio.wait_for(self._client.close(), REQUEST_SECONDS)
        self._abort_closed_socket()

    async def subscribe(self, subject: str, on_message: Callable[[Msg], Awaitable[None]]) -> None:
        """Subscribe to a subject.

        Messages may be lost, for instance when this node falls behind.
        """
        self._subscriptions[subject] = on_message
        with suppress(nats.errors.ConnectionClosedError):  # The next connection subscribes to all.
            await self._client.subscribe(subject, cb=on_message, pending_bytes_limit=_PENDING_BYTES)

    async def publish(self, subject: str, data: bytes) -> None:
        """Send a message if that is possible now, with no promise that it arrives."""
        if self._client.is_connected:
            with suppress(nats.errors.Error, OSError):
                await self._client.publish(subject, data)

    async def request(
        self,
        subject: str,
        data: bytes,
        seconds: float = REQUEST_SECONDS,
        headers: dict[str, str] | None = None,
    ) -> bytes:
        if not self._client.is_connected:
            raise ClusterUnavailableError(f"NATS is unreachable for {subject}")
        try:
            # nats-py's own timeout starts only once it has room to send.
            async with asyncio.timeout(seconds):
                return (
                    await self._client.request(subject, data, 2 * seconds, headers=headers)
                ).data
        except nats.errors.NoRespondersError:
            cause = "nothing answers"
        except (nats.errors.Error, OSError):
            cause = (
                "there is no answer in time" if self._client.is_connected else "NATS is unreachable"
            )
        raise ClusterUnavailableError(f"{cause} for {subject}")

    async def request_jetstream(
        self,
        subject: str,
        data: bytes,
        seconds: float = REQUEST_SECONDS,
        headers: dict[str, str] | None = None,
    ) -> Any:
        answer = orjson.loads(await self.request(subject, data, seconds, headers))
        if "error" in answer:
            raise JetStreamError(answer["error"])
        return answer

    async def request_batch(self, subject: str, data: bytes, seconds: float) -> list[Msg]:
        """Return the messages of a direct get. If time runs out, return those that have come."""
        if not self._client.is_connected:
            raise ClusterUnavailableError(f"NATS is unreachable for {subject}")
        inbox = f"{self._inbox}.{next(self._batch_numbers)}"
        arriving = self._batches[inbox] = asyncio.Queue()
        messages: list[Msg] = []
        try:
            async with asyncio.timeout(seconds):
                await self._client.publish(subject, data, reply=inbox)
                while "Status" not in (headers := (message := await arriving.get()).headers or {}):
                    messages.append(message)
                    if "Nats-Num-Pending" not in headers:  # NATS 2.10 sends just one.
                        break
        except (nats.errors.Error, OSError):
            if not messages:
                raise ClusterUnavailableError(f"there is no answer in time for {subject}") from None
        else:
            if not messages and headers["Status"] not in _ENDS_OF_BATCH:
                raise ClusterUnavailableError(f"nothing answers for {subject}")
        finally:
            del self._batches[inbox]
        return messages

    async def _on_batch_message(self, message: Msg) -> None:
        if arriving := self._batches.get(message.subject):
            arriving.put_nowait(message)

    async def _watch_socket(self) -> None:
        await asyncio.sleep(_ABORT_SECONDS)
        self._abort_closed_socket()

    def _abort_closed_socket(self) -> None:
        """Drop what a socket that nats-py has given up could not send.

        nats-py waits for that to drain before it reconnects, and towards a machine that has gone
        dark it never does. It has no public way to abort, so this reaches for its transport.
        """
        writer = getattr(self._client._transport, "_io_writer", None)
        if writer and (writer.is_closing() or self._client.is_closed):
            writer.transport.abort()

    async def _note_disconnected(self) -> None:
        if self._has_connected and self._client.is_reconnecting:
            _logger.warning("the connection to NATS is lost: connecting anew")

    async def _note_reconnected(self) -> None:
        self.interruptions += 1
        self._last_error_type = ""
        _logger.info("connected to NATS again")

    async def _note_closed(self) -> None:
        """Connect anew, since nats-py gives up for good on an error such as expired credentials."""
        if self._has_connected and not (self._is_closing or self._reconnecting):
            _logger.error(
                "NATS closed the connection (%s): connecting anew", self._client.last_error
            )
            self._reconnecting = asyncio.create_task(self._reconnect())

    async def _reconnect(self) -> None:
        while not self._client.is_connected:
            await asyncio.sleep(REQUEST_SECONDS)
            with suppress(nats.errors.Error, OSError):
                await self._client.close()
            self._client = Client()
            with suppress(Error, nats.errors.Error, OSError):
                await self._connect()
                for subject, on_message in list(self._subscriptions.items()):
                    await self.subscribe(subject, on_message)
        self._reconnecting = None
