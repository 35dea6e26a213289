"""Implements the blocking client."""

from __future__ import annotations

import os
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import BinaryIO, Self, TypeVar, Unpack

import httpx

from vsbbf_client import _endpoint, _flows
from vsbbf_client._driving import drive
from vsbbf_client._endpoint import Effect, Endpoint, Exchange, Flow, Sleep, Verify
from vsbbf_client._flows import File, FilterFlows, Spec
from vsbbf_client._keys import Key
from vsbbf_client._results import Plan, ServerStats, Stats

T = TypeVar("T")


class Client:
    """A client is a pool of connections. Threads may share it, and a forked process gets its own.

    `url` is `http://`, `https://` or `unix:///path`, or several nodes of one cluster to fail over
    among, as a list or with commas. `timeout` bounds each wait on the network, in seconds.
    `retries` is how often a failed request is sent again. `verify` is for TLS: a CA file, an
    `ssl.SSLContext`, or False.
    """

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
        self._open_pool()

    def create(self, name: str, **spec: Unpack[Spec]) -> Filter:
        """Create a filter, or open it if it exists with this spec."""
        created = self.filter(name)
        self._run(created._flows.create(spec))
        return created

    def filter(self, name: str) -> Filter:
        """Return a handle on a filter. This asks the server nothing."""
        return Filter(self, name)

    def import_filter(self, name: str, source: File) -> Filter:
        """Create or replace a filter from a path or a binary file."""
        imported = self.filter(name)
        self._run(imported._flows.import_(source, _read_chunks))
        return imported

    def list_filters(self, prefix: str = "") -> list[Stats]:
        """Return the stats of the filters whose names start with `prefix`, by name."""
        return self._run(_flows.list_filters(self._endpoint, prefix))

    def plan(self, **spec: Unpack[Spec]) -> Plan:
        """Return what `create` would build."""
        return self._run(_flows.plan(self._endpoint, spec))

    def stats(self) -> ServerStats:
        """Return the server's budget and kernel."""
        return self._run(_flows.server_stats(self._endpoint))

    def close(self) -> None:
        self._transport.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def _transport(self) -> httpx.HTTPTransport:
        # Processes that shared a connection would read each other's answers.
        if self._pool_pid != os.getpid():
            self._open_pool()
        return self._pool

    def _open_pool(self) -> None:
        self._pool = httpx.HTTPTransport(**self._endpoint.transport_options)
        self._pool_pid = os.getpid()  # This comes last, so no thread takes the parent's pool.

    def _run(self, flow: Flow[T]) -> T:
        return drive(flow, self._perform)

    def _perform(self, effect: Effect) -> object:
        if isinstance(effect, Sleep):
            time.sleep(effect.seconds)
            return None
        if not isinstance(effect, Exchange):
            return effect()
        with closing(self._transport.handle_request(effect.request)) as response:
            if effect.sink and response.is_success:
                for chunk in response.iter_bytes():
                    effect.sink(chunk)
            else:
                response.read()
        return response


class Filter:
    """This is a handle on a filter on a server, from `Client.create` or `Client.filter`.

    A key is text, bytes or an integer. A failure always raises; it never reads as "absent".
    """

    def __init__(self, client: Client, name: str) -> None:
        self._run = client._run
        self._flows = FilterFlows(client._endpoint, name)

    @property
    def name(self) -> str:
        return self._flows.name

    @property
    def over_capacity(self) -> bool:
        """Return whether the filter was over capacity at this client's last insert into it."""
        return self._flows.over_capacity

    @property
    def doubt(self) -> str | None:
        """Return why this client's last query reported keys present unchecked, or None."""
        return self._flows.doubt

    def add(self, key: Key) -> bool:
        """Insert a key. True means it was certainly new.

        After a retry, a key that the lost first try inserted comes back False.
        """
        return self.add_many([key])[0]

    def add_many(self, keys: Iterable[Key]) -> list[bool]:
        """Insert keys in chunks of bounded size, with an answer for each as from `add`."""
        return self._run(self._flows.batch("insert", keys))

    def contains(self, key: Key, *, fresh: bool | None = None, if_complete: bool = False) -> bool:
        """Return whether a key may be present. False is certain, and True is probable.

        `fresh=True` first catches up with a followed store, and `fresh=False` skips a cluster's
        read barrier. With `if_complete`, the answer is True unless the filter is marked complete,
        and for a key outside a followed filter's prefix.
        """
        return self.contains_many([key], fresh=fresh, if_complete=if_complete)[0]

    __contains__ = contains

    def contains_many(
        self, keys: Iterable[Key], *, fresh: bool | None = None, if_complete: bool = False
    ) -> list[bool]:
        """Return whether each key may be present. False is certain, and True is probable."""
        return self._run(self._flows.batch(_flows.query_operation(fresh, if_complete), keys))

    def stats(self) -> Stats:
        """Return the filter's size, load, error rate and traffic."""
        return self._run(self._flows.stats())

    def clear(self) -> Stats:
        """Forget every key."""
        return self._run(self._flows.clear())

    def drop(self) -> None:
        """Delete the filter."""
        self._run(self._flows.drop())

    def mark_complete(self, epoch: str) -> Stats:
        """Declare that the filter holds every key of a store.

        `epoch` is from the filter's stats before those keys were added.
        """
        return self._run(self._flows.mark_complete(epoch))

    def rebuild(self) -> Stats:
        """Start to rebuild a followed filter, and return without waiting for that."""
        return self._run(self._flows.rebuild())

    def expire(self, seconds: float) -> Stats:
        """Have the server drop the whole filter after this long."""
        return self._run(self._flows.expire(seconds))

    def persist(self) -> Stats:
        """Undo `expire`."""
        return self._run(self._flows.persist())

    def shrink(
        self,
        *,
        memory: int | str | None = None,
        error_rate: float | None = None,
        dry_run: bool = False,
    ) -> Stats:
        """Give memory back, down to a size or up to an error rate. `dry_run` only predicts."""
        return self._run(self._flows.shrink(memory, error_rate, dry_run))

    def merge(self, *sources: str | Filter) -> Stats:
        """Add the keys of filters that were created with the same spec."""
        return self._run(self._flows.merge([_name_of(source) for source in sources]))

    def swap(self, other: str | Filter) -> Stats:
        """Exchange names with another filter at once. This handle stays with its name."""
        return self._run(self._flows.swap(_name_of(other)))

    def export(self, target: File) -> None:
        """Write the filter's file to a binary file, or to a path: whole or not at all."""
        self._run(self._flows.export(target))

    def __repr__(self) -> str:
        return f"<vsbbf_client.Filter {self.name!r}>"


def _name_of(named: str | Filter) -> str:
    return named.name if isinstance(named, Filter) else named


def _read_chunks(file: BinaryIO) -> Iterator[bytes]:
    return iter(partial(file.read, _flows.FILE_CHUNK_BYTES), b"")
