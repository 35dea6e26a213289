"""Defines each operation of the client once, for the sync and the async shell to run."""

import json
import logging
import numbers
import operator
import os
import secrets
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from contextlib import ExitStack
from dataclasses import asdict, is_dataclass
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, Literal, TypeAlias, TypedDict, TypeVar
from urllib.parse import quote, unquote_to_bytes, urlencode

import httpx

from vsbbf_client import _keys
from vsbbf_client._endpoint import Call, Endpoint, Flow
from vsbbf_client._errors import Error, InvalidRequestError, ProtocolError
from vsbbf_client._results import FilterPage, OnFull, Plan, ServerStats, Stats, Window, build

T = TypeVar("T")

File: TypeAlias = str | os.PathLike[str] | BinaryIO
Operation: TypeAlias = str
"""This is the last part of a batch's URL: `insert`, or what `query_operation` returns."""

_BITMAP = "application/octet-stream"
_FILE_TYPE = "application/vnd.vsbbf.filter"
_PAGE_FILTERS = 500
FILE_CHUNK_BYTES = 1 << 20

_logger = logging.getLogger("vsbbf_client")


class Spec(TypedDict, total=False):
    """Any two of `capacity`, `error_rate` and `memory` decide the third."""

    capacity: int | None
    error_rate: float | None
    memory: int | str | None
    hashes: float | Literal["paper"] | None
    on_full: OnFull | None
    window: Window | Mapping[str, float] | None
    expansion: int | None


def query_operation(fresh: bool | None, if_complete: bool) -> Operation:
    options = [] if fresh is None else ["fresh=true" if fresh else "fresh=false"]
    options += ["if_complete=true"] * bool(if_complete)
    return "query" + "?" * bool(options) + "&".join(options)


def plan(endpoint: Endpoint, spec: Spec) -> Flow[Plan]:
    return _ask(endpoint, Plan, _with_json("POST", "/v1/plan", spec))


def server_stats(endpoint: Endpoint) -> Flow[ServerStats]:
    return _ask(endpoint, ServerStats, Call("GET", "/v1/stats"))


def list_filters(endpoint: Endpoint, prefix: str) -> Flow[list[Stats]]:
    found: list[Stats] = []
    after: str | None = ""
    while after is not None:
        query = urlencode({"prefix": _utf8(prefix), "after": after, "limit": _PAGE_FILTERS})
        page = yield from _ask(endpoint, FilterPage, Call("GET", f"/v1/filters?{query}"))
        found += page.filters
        after = page.next
    return found


class FilterFlows:
    """Makes the flow for each operation on one filter."""

    def __init__(self, endpoint: Endpoint, name: str) -> None:
        if not isinstance(name, str) or not name:
            raise InvalidRequestError(f"a filter's name is text and not empty, unlike {name!r}")
        self.name = name
        self._endpoint = endpoint
        segment = quote(_utf8(name), safe="")
        # Proxies would take a name of dots for a relative path.
        self._path = "/v1/filters/" + (segment if segment.strip(".") else "%2E" * len(segment))

    @property
    def over_capacity(self) -> bool:
        return self.name in self._endpoint.over_capacity

    @property
    def doubt(self) -> str | None:
        return self._endpoint.doubts.get(self.name)

    def create(self, spec: Spec) -> Flow[Stats]:
        return _ask(self._endpoint, Stats, _with_json("PUT", self._path, spec))

    def batch(self, operation: Operation, keys: Iterable[Any], done: int = 0) -> Flow[list[bool]]:
        """Send keys in chunks. `done` counts the keys of the caller's stream that came before."""
        _keys.check_batch(keys)
        # Having a length is no proof that it can be read twice: a progress bar has one too.
        rereadable = isinstance(keys, Sequence | Set | Mapping)
        unchecked = operator.length_hint(keys) if operation == "insert" and rereadable else 0
        answers: list[bool] = []
        try:
            for chunk in _keys.chunks(keys, done):
                if unchecked > chunk.keys:
                    # So that a bad key anywhere stops all of it.
                    deque(_keys.chunks(keys, done), maxlen=0)
                unchecked = 0
                more = yield from self._send_chunk(operation, chunk, not (done or answers))
                if answers:
                    answers += more
                else:  # most batches are one chunk, and need no copy
                    answers = more
        except Error as error:
            error.keys_done = done + len(answers)
            if error.keys_done and operation == "insert":
                error.add_note(f"The first {error.keys_done:,} keys were inserted before this.")
            raise
        return answers

    def stats(self) -> Flow[Stats]:
        return _ask(self._endpoint, Stats, Call("GET", f"{self._path}/stats"))

    def mark_complete(self, epoch: str) -> Flow[Stats]:
        call = _with_json("POST", f"{self._path}/complete", {"epoch": epoch})
        return _ask(self._endpoint, Stats, call)

    def rebuild(self) -> Flow[Stats]:
        return _ask(self._endpoint, Stats, Call("POST", f"{self._path}/rebuild"))

    def expire(self, seconds: float) -> Flow[Stats]:
        call = _with_json("PUT", f"{self._path}/ttl", {"seconds": seconds})
        return _ask(self._endpoint, Stats, call)

    def persist(self) -> Flow[Stats]:
        return _ask(self._endpoint, Stats, Call("DELETE", f"{self._path}/ttl"))

    # A second drop, clear, swap or import could undo what others did after the first.

    def drop(self) -> Flow[None]:
        yield from self._endpoint.call(Call("DELETE", self._path, repeatable=False))

    def clear(self) -> Flow[Stats]:
        return _ask(self._endpoint, Stats, Call("POST", f"{self._path}/clear", repeatable=False))

    def swap(self, other: str) -> Flow[Stats]:
        call = _with_json("POST", f"{self._path}/swap", {"with": other}, repeatable=False)
        return _ask(self._endpoint, Stats, call)

    def shrink(
        self, memory: int | str | None, error_rate: float | None, dry_run: bool
    ) -> Flow[Stats]:
        body = {"memory": memory, "error_rate": error_rate, "dry_run": dry_run}
        return _ask(self._endpoint, Stats, _with_json("POST", f"{self._path}/shrink", body))

    def merge(self, sources: list[str]) -> Flow[Stats]:
        if not all(isinstance(source, str) for source in sources):
            raise InvalidRequestError("give each source by itself, as in merge(a, b)")
        call = _with_json("POST", f"{self._path}/merge", {"sources": sources})
        return _ask(self._endpoint, Stats, call)

    def export(self, target: File) -> Flow[None]:
        if not isinstance(target, str | os.PathLike):
            yield from self._download(target)
            return
        path = Path(os.path.realpath(target))  # a link stays one
        partial_path = path.with_name(f".vsbbf-{secrets.token_hex(8)}.partial")
        try:
            try:
                file = partial_path.open("xb")
            except OSError as error:
                raise OSError(error.errno, error.strerror, str(path)) from None
            with file:
                yield from self._download(file)
                yield file.flush
                yield partial(os.fsync, file.fileno())
            yield partial(partial_path.replace, path)
        finally:
            partial_path.unlink(missing_ok=True)

    def import_(self, source: File, stream: Callable[[BinaryIO], object]) -> Flow[Stats]:
        """Upload a file.

        `stream` turns it into a request body of the kind that the shell can send.
        """
        with ExitStack() as stack:
            if isinstance(source, str | os.PathLike):
                source = stack.enter_context(Path(source).open("rb"))
            headers = {"content-type": _FILE_TYPE}
            if source.seekable():  # with the size, the server can refuse a bad file at once
                start = source.tell()
                headers["content-length"] = str(source.seek(0, os.SEEK_END) - start)
                source.seek(start)
            call = Call("PUT", f"{self._path}/snapshot", stream(source), headers, repeatable=False)
            return (yield from _ask(self._endpoint, Stats, call))

    def _download(self, file: BinaryIO) -> Flow[None]:
        call = Call("GET", f"{self._path}/snapshot", sink=file.write, repeatable=False)
        response = yield from self._endpoint.call(call)
        if response.headers.get("content-type") != _FILE_TYPE:
            raise _not_ours(self._endpoint, response)

    def _send_chunk(
        self, operation: Operation, chunk: _keys.Chunk, first: bool
    ) -> Flow[list[bool]]:
        headers = {"content-type": chunk.content_type, "accept": _BITMAP}
        call = Call("POST", f"{self._path}/{operation}", chunk.body, headers)
        response = yield from self._endpoint.call(call)
        # Anything else that answers 200, read as a bitmap, would report keys absent.
        if (
            response.headers.get("vsbbf-keys") != str(chunk.keys)
            or len(response.content) != (chunk.keys + 7) // 8
        ):
            raise _not_ours(self._endpoint, response)
        if operation == "insert":
            if "vsbbf-over-capacity" not in response.headers:
                self._endpoint.over_capacity.discard(self.name)
            elif not self.over_capacity:
                self._endpoint.over_capacity.add(self.name)
                _logger.warning("filter %r is over capacity: its error rate is rising", self.name)
        elif doubt := response.headers.get("vsbbf-doubt"):
            self._endpoint.doubts[self.name] = doubt
        elif first:
            self._endpoint.doubts.pop(self.name, None)
        flags = _keys.booleans(response.content, chunk.keys)
        if prefix := response.headers.get("vsbbf-prefix"):  # the server has only seen digests
            return list(map(operator.or_, flags, chunk.outside(unquote_to_bytes(prefix))))
        return flags


def _ask(endpoint: Endpoint, kind: type[T], call: Call) -> Flow[T]:
    response = yield from endpoint.call(call)
    try:
        return build(kind, response.json())
    except (ValueError, TypeError, KeyError) as cause:
        raise _not_ours(endpoint, response) from cause


def _not_ours(endpoint: Endpoint, response: httpx.Response) -> ProtocolError:
    return ProtocolError(
        f"the answer from {endpoint.url} is not one that vsbbf gives: check the URL and any proxy",
        response.status_code,
    )


def _with_json(method: str, path: str, body: Mapping[str, object], repeatable: bool = True) -> Call:
    try:
        content = json.dumps(body, default=_plain).encode()
    except (TypeError, ValueError) as cause:
        raise InvalidRequestError(str(cause)) from cause
    return Call(method, path, content, {"content-type": "application/json"}, repeatable=repeatable)


def _plain(value: object) -> object:
    if is_dataclass(value) and not isinstance(value, type):  # our Window, or vsbbf's
        return asdict(value)
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, numbers.Integral):
        return operator.index(value)
    if isinstance(value, numbers.Real):
        return float(value)
    raise TypeError(f"{value!r} is neither a number nor text")


def _utf8(name: str) -> bytes:
    """Encode a name. A lone surrogate is passed on, for the server to refuse as a bad name."""
    return name.encode(errors="surrogatepass")
