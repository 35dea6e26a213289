"""Any header with a right checksum is refused, or gives a filter that keeps its keys."""

import zlib
from contextlib import suppress
from io import BytesIO
from pathlib import Path

import orjson

from vsbbf import Filter
from vsbbf.errors import FilterFullError, InvalidFileError, OverBudgetError
from vsbbf.filter.core import Core
from vsbbf.filter.format.exact_file import DigestReader
from vsbbf.filter.format.header import (
    PREAMBLE,
    decode_header,
    encode_header,
    header_of,
    header_size,
    is_exact,
)
from vsbbf.filter.format.stream import Export, add_layers, feed, read_filter
from vsbbf.filter.stats import describe
from vsbbf.kernel.keys import digest_all
from vsbbf.memory.budget import Budget
from vsbbf.scheduling.steps import finish

DIGESTS = digest_all(range(70))


def clock() -> float:
    return 1e9


def seeds() -> list[bytes]:
    grown, shrunk = Filter(capacity=10), Filter(memory=3000, hashes=2.5)
    grown.add_many(range(200))
    shrunk.shrink(memory=700)
    window = Filter(capacity=50, window={"seconds": 60, "generations": 2}, clock=clock)
    headers = [encode_header(header_of(each._core)) for each in (grown, shrunk, window)]
    return [*headers, Path("tests/golden/exact-v2.vsbbf").read_bytes()]


def use(core: Core) -> None:
    orjson.dumps(describe(core, None))
    with suppress(FilterFullError):
        finish(core.insert(DIGESTS))
        assert all(core.query(DIGESTS))
    finish(core.release())


def check(data: bytes) -> None:
    with suppress(InvalidFileError, OverBudgetError):
        finish(
            finish(feed(read_filter(None, Budget(1 << 20), clock), BytesIO(data).read)).release()
        )
    with suppress(InvalidFileError, OverBudgetError):
        checked = data[: header_size(data[: PREAMBLE.size].ljust(PREAMBLE.size)) - 4]
        sealed = checked + zlib.crc32(checked).to_bytes(4, "little")
        if is_exact(sealed.ljust(PREAMBLE.size)):
            use(Core.allocate(DigestReader(sealed).header.ordinary_plan(), Budget(1 << 20), clock))
            return
        header = decode_header(sealed)
        core = Core(header.plan, Budget(1 << 20), clock)
        add_layers(core, header, None)
        file = BytesIO(b"".join(Export(core)))
        use(finish(feed(read_filter(None, Budget(1 << 20), clock), file.read)))
