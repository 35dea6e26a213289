"""Holds what the blocking and the asyncio attached filter share.

A query is answered from the view if that is current. Otherwise the layout is fetched again, and if
that does not help, the query goes to the server. So nothing here decides that a key is absent
without the checks that share/publisher.py describes, and every failure is the SDK's own.
"""

import logging
import os
import time
from collections.abc import Iterator, Sequence
from itertools import compress, islice
from pathlib import Path
from typing import Any

import numpy as np

from vsbbf import kernel
from vsbbf.attached.view import SharedView
from vsbbf.errors import InvalidKeyError, NotSharedError
from vsbbf.in_process.columns import digest_batch
from vsbbf.kernel.keys import digest_list
from vsbbf.store.results import QueryOptions
from vsbbf_client import Error, FilterNotFoundError, UnavailableError
from vsbbf_client._columns import Column
from vsbbf_client._endpoint import Flow
from vsbbf_client._flows import Answers, FilterFlows, query_operation
from vsbbf_client._keys import CHUNK_KEYS, check_batch, key_bytes

RETRY_SECONDS = 0.25
"""While a filter cannot be mapped, that is tried this often, and queries go to the server."""
_SOON_SECONDS = 0.01
"""A layout that is out of date as it arrives, as at a rotation, is fetched again after this."""

_logger = logging.getLogger("vsbbf")


class Attachment(kernel.AttachedStruct):
    """Adds shared memory to one of the SDK's filters, which must be the other base class."""

    _client: Any
    _flows: FilterFlows
    _view: SharedView

    def __init__(self, remote_filter: Any, directory: str | os.PathLike[str]) -> None:
        super().__init__(remote_filter._client, remote_filter.name)  # type: ignore[call-arg]
        self._directory = Path(directory).absolute()
        self._view = SharedView()
        self._next_try = 0.0
        self._has_warned = False

    @property
    def is_shared(self) -> bool:
        """Return whether a query would be answered from shared memory just now."""
        return self._view.is_current()

    @property
    def doubt(self) -> str | None:
        """Return why the last query reported keys present unchecked, or None."""
        return None if self._was_answered_plainly else self._flows.doubt

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._client.filter(self._flows.name), self._directory)

    def __repr__(self) -> str:
        return f"<vsbbf.{type(self).__name__} {self._flows.name!r} in {str(self._directory)!r}>"

    # Keeping the view current.

    def _should_map(self) -> bool:
        return not self._view.is_current() and time.monotonic() >= self._next_try

    def _map(self) -> Flow[None]:
        """Fetch the layout and map it. Raise `NotSharedError` if the set-up does not allow that."""
        # Meanwhile, other threads and tasks ask the server.
        self._next_try = time.monotonic() + RETRY_SECONDS
        mapped, self._view = self._view.files, SharedView()
        missing_layout_id = None
        for _ in range(3):
            asked_at = time.monotonic_ns() // 1000
            layout = yield from self._fetch_layout()
            layout_id = layout["control_file"], layout["sequence"]
            try:
                self._view = SharedView.open(self._directory, layout, asked_at, mapped)
            except FileNotFoundError:
                if layout_id == missing_layout_id:
                    raise self._refusal(
                        "the server's files are not there: pass the directory that this server "
                        "has as --share-dir, and mount it in both containers"
                    ) from None
                missing_layout_id = layout_id
                continue  # The filter may have changed since the server answered.
            except PermissionError:
                raise self._refusal(
                    "this user may not read the server's files: run as the server's user, or "
                    "start it with --share-mode 640 or 644"
                ) from None
            except (OSError, ValueError) as error:
                raise self._refusal(str(error)) from None
            self._next_try = 0 if self._view.is_current() else time.monotonic() + _SOON_SECONDS
            self._has_warned = False
            self._flows.note_answer(self._view.doubt, self._view.store_id, if_complete=True)
            return

    def _map_or_warn(self) -> Flow[None]:
        try:
            yield from self._map()
        except NotSharedError as error:
            if not self._has_warned:
                _logger.warning("queries go to the server: %s", error)
            self._has_warned = True

    def _fetch_layout(self) -> Flow[dict[str, Any]]:
        try:
            return (yield from self._flows.layout())
        except (FilterNotFoundError, UnavailableError):
            raise
        except Error as error:
            if error.code == "not_found":
                raise self._refusal("the server is too old to share filters: upgrade it") from None
            if error.code == NotSharedError.code:
                raise self._refusal(str(error)) from None
            raise

    def _refusal(self, cause: str) -> NotSharedError:
        return NotSharedError(f"cannot attach {self._flows.name!r} in {self._directory}: {cause}")

    # Answering. Where one of these returns None, it leaves the answer to the server.

    def _peek_followed(self, key: bytes, store_id: str, fresh: bool | None) -> bool | None:
        """Do as `_peek` does, if the filter follows this very store. A guard calls both."""
        view = self._view
        return self._ask(view, key, fresh, True) if view.store_id == store_id else None

    def _ask(
        self, view: SharedView, key: object, fresh: bool | None, if_complete: bool
    ) -> bool | None:
        self._was_answered_plainly = False
        if (present := view.query_key(key)) is None:
            if (flags := view.query([digest_list([key_bytes(key)])])) is None:
                return None
            present = flags[0] == 1
        is_strict = if_complete or (fresh and view.store_id is not None)
        doubt = view.doubt_if_complete if is_strict else view.doubt
        if view.is_exact and present and not doubt:
            return None
        if view.store_id is not None and not (present or doubt):
            if if_complete and not key_bytes(key).startswith(view.prefix):
                present = True
            elif QueryOptions(fresh, if_complete).needs_fence:
                return None
        self._flows.note_answer(doubt, view.store_id, if_complete)
        return present or doubt is not None

    def _answer_many(
        self, keys: Any, fresh: bool | None, if_complete: bool, into: Answers
    ) -> Flow[None]:
        """Add the answers for a part of a batch, and ask the server no more than is needed."""
        if self._should_map():
            yield from self._map_or_warn()
        view, operation = self._view, query_operation(fresh, if_complete)
        if (flags := self._ask_many(view, keys, fresh, if_complete)) is None:
            yield from self._flows.batch(operation, keys, into)
            return
        doubt = view.doubt_if_complete if if_complete else view.doubt
        if doubt or not into.flags:
            self._flows.note_answer(doubt, view.store_id, if_complete)
        if doubt:
            flags = bytearray([1]) * len(flags)
        elif view.is_exact and 1 in flags:
            confirmed = Answers(as_array=True)
            try:
                yield from self._flows.batch(operation, list(compress(keys, flags)), confirmed)
            except Error as error:
                error.keys_done = len(into.flags)
                raise
            asked = np.frombuffer(flags, np.bool_)
            asked[asked.copy()] = confirmed.result()
        into.flags += flags

    def _ask_many(
        self, view: SharedView, keys: Any, fresh: bool | None, if_complete: bool
    ) -> bytearray | None:
        self._was_answered_plainly = False
        needs_fence = view.store_id is not None and QueryOptions(fresh, if_complete).needs_fence
        if needs_fence or not view.is_current():
            return None
        try:
            flags = view.query(digest_batch(keys.values if isinstance(keys, Column) else keys))
        except InvalidKeyError:  # The SDK raises its own.
            return None
        if flags is not None and if_complete and view.prefix:
            for position, key in enumerate(keys):
                flags[position] |= not key_bytes(key).startswith(view.prefix)
        return flags


def rereadable_parts(keys: Any) -> Iterator[Any]:
    """Yield a batch in parts that can be read again, should the server have to be asked."""
    if isinstance(keys := check_batch(keys), Sequence | Column):
        yield keys
        return
    iterator = iter(keys)
    yield list(islice(iterator, CHUNK_KEYS))
    yield from iter(lambda: list(islice(iterator, CHUNK_KEYS)), [])
