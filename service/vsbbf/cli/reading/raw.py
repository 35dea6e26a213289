"""Reads a file's bytes as they come, tells what kind of file it is, and decompresses it."""

import bz2
import lzma
import os
import re
import select
import sys
import time
import zlib
from collections.abc import Callable, Iterator
from enum import StrEnum
from typing import Protocol

from vsbbf.cli.reading.batches import UnreadableError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

BLOCK_BYTES = 512 << 10
DECOMPRESSION_ERRORS = (zlib.error, lzma.LZMAError, zstd.ZstdError, OSError)
"""The last of these is what `bz2` raises."""

_FIRST_BYTES = 64 << 10
_GRACE_SECONDS = 0.02
_MAX_WINDOW_LOG2 = 31
"""A decompressor may take 2 GiB if the file asks for that, as one from `zstd --long=31` does."""


class Container(StrEnum):
    """These are the kinds of file that can be read, apart from text."""

    gzip = "gzip"
    bzip2 = "bzip2"
    xz = "xz"
    zstd = "zstd"
    zip = "zip"
    tar = "tar"
    parquet = "Parquet"


_SIGNATURES = {
    rb"\x1f\x8b": Container.gzip,
    rb"BZh[1-9](?:1AY&SY|\x17rE8P\x90)": Container.bzip2,
    rb"\xfd7zXZ": Container.xz,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": Container.zstd,
    rb"PK\x03\x04|PK\x05\x06": Container.zip,
    rb"(?s:.{257})ustar(?:\0|  \0)": Container.tar,
    rb"PAR1\x15": Container.parquet,
}
_UNREADABLE = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook (.xls): save it as .xlsx or CSV",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive: unpack it",
    rb"\x04\x22\x4d\x18": "compressed with LZ4: pipe it through lz4cat",
    rb"%PDF-": "a PDF: export the data as CSV",
    rb"\{\\rtf": "rich text: save it as plain text",
    rb"ARROW1\0|Obj\x01": "an Arrow or Avro file: convert it to Parquet or CSV",
    rb"SQLite format 3\0": "an SQLite database: pipe a query's output in",
    rb"\x89VSBBF": "a filter file: name it with --file, or use `vsbbf import` or `vsbbf merge`",
}


class _Decompressor(Protocol):
    """This is the interface that the modules for bzip2, xz and zstd have in common."""

    @property
    def eof(self) -> bool: ...
    @property
    def unused_data(self) -> bytes: ...
    def decompress(self, data: bytes, max_length: int) -> bytes: ...


class _GzipDecompressor:
    """Gives zlib that interface, by keeping the input that it has not yet used."""

    def __init__(self) -> None:
        self._stream = zlib.decompressobj(16 + zlib.MAX_WBITS)
        self.eof, self.unused_data = False, b""

    def decompress(self, data: bytes, max_length: int) -> bytes:
        output = self._stream.decompress(self._stream.unconsumed_tail + data, max_length)
        self.eof, self.unused_data = self._stream.eof, self._stream.unused_data
        return output


DECOMPRESSORS: dict[Container, Callable[[], _Decompressor]] = {
    Container.gzip: _GzipDecompressor,
    Container.bzip2: bz2.BZ2Decompressor,
    Container.xz: lambda: lzma.LZMADecompressor(memlimit=1 << _MAX_WINDOW_LOG2),
    Container.zstd: lambda: zstd.ZstdDecompressor(
        options={zstd.DecompressionParameter.window_log_max: _MAX_WINDOW_LOG2}
    ),
}


def identify(start: bytes) -> Container | None:
    """Return the kind of file that starts with these bytes, or None for text."""
    for signature, what in _UNREADABLE.items():
        if re.match(signature, start):
            raise UnreadableError(f"this is {what}")
    return next((kind for mark, kind in _SIGNATURES.items() if re.match(mark, start)), None)


def read_blocks(descriptor: int) -> Iterator[bytes]:
    """Yield blocks of bytes. A pipe's are small, so whatever else is waiting joins them."""
    least_bytes, grace_seconds = _FIRST_BYTES, _GRACE_SECONDS
    while block := os.read(descriptor, BLOCK_BYTES):
        # The first block decides how the rest is read, so it is worth a short wait.
        deadline = time.monotonic() + grace_seconds
        while len(block) < least_bytes and (
            (grace_seconds and len(block) < 4 and not re.search(b"[\n\0]", block))
            or _has_data(descriptor, max(deadline - time.monotonic(), 0))
        ):
            if not (more := os.read(descriptor, BLOCK_BYTES - len(block))):
                yield block
                return
            block += more
        least_bytes, grace_seconds = BLOCK_BYTES, 0
        yield block


def _has_data(descriptor: int, wait_seconds: float) -> bool:
    try:
        return bool(select.select([descriptor], [], [], wait_seconds)[0])
    except OSError:  # Windows can wait only for sockets, so there each block goes on as it comes.
        return False


def decompress(kind: Container, blocks: Iterator[bytes]) -> Iterator[bytes]:
    """Yield the content of one compressed stream, or of several that were joined.

    The standard library's file objects would take a damaged second stream for the end of the file.
    """
    stream = DECOMPRESSORS[kind]()
    for block in blocks:
        while block := block.lstrip(b"\0") if stream.eof else block:
            if stream.eof:
                stream = DECOMPRESSORS[kind]()
            try:
                while not stream.eof and (data := stream.decompress(block, BLOCK_BYTES)):
                    yield data
                    block = b""
            except DECOMPRESSION_ERRORS as error:
                raise UnreadableError(f"the {kind} data is damaged ({error})") from None
            block = stream.unused_data if stream.eof else b""
    if not stream.eof:
        raise UnreadableError(f"the {kind} data is cut short: get the whole file")
