"""Defines each operation of the client once, for the sync and the async shell to run."""

import json
import logging
import numbers
import operator
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from functools import partial
from importlib import import_module
from typing import IO, Any, TypeAlias, TypeVar
from urllib.parse import quote, unquote_to_bytes, urlencode

from vsbbf_client import _files, _keys, _spec
from vsbbf_client._columns import Column
from vsbbf_client._endpoint import Endpoint, Flow
from vsbbf_client._errors import Error, FilterNotFoundError, InvalidRequestError, ProtocolError
from vsbbf_client._messages import Call, Response
from vsbbf_client._results import FilterPage, Plan, ServerStats, Stats, build

T = TypeVar("T")

Operation: TypeAlias = str
"""This is the last part of a batch's URL: `insert`, `remove`, or what `query_operation` returns."""

_WRITES = {"insert": "inserted", "remove": "removed"}
_BITMAP = "application/octet-stream"
_FILE_TYPE = "application/vnd.vsbbf.filter"
_PAGE_FILTERS = 500

_logger = logging.getLogger("vsbbf_client")


class Answers:
    """Collects the answers to a batch, as a list or for a numpy array."""

    def __init__(self, as_array: bool) -> None:
        try:
            self._numpy = import_module("numpy") if as_array else None
        except ImportError:
            raise InvalidRequestError("`as_array=True` needs numpy: install it") from None
        self.flags: Any = bytearray() if as_array else []

    def add(self, bitmap: bytes, count: int, also_true: Iterable[bool] | None) -> None:
        more: Any = (_keys.flag_bytes if self._numpy else _keys.booleans)(bitmap, count)
        if also_true is not None:
            more = type(more)(map(operator.or_, more, also_true))
        if self.flags:
            self.flags += more
        else:  # Most batches are one chunk, and need no copy.
            self.flags = more

    def result(self) -> Any:
        return self._numpy.frombuffer(self.flags, bool) if self._numpy else self.flags


def query_operation(fresh: bool | None, if_complete: bool) -> Operation:
    if fresh is None:
        return "query?if_complete=true" if if_complete else "query"
    return f"query?fresh={'true' if fresh else 'false'}" + "&if_complete=true" * bool(if_complete)


def plan(endpoint: Endpoint, spec: Mapping[str, object]) -> Flow[Plan]:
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

    @property
    def store_id(self) -> str | None:
        """Return the store that the filter followed, by its last stats or `if_complete` answer."""
        return self._endpoint.store_ids.get(self.name)

    def note_answer(self, doubt: str | None, store_id: str | None, if_complete: bool) -> None:
        """Remember what a query's answer has said beside its keys."""
        _set_or_remove(self._endpoint.doubts, self.name, doubt)
        if if_complete:
            _set_or_remove(self._endpoint.store_ids, self.name, store_id)

    def create(self, spec: Mapping[str, object]) -> Flow[Stats]:
        return _ask(self._endpoint, Stats, _with_json("PUT", self._path, spec))

    def single(
        self, operation: Operation, key: object, patience_seconds: float | None = None
    ) -> Flow[bool]:
        body, content_type = _keys.single(key)
        call = Call("POST", f"{self._path}/{operation}", body, content_type, _BITMAP)
        call.patience_seconds = patience_seconds
        response = yield from self._endpoint.call(call)
        prefix = self._check_answer(operation, response, 1, is_first=True)
        if prefix and not _keys.key_bytes(key).startswith(prefix):
            return True
        return response.content[0] & 1 == 1

    def batch(self, operation: Operation, keys: object, answers: Answers) -> Flow[None]:
        """Send keys in chunks. `answers` may hold those for an earlier part of the same stream."""
        batch, done = _keys.check_batch(keys), len(answers.flags)
        # Having a length is no proof that it can be read twice: a progress bar has one too.
        rereadable = isinstance(batch, Sequence | Set | Mapping | Column)
        unchecked = operator.length_hint(batch) if operation in _WRITES and rereadable else 0
        try:
            for chunk in _keys.chunks(batch, done):
                if unchecked > chunk.keys:
                    # So that a bad key anywhere stops all of it.
                    deque(_keys.chunks(batch, done), maxlen=0)
                unchecked = 0
                call = Call(
                    "POST", f"{self._path}/{operation}", chunk.body, chunk.content_type, _BITMAP
                )
                response = yield from self._endpoint.call(call)
                prefix = self._check_answer(operation, response, chunk.keys, not answers.flags)
                answers.add(response.content, chunk.keys, chunk.outside(prefix) if prefix else None)
        except Error as error:
            error.keys_done = len(answers.flags)
            if error.keys_done and (verb := _WRITES.get(operation)):
                error.add_note(f"The first {error.keys_done:,} keys were {verb} before this.")
            raise

    def stats(self) -> Flow[Stats]:
        stats = yield from _ask(self._endpoint, Stats, Call("GET", f"{self._path}/stats"))
        store_id = stats.follow.store_id if stats.follow else None
        _set_or_remove(self._endpoint.store_ids, self.name, store_id or None)
        return stats

    def layout(self) -> Flow[dict[str, Any]]:
        return _ask(self._endpoint, dict, Call("GET", f"{self._path}/layout"))

    def exists(self) -> Flow[bool]:
        try:
            yield from self.stats()
        except FilterNotFoundError:
            return False
        except Error as error:
            if error.code != "filter_damaged":  # A damaged filter still has its name.
                raise
        return True

    def mark_complete(self, epoch: str) -> Flow[Stats]:
        call = _with_json("POST", f"{self._path}/complete", {"epoch": epoch})
        return _ask(self._endpoint, Stats, call)

    def rebuild(self, capacity: object, error_rate: object, memory: object) -> Flow[Stats]:
        body = _spec.size_fields(capacity, error_rate, memory)
        return _ask(self._endpoint, Stats, _with_json("POST", f"{self._path}/rebuild", body))

    def expire(self, seconds: object) -> Flow[Stats]:
        call = _with_json(
            "PUT", f"{self._path}/ttl", {"seconds": _spec.read_seconds(seconds, "seconds")}
        )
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

    def shrink(self, memory: object, error_rate: object, dry_run: bool) -> Flow[Stats]:
        body = {"memory": memory, "error_rate": _spec.read_rate(error_rate), "dry_run": dry_run}
        return _ask(self._endpoint, Stats, _with_json("POST", f"{self._path}/shrink", body))

    def merge(self, sources: list[str]) -> Flow[Stats]:
        if not all(isinstance(source, str) for source in sources):
            raise InvalidRequestError("give each source by itself, as in merge(a, b)")
        call = _with_json("POST", f"{self._path}/merge", {"sources": sources})
        return _ask(self._endpoint, Stats, call)

    def export(self, target: _files.File) -> Flow[None]:
        return _files.write(target, self._download)

    def import_(self, source: _files.Source, stream: Callable[[IO[bytes]], object]) -> Flow[Stats]:
        """Upload a file.

        `stream` turns it into a request body of the kind that the shell can send.
        """
        with (yield partial(_files.open_source, source)) as file:
            # With the size, the server can refuse a bad file at once.
            size_bytes = yield partial(_files.bytes_left, file)
            path = f"{self._path}/snapshot"
            call = Call(
                "PUT", path, stream(file), _FILE_TYPE, size_bytes=size_bytes, repeatable=False
            )
            return (yield from _ask(self._endpoint, Stats, call))

    def _download(self, sink: Callable[[bytes], object]) -> Flow[None]:
        call = Call("GET", f"{self._path}/snapshot", accept=_FILE_TYPE, sink=sink, repeatable=False)
        response = yield from self._endpoint.call(call)
        if not call.streams(response.status, response.headers):
            raise _not_ours(self._endpoint, response)

    def _check_answer(
        self, operation: Operation, response: Response, keys: int, is_first: bool
    ) -> bytes | None:
        """Check the answer for some keys, and remember what it says beside its bitmap.

        Return the prefix outside which a key must count as present, if there is one. The server
        cannot apply that itself, since it keeps only digests.
        """
        headers, endpoint = response.headers, self._endpoint
        # Anything else that answers 200, read as a bitmap, would report keys absent.
        if headers.get("vsbbf-keys") != str(keys) or len(response.content) != (keys + 7) // 8:
            raise _not_ours(endpoint, response)
        if operation == "insert":
            if "vsbbf-over-capacity" not in headers:
                endpoint.over_capacity.discard(self.name)
            elif not self.over_capacity:
                endpoint.over_capacity.add(self.name)
                _logger.warning(
                    "filter %r is over capacity: its error rate is rising (an exact filter reads "
                    "the disk more often instead)",
                    self.name,
                )
        elif operation != "remove":
            doubt = headers.get("vsbbf-doubt") or (None if is_first else self.doubt)
            self.note_answer(doubt, headers.get("vsbbf-store"), "if_complete" in operation)
        return unquote_to_bytes(headers["vsbbf-prefix"]) if "vsbbf-prefix" in headers else None


def _set_or_remove(values: dict[str, str], name: str, value: str | None) -> None:
    if value is not None:
        values[name] = value
    elif values:
        values.pop(name, None)


def _ask(endpoint: Endpoint, kind: type[T], call: Call) -> Flow[T]:
    response = yield from endpoint.call(call)
    try:
        return build(kind, json.loads(response.content))
    except (ValueError, TypeError, KeyError) as cause:
        raise _not_ours(endpoint, response) from cause


def _not_ours(endpoint: Endpoint, response: Response) -> ProtocolError:
    return ProtocolError(
        f"the answer from {endpoint.url} is not one that vsbbf gives: check the URL and any proxy",
        response.status,
    )


def _with_json(method: str, path: str, body: Mapping[str, object], repeatable: bool = True) -> Call:
    try:
        content = json.dumps(body, default=_plain).encode()
    except (TypeError, ValueError) as cause:
        raise InvalidRequestError(str(cause)) from cause
    return Call(method, path, content, "application/json", repeatable=repeatable)


def _plain(value: object) -> object:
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
