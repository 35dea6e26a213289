"""Decides where requests go and how they are retried. No I/O happens here.

Work of several steps is written once, as a generator that yields what it needs done. The sync and
the async client each run those.
"""

import os
import random
import re
import ssl
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar
from urllib.parse import unquote

import httpx

from vsbbf_client._errors import Error, InvalidRequestError, UnavailableError, error_from

T = TypeVar("T")

DEFAULT_URL = "http://127.0.0.1:8750"
DEFAULT_TIMEOUT_SECONDS = 30.0
DEFAULT_RETRIES = 3

_FIRST_BACKOFF_SECONDS = 0.1
_MAX_BACKOFF_SECONDS = 5.0
_NEVER_SENT = (httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout)
_REFUSED_UNTOUCHED = ("overloaded", "not_ready")

Verify: TypeAlias = bool | str | os.PathLike[str] | ssl.SSLContext


@dataclass(frozen=True, slots=True)
class Exchange:
    """Asks the shell to send a request. The body of a 200 goes to `sink`, if there is one."""

    request: httpx.Request
    sink: Callable[[bytes], object] | None


@dataclass(frozen=True, slots=True)
class Sleep:
    """Asks the shell to wait."""

    seconds: float


Effect: TypeAlias = Exchange | Sleep | Callable[[], object]
"""A flow asks for these. A callable does file I/O, which must stay off an event loop."""

Flow: TypeAlias = Generator[Effect, Any, T]
"""A flow is sent each effect's result, or has the effect's exception thrown in."""


@dataclass(frozen=True, slots=True)
class Call:
    """Describes a request, before a server has been chosen for it."""

    method: str
    path: str
    content: Any = None
    headers: Mapping[str, str] = field(default_factory=dict)
    sink: Callable[[bytes], object] | None = None
    repeatable: bool = True
    """This says whether it may be sent again when the first may have been carried out."""


class Endpoint:
    """Holds the servers' addresses, the retry policy, and what their last answers said."""

    def __init__(
        self,
        url: str | Sequence[str],
        token: str | None,
        timeout: float,
        retries: int,
        verify: Verify,
    ) -> None:
        if not timeout > 0 or retries < 0:
            raise InvalidRequestError("timeout must be above 0, and retries at least 0")
        if token is not None and not re.fullmatch(r"[!-~]+", token):
            raise InvalidRequestError("a token is printable ASCII without spaces or line ends")
        self._urls = [each.strip() for each in url.split(",")] if isinstance(url, str) else [*url]
        self._current = 0
        """Requests stay with one server until it fails."""
        self.over_capacity: set[str] = set()
        """These filters were over capacity at their last insert."""
        self.doubts: dict[str, str] = {}
        """This maps each filter whose last answer was in doubt to the reason."""
        self._retries = retries
        self._extensions = {"timeout": httpx.Timeout(timeout).as_dict()}
        self._headers = {"authorization": f"Bearer {token}"} if token else {}
        socket_path = None
        if isinstance(url, str) and url.startswith("unix://"):
            self._urls, socket_path = [url], unquote(url.removeprefix("unix://"))
        self._bases = [
            _parse_url("http://localhost" if socket_path else each) for each in self._urls or [""]
        ]
        is_secure = any(base.scheme == "https" for base in self._bases)
        self.transport_options: dict[str, Any] = {
            "uds": socket_path,
            "verify": _tls_context(verify) if is_secure else False,
        }

    @property
    def url(self) -> str:
        return self._urls[self._current]

    def call(self, call: Call) -> Flow[httpx.Response]:
        """Return a successful response, after a bounded number of tries."""
        retries, free_moves = 0, len(self._urls) - 1
        while True:
            server, asked_seconds = self._current, 0.0
            try:
                response: httpx.Response = yield Exchange(self._request(call), call.sink)
            except httpx.RequestError as cause:
                reason = str(cause).rstrip(".") or type(cause).__name__
                error: Error = UnavailableError(f"no answer from {self._urls[server]}: {reason}")
                error.__cause__, untouched = cause, isinstance(cause, _NEVER_SENT)
            else:
                if response.is_success:
                    return response
                error = error_from(response)
                if response.status_code not in (408, 429, 502, 503, 504):
                    raise error
                untouched = error.code in _REFUSED_UNTOUCHED and not _is_stream(call.content)
                if (asked := response.headers.get("retry-after", "")).isdecimal():
                    asked_seconds = float(asked)
            if self._current == server:
                self._current = (server + 1) % len(self._urls)
            if untouched and free_moves:
                free_moves -= 1
                continue
            if retries == self._retries or not (call.repeatable or untouched):
                raise error
            backoff = _FIRST_BACKOFF_SECONDS * 2 ** min(retries, 10) * random.uniform(0.5, 1)
            yield Sleep(min(max(backoff, asked_seconds), _MAX_BACKOFF_SECONDS))
            retries += 1

    def _request(self, call: Call) -> httpx.Request:
        base = self._bases[self._current]
        path = base.raw_path.rstrip(b"/") + call.path.encode()
        return httpx.Request(
            call.method,
            base,
            headers={**self._headers, **call.headers},
            content=call.content,
            # As the target, the path is sent as it is: a URL would resolve a filter named "..".
            extensions={**self._extensions, "target": path},
        )


def _is_stream(content: object) -> bool:
    return content is not None and not isinstance(content, bytes)


def _parse_url(url: str) -> httpx.URL:
    try:
        parsed = httpx.URL(url)
    except httpx.InvalidURL:
        parsed = httpx.URL()
    if parsed.userinfo:
        raise InvalidRequestError("the URL must not hold a password: pass a token instead")
    if parsed.scheme not in ("http", "https") or not parsed.host or parsed.query:
        raise InvalidRequestError(
            f"{url!r} is no server URL: write it like {DEFAULT_URL} or unix:///run/vsbbf.sock"
        )
    return parsed


def _tls_context(verify: Verify) -> bool | ssl.SSLContext:
    if verify is True:  # here, since loading the authorities would block an event loop
        return httpx.create_ssl_context()
    if isinstance(verify, bool | ssl.SSLContext):
        return verify
    return ssl.create_default_context(cafile=verify)
