"""Lets removals that wait for the same name run as one, so that they share a sync.

A removal is logged before it is made, and holds its name's lock meanwhile. By themselves, many
small ones would each wait for the disk in turn.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from vsbbf.kernel.buffers import DIGEST_BYTES, SLICE_DIGEST_BYTES, Bytes


class RemovalGroup:
    """Holds the keys of some removals. The first of them to get the lock removes them all."""

    def __init__(self) -> None:
        self.removed: bytearray | None = None
        self.is_open = True
        self.has_failed = False
        """After one has failed, each of the others removes only its own keys."""
        self._parts: list[Bytes] = []
        self._size_bytes = 0

    def join(self, digests: Bytes) -> slice:
        """Add keys, and return where their flags will be in `removed`."""
        start, self._size_bytes = self._size_bytes, self._size_bytes + len(digests)
        self._parts.append(digests)
        self.is_open = self._size_bytes < SLICE_DIGEST_BYTES
        return slice(start // DIGEST_BYTES, self._size_bytes // DIGEST_BYTES)

    def close(self) -> Bytes:
        """Take no more keys, and return all that there are."""
        self.is_open = False
        return self._parts[0] if len(self._parts) == 1 else b"".join(self._parts)


class WaitingRemovals:
    """Knows the latest group of each name that has a removal under way."""

    def __init__(self) -> None:
        self._groups: dict[str, RemovalGroup] = {}

    @contextmanager
    def joining(self, name: str, digests: Bytes) -> Iterator[tuple[RemovalGroup, slice]]:
        group = self._groups.get(name)
        if group is None or not group.is_open or len(digests) >= SLICE_DIGEST_BYTES:
            group = self._groups[name] = RemovalGroup()
        try:
            yield group, group.join(digests)
        except BaseException:
            group.is_open, group.has_failed = False, True
            raise
        finally:
            if self._groups.get(name) is group:
                del self._groups[name]
