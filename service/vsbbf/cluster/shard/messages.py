"""Defines the heads of what is sent to a shard and of what its log stores."""

import struct
from typing import NamedTuple

from vsbbf.kernel.buffers import Bytes

TARGET = struct.Struct("<QQQd")
FORMAT_1_TARGET = struct.Struct("<QQQ")
SPAN = struct.Struct("<BBQQ")


class FilterTarget(NamedTuple):
    """Says which filter a request is for, as the catalogue was when its sender looked."""

    filter_id: int
    incarnation: int
    revision: int
    time: float = 0
    """This is the catalogue's time. An idle shard's log has none by which keys could expire."""

    def encode(self) -> bytes:
        return TARGET.pack(*self)

    @classmethod
    def decode(cls, data: Bytes) -> "FilterTarget":
        return cls(*TARGET.unpack_from(data))


class Span(NamedTuple):
    """Names a run of bytes in one layer, counted through its blocks as the filter file has them."""

    slot: int
    layer: int
    start: int
    stop: int

    def encode(self) -> bytes:
        return SPAN.pack(*self)

    @classmethod
    def decode(cls, data: Bytes) -> "Span":
        return cls(*SPAN.unpack_from(data))
