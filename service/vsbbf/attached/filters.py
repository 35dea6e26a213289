"""Defines `vsbbf.attach`, and the two kinds of filter that it returns."""

import os
import sys
from collections.abc import AsyncIterable, Iterable
from contextlib import suppress
from typing import Any, overload

from vsbbf.attached.attachment import Attachment, rereadable_parts
from vsbbf.errors import NotSharedError, quote
from vsbbf.in_process.columns import booleans
from vsbbf_client import AsyncFilter, Filter, FilterNotFoundError, UnavailableError
from vsbbf_client._flows import Answers
from vsbbf_client._keys import Key, gather_parts


class AttachedFilter(Attachment, Filter):  # type: ignore[misc]
    """This is the SDK's `Filter`, with its queries answered from shared memory."""

    _guards_may_peek = True

    def contains(self, key: Key, *, fresh: bool | None = None, if_complete: bool = False) -> bool:
        """Return whether a key may be present, as `vsbbf_client.Filter.contains` does."""
        answer = self._ask(self._view, key, fresh, if_complete)
        if answer is None and self._should_map():
            self._run(self._map_or_warn())
            answer = self._ask(self._view, key, fresh, if_complete)
        if answer is None:
            return super().contains(key, fresh=fresh, if_complete=if_complete)
        return answer

    def _query_many(self, keys: Any, fresh: bool | None, if_complete: bool, as_array: bool) -> Any:
        answers = Answers(as_array=True)
        for part in rereadable_parts(keys):
            self._run(self._answer_many(part, fresh, if_complete, answers))
        return booleans(answers.flags, as_array)


class AsyncAttachedFilter(Attachment, AsyncFilter):
    """This is the SDK's `AsyncFilter`, with its queries answered from shared memory."""

    _guards_may_peek = True
    __contains__ = AsyncFilter.__contains__

    async def contains(
        self, key: Key, *, fresh: bool | None = None, if_complete: bool = False
    ) -> bool:
        """Return whether a key may be present, as `vsbbf_client.Filter.contains` does."""
        answer = self._ask(self._view, key, fresh, if_complete)
        if answer is None and self._should_map():
            await self._run(self._map_or_warn())
            answer = self._ask(self._view, key, fresh, if_complete)
        if answer is None:
            return await super().contains(key, fresh=fresh, if_complete=if_complete)
        return answer

    async def _query_many(
        self, keys: Any, fresh: bool | None, if_complete: bool, as_array: bool
    ) -> Any:
        answers = Answers(as_array=True)
        if isinstance(keys, AsyncIterable) and not isinstance(keys, Iterable):
            async for part in gather_parts(keys):
                await self._run(self._answer_many(part, fresh, if_complete, answers))
        else:
            for part in rereadable_parts(keys):
                await self._run(self._answer_many(part, fresh, if_complete, answers))
        return booleans(answers.flags, as_array)


@overload
def attach(remote_filter: Filter, directory: str | os.PathLike[str]) -> AttachedFilter: ...
@overload
def attach(
    remote_filter: AsyncFilter, directory: str | os.PathLike[str]
) -> AsyncAttachedFilter: ...
def attach(
    remote_filter: Filter | AsyncFilter, directory: str | os.PathLike[str]
) -> AttachedFilter | AsyncAttachedFilter:
    """Return a filter that answers queries from the server's own memory, with no system call.

    Every other call goes to the server, and so does a query whenever the memory cannot be trusted.
    A key that was acknowledged to any client is present at once. For an exact filter, the server
    is also asked about each key that the bits cannot rule out.

    Args:
        remote_filter: A `Filter` or an `AsyncFilter` of `vsbbf_client`.
        directory: The server's `--share-dir`, as this process sees it.

    Raises:
        NotSharedError: The server shares nothing, or its files cannot be read in `directory`. An
            `AsyncFilter` cannot ask the server here, so its first query logs that as a warning.
            A server that is down, or a filter that does not exist yet, is no error until a query.
    """
    if not isinstance(remote_filter, Filter | AsyncFilter):
        raise TypeError(f"expected a filter of vsbbf_client, not {quote(remote_filter)}")
    if sys.platform != "linux":
        raise NotSharedError("attaching a filter needs Linux")
    if isinstance(remote_filter, AsyncFilter):
        return AsyncAttachedFilter(remote_filter, directory)
    attached = AttachedFilter(remote_filter, directory)
    with suppress(FilterNotFoundError, UnavailableError):
        attached._run(attached._map())
    return attached
