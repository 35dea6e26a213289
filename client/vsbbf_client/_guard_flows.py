"""Defines what a guard does once, for the sync and the async shell to run.

A flow yields calls on the filter and the store, and is sent their results, awaited if need be.
"""

import logging
import threading
import time
from collections.abc import AsyncIterable, Callable, Generator, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import compress, islice
from typing import Any, TypeAlias, TypeVar

from vsbbf_client._endpoint import Sleep
from vsbbf_client._errors import FilterFollowedError, InvalidRequestError
from vsbbf_client._keys import check_batch, gather_parts

T = TypeVar("T")

GuardFlow: TypeAlias = Generator[Callable[[], Any] | Sleep, Any, T]

SETTLE_SECONDS = 0.1
"""A backfill waits this long before it reads the store, and a slower write adds its keys again.

Otherwise a write could add its key just before a clear, and reach the store after the backfill.
"""
REST_SECONDS = 2.0
"""After the filter has failed, reads pass it by for this long."""

_BACKFILL_KEYS = 50_000

_logger = logging.getLogger("vsbbf_client")


@dataclass(frozen=True, slots=True, kw_only=True)
class GuardStats:
    """Counts the keys that a guard was asked for.

    The `saved` keys never reached the store. The `unfiltered` keys went to it unchecked, because
    the filter had failed.
    """

    lookups: int = 0
    saved: int = 0
    unfiltered: int = 0


class GuardFlows:
    """Makes the flow for each operation of one guard."""

    def __init__(self, filter: Any, store: Any) -> None:
        self.stats = GuardStats()
        self._filter, self._store = filter, store
        self._counting = threading.Lock()
        self._resting_until = 0.0
        # The filter must see a key as redis-py sends it, which is also how a scan returns it.
        encoder = self._optional("get_encoder")
        self._encode: Callable[[Any], Any] | None = encoder and encoder().encode

    def __str__(self) -> str:
        return f"of a {type(self._store).__name__} by {self._filter!r}"

    def get(self, key: Any, default: Any) -> GuardFlow[Any]:
        if not (yield from self._screen([key]))[0]:
            return default
        return (yield from self._fetch(key, default))

    def contains(self, key: Any) -> GuardFlow[bool]:
        if not (yield from self._screen([key]))[0]:
            return False
        return (yield from self._is_stored(key))

    def get_many(self, keys: Iterable[Any], default: Any) -> GuardFlow[list[Any]]:
        keys = list(check_batch(keys))
        possible = yield from self._screen(keys)
        wanted, values = list(compress(keys, possible)), []
        if wanted and (at_once := self._optional("get_many", "mget")):
            found = yield partial(at_once, wanted)
            found = map(found.get, wanted) if isinstance(found, Mapping) else found
            values = [default if value is None else value for value in found]
        else:
            for key in wanted:
                values.append((yield from self._fetch(key, default)))
        rest = iter(values)
        return [next(rest) if each else default for each in possible]

    def set_many(self, items: Mapping[Any, Any] | Iterable[tuple[Any, Any]]) -> GuardFlow[None]:
        items, started = dict(items), time.monotonic()
        if not items:
            return
        keys = self._as_stored(list(items))
        were_added = yield from self._announce(keys)
        try:
            if len(items) > 1 and (at_once := self._optional("set_many", "mset")):
                yield partial(at_once, items)
            else:
                for key, value in items.items():
                    yield partial(self._method("set", "__setitem__"), key, value)
        except Exception:  # some of it may have been written
            with suppress(Exception):
                yield from self._announce_again(keys, started, were_added)
            raise
        yield from self._announce_again(keys, started, were_added)

    def delete(self, key: Any) -> GuardFlow[None]:
        with suppress(KeyError):
            yield partial(self._method("delete", "__delitem__"), key)

    def backfill(self, keys: Any, progress: Callable[[int], object] | None) -> GuardFlow[int]:
        keys = check_batch(keys)
        stats = yield self._filter.stats
        if stats.window:
            raise InvalidRequestError("a filter with a window forgets keys, so it cannot guard")
        if getattr(stats, "follow", None):
            return 0
        yield Sleep(SETTLE_SECONDS)
        if keys is None:
            keys = yield self._method("scan_iter", "keys", "__iter__")
            keys = list(keys) if isinstance(self._store, dict) else keys  # writers would break it
        done, next_part = 0, _parts_of(keys)
        while part := (yield next_part):
            yield partial(self._filter.add_many, self._as_stored(part))
            done += len(part)
            if progress:
                yield partial(progress, done)
        yield partial(self._filter.mark_complete, stats.epoch)
        return done

    def _screen(self, keys: list[Any]) -> GuardFlow[list[bool]]:
        """Return, for each key, whether the store may have it."""
        possible = None
        try:
            if time.monotonic() >= self._resting_until:
                possible = yield from self._ask(self._as_stored(keys))
        except Exception as error:
            if getattr(error, "code", None) not in ("invalid_key", "too_large"):
                self._resting_until = time.monotonic() + REST_SECONDS
                _logger.warning(
                    "reads go straight to the store, since the filter failed: %s", error
                )
        with self._counting:
            self.stats = GuardStats(
                lookups=self.stats.lookups + len(keys),
                saved=self.stats.saved + (possible.count(False) if possible else 0),
                unfiltered=self.stats.unfiltered + (len(keys) if possible is None else 0),
            )
        return [True] * len(keys) if possible is None else possible

    def _fetch(self, key: Any, default: Any) -> GuardFlow[Any]:
        try:
            if isinstance(self._store, Mapping):  # there None is a value like any other
                return (yield partial(self._store.get, key, default))
            value = yield partial(self._method("get", "__getitem__"), key)
        except KeyError:
            return default
        if value is None and default is not None:
            return None if (yield from self._is_stored(key)) else default
        return value

    def _is_stored(self, key: Any) -> GuardFlow[bool]:
        return bool((yield partial(self._method("contains", "exists", "__contains__"), key)))

    def _ask(self, keys: list[Any]) -> GuardFlow[list[bool]]:
        if len(keys) == 1:  # the async client shares a request among these
            return [(yield partial(self._filter.contains, keys[0], if_complete=True))]
        possible: list[bool] = yield partial(self._filter.contains_many, keys, if_complete=True)
        return possible

    def _announce(self, keys: list[Any]) -> GuardFlow[bool]:
        """Add keys to the filter. Return False if it follows a store, and learns of them there."""
        add = partial(self._filter.add, keys[0]) if len(keys) == 1 else None
        try:
            yield add or partial(self._filter.add_many, keys)
        except FilterFollowedError:
            return False
        return True

    def _announce_again(self, keys: list[Any], started: float, were_added: bool) -> GuardFlow[None]:
        if not were_added:
            if not all((yield from self._ask(keys))):
                raise FilterFollowedError("the filter follows another store than this guard's")
        elif time.monotonic() - started >= SETTLE_SECONDS:
            yield from self._announce(keys)

    def _as_stored(self, keys: list[Any]) -> list[Any]:
        return list(map(self._encode, keys)) if self._encode else keys

    def _optional(self, *names: str) -> Any:
        return next(filter(None, (getattr(self._store, name, None) for name in names)), None)

    def _method(self, *names: str) -> Any:
        if method := self._optional(*names):
            return method
        raise TypeError(f"the store has no method {' or '.join(names)}")


def _parts_of(keys: Iterable[Any] | AsyncIterable[Any]) -> Callable[[], Any]:
    """Return a function that gives the next keys, or an awaitable of them."""
    if isinstance(keys, Iterable):
        iterator = iter(keys)
        return lambda: list(islice(iterator, _BACKFILL_KEYS))
    parts = gather_parts(keys)
    return lambda: anext(parts, [])
