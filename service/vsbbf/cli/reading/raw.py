"""Reads a file's bytes as they come, unzips them, and names any format that is not text."""

import os
import re
import select
import time
import zlib
from collections.abc import Iterator
from itertools import chain

from vsbbf.cli.reading.batches import Tally, UnreadableError

BLOCK_BYTES = 512 << 10

_FIRST_BYTES = 64 << 10
_GRACE_SECONDS = 0.02
_GZIP = b"\x1f\x8b"
_SAVE_AS = "save the sheet as CSV UTF-8, and read that with --column"
_NOT_TEXT = {
    rb"PK\x03\x04|PK\x05\x06": f"an Excel workbook (.xlsx) or a zip archive: {_SAVE_AS}",
    rb"\xd0\xcf\x11\xe0": f"an old or encrypted Excel workbook (.xls): {_SAVE_AS}",
    rb"BZh[1-9]1AY&SY": "compressed with bzip2: pipe it through bzcat",
    rb"\xfd7zXZ": "compressed with xz: pipe it through xzcat",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd: pipe it through zstdcat",
    rb"\x1f\x8b": "gzipped twice: pipe it through zcat",
    rb"(?s:.{257})ustar": "a tar archive: unpack it",
    rb"%PDF-": "a PDF: export the data as CSV",
    rb"\{\\rtf": "rich text: save it as plain text",
    rb"PAR1\x15": "a Parquet file: export the column as CSV",
    rb"SQLite format 3\0": "an SQLite database: pipe a query's output in",
    rb"\x89VSBBF": "a filter file: use `vsbbf import`",
}


def read_bytes(descriptor: int, tally: Tally) -> Iterator[bytes]:
    blocks = _blocks(descriptor, tally)
    first = next(blocks, b"")
    if first.startswith(_GZIP):
        blocks = _unzipped(chain([first], blocks))
        first = next(blocks, b"")
    for pattern, what in _NOT_TEXT.items():
        if re.match(pattern, first):
            raise UnreadableError(f"this is {what}")
    yield first
    yield from blocks


def _blocks(descriptor: int, tally: Tally) -> Iterator[bytes]:
    """Yield blocks of bytes. A pipe's are small, so whatever else is waiting joins them."""
    least_bytes, grace_seconds = _FIRST_BYTES, _GRACE_SECONDS
    while block := os.read(descriptor, BLOCK_BYTES):
        # The first block decides how the rest is read, so it is worth a short wait.
        deadline = time.monotonic() + grace_seconds
        while len(block) < least_bytes and (
            (grace_seconds and len(block) < 4 and b"\n" not in block)
            or _has_data(descriptor, max(deadline - time.monotonic(), 0))
        ):
            if not (more := os.read(descriptor, BLOCK_BYTES - len(block))):
                tally.read_bytes += len(block)
                yield block
                return
            block += more
        least_bytes, grace_seconds = BLOCK_BYTES, 0
        tally.read_bytes += len(block)
        yield block


def _has_data(descriptor: int, wait_seconds: float) -> bool:
    try:
        return bool(select.select([descriptor], [], [], wait_seconds)[0])
    except OSError:  # Windows can wait only for sockets, so there each block goes on as it comes.
        return False


def _unzipped(blocks: Iterator[bytes]) -> Iterator[bytes]:
    member = zlib.decompressobj(16 + zlib.MAX_WBITS)
    try:
        for block in blocks:
            while block := block.lstrip(b"\0") if member.eof else block:
                if member.eof:
                    member = zlib.decompressobj(16 + zlib.MAX_WBITS)
                if data := member.decompress(block, BLOCK_BYTES):
                    yield data
                block = member.unused_data if member.eof else member.unconsumed_tail
        if rest := member.flush():
            yield rest
    except zlib.error as error:
        raise UnreadableError(f"the gzip data is damaged ({error})") from None
    if not member.eof:
        raise UnreadableError("the gzip data is cut short: get the whole file")
