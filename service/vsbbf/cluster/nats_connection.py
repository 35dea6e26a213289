"""Holds the connection to NATS. Whatever goes wrong with it becomes one kind of error."""

import asyncio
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

from vsbbf.cluster.credentials import Credentials
from vsbbf.errors import ClusterUnavailableError, Error

REQUEST_SECONDS = 1.5
MESSAGE_BYTES = 512 << 10
"""A message holds at most this much. In base64, as JetStream returns it, that is under 1 MB."""

_PENDING_BYTES = 16 << 20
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


class NatsConnection:
    """Wraps the NATS client, and connects anew whenever that gives up."""

    def __init__(self, address: Address) -> None:
        self.name = address.name
        self._address = address
        self._client = Client()
        self.times_connected = 0
        """This count rises whenever messages may have been missed."""
        self._last_error_type = ""
        self._subscriptions: dict[str, Callable[[Msg], Awaitable[None]]] = {}
        self._reconnecting: asyncio.Task[None] | None = None
        self._is_closing = False

    async def connect(self) -> None:
        """Connect, waiting for servers that are down. A refusal is a mistake in the settings."""
        refused: asyncio.Future[None] = asyncio.get_running_loop().create_future()

        async def on_error(error: Exception) -> None:
            text = str(error) or type(error).__name__
            if isinstance(error, nats.errors.SecureConnWantedError):
                text = "it does not offer TLS"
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
        self.times_connected += 1

    async def close(self) -> None:
        self._is_closing = True
        if self._reconnecting:
            self._reconnecting.cancel()
        with suppress(nats.errors.Error, OSError):
            await asyncio.wait_for(self._client.close(), REQUEST_SECONDS)

    async def subscribe(self, subject: str, on_message: Callable[[Msg], Awaitable[None]]) -> None:
        """Subscribe to a subject.

        Messages may be lost, for instance when this node falls behind.
        """
        self._subscriptions[subject] = on_message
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

    async def _note_reconnected(self) -> None:
        self.times_connected += 1

    async def _note_closed(self) -> None:
        """Connect anew, since nats-py gives up for good on an error such as expired credentials."""
        if self.times_connected and not (self._is_closing or self._reconnecting):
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
                await self.connect()
                for subject, on_message in list(self._subscriptions.items()):
                    await self.subscribe(subject, on_message)
        self._reconnecting = None
