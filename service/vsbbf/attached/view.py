"""Maps one published layout of a filter, and answers queries from it while it holds."""

from array import array
from base64 import b64decode
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import unquote_to_bytes

from vsbbf import kernel
from vsbbf.kernel.buffers import DIGEST_BYTES, Bytes
from vsbbf.kernel.layer_table import POINT_BITS
from vsbbf.memory.file_mapping import map_read_only
from vsbbf.share.layout import EXACT_VERSION, LEASE_WORD, MAGIC, SLOT_WORDS, VERSION

_STEP_DIGEST_BYTES = (512 if kernel.NAME == "c" else 32) * DIGEST_BYTES
"""The layout is checked after this many keys, which bounds how many holes a late reader fills.

In a hole, C stops at a key's first probe, and numpy makes all of them.
"""


class _MappedLayer(kernel.LayerStruct):
    """Holds one layer's bits and its table."""

    __slots__ = ("bits", "table")

    def __init__(self, table: str, bits: memoryview) -> None:
        self.table, self.bits = array("Q", b64decode(table)), bits
        self.table.extend([0] * POINT_BITS)  # Only a writer counts the set bits.
        self.bind(self.table, bits)


class SharedView(kernel.ViewStruct):
    """Stands for one layout. A view that has none is never current."""

    doubt: str | None = None
    doubt_if_complete: str | None = None
    prefix = b""
    store_id: str | None = None
    files: Mapping[str, memoryview] = {}
    _mapped_layers: tuple[_MappedLayer, ...] = ()

    @classmethod
    def open(
        cls,
        directory: Path,
        layout: Mapping[str, Any],
        asked_at_microseconds: int,
        mapped: Mapping[str, memoryview],
    ) -> "SharedView":
        """Map a layout's files, apart from those that are `mapped` already.

        The server read its clock after `asked_at_microseconds` of ours. Taking the two for the same
        moment can only end a lease early, and works if a container has a clock of its own.
        """
        if layout["version"] not in (VERSION, EXACT_VERSION):
            raise ValueError("the server shares its filters in a newer form: upgrade vsbbf")
        control, slot_word = layout["control_file"], layout["slot_word"]
        sizes = {control: 8 * (slot_word + SLOT_WORDS)}
        sizes |= {layer["file"]: layer["size_bytes"] for layer in layout["layers"]}
        view = cls()
        view.files = {
            name: mapped[name]
            if len(mapped.get(name, b"")) >= size
            else map_read_only(directory / Path(name).name, size)
            for name, size in sizes.items()
        }
        if view.files[control][: len(MAGIC)] != MAGIC:
            raise ValueError("the server has stopped sharing its filters")
        layers = tuple(
            _MappedLayer(layer["table"], view.files[layer["file"]]) for layer in layout["layers"]
        )
        offset = layout["clock_microseconds"] - asked_at_microseconds
        view.bind(layers, view.files[control], LEASE_WORD, slot_word, layout["sequence"], offset)
        view._mapped_layers = layers
        view.doubt, view.doubt_if_complete = layout["doubt"], layout["doubt_if_complete"]
        view.prefix, view.store_id = unquote_to_bytes(layout["prefix"]), layout["store_id"]
        view.is_exact = layout["version"] == EXACT_VERSION
        view.answers_plain = view.doubt is None
        view.answers_if_complete = view.doubt_if_complete is None and view.store_id is None
        return view

    def query(self, parts: Iterable[Bytes]) -> bytearray | None:
        """Flag each digest that may be present, or return None if the layout no longer holds."""
        flags = bytearray()
        for part in parts:
            digests = memoryview(part)
            for start in range(0, len(digests), _STEP_DIGEST_BYTES):
                step = digests[start : start + _STEP_DIGEST_BYTES]
                present = bytearray(len(step) // DIGEST_BYTES)
                for layer in self._mapped_layers:
                    if not self.is_current():
                        return None
                    kernel.query(layer.table, layer.bits, step, present)
                flags += present
        return flags if self.is_current() else None
