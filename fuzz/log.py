"""Any log, even one whose checksums are right, recovers or is reported as damaged.

Either way it can be salvaged, into files that load.
"""

import shutil
import struct
import tempfile
from contextlib import suppress
from pathlib import Path

import orjson

from vsbbf import Filter
from vsbbf.disk.directory import Directory
from vsbbf.disk.format.catalogue import FilterBase, encode_exact, encode_names
from vsbbf.disk.format.exact_state import ExactState
from vsbbf.disk.format.manifest import Manifest
from vsbbf.disk.format.records import RecordKind, WalRecord
from vsbbf.disk.recovery.replay import Recovery
from vsbbf.disk.recovery.salvage import Salvage
from vsbbf.disk.recovery.scan import DirectoryScan
from vsbbf.errors import Error, OverBudgetError
from vsbbf.filter.format.exact_file import ExactHeader
from vsbbf.filter.sizing.plan import make_plan
from vsbbf.filter.spec import parse_spec
from vsbbf.filter.stats import describe
from vsbbf.memory.budget import Budget
from vsbbf.scheduling.steps import finish

_folder = tempfile.TemporaryDirectory()
DIRECTORY = Directory(shutil.copytree("tests/golden/data-v1", Path(_folder.name, "data")))
SEGMENT = Manifest.decode(DIRECTORY.manifest_path.read_bytes()).first_segment
LOG = DIRECTORY.segment_path(SEGMENT.serial)

_SHORT_HEAD = struct.Struct("<BBH")
"""The input is records with only a kind, a filter and a length, after one byte to corrupt."""


def seeds() -> list[bytes]:
    with LOG.open("rb") as file:
        records = [each for _, each in SEGMENT.scan(file) if isinstance(each, WalRecord)]
    short = [
        (kind, owner, data[:18] if kind == RecordKind.INSERTED else data)
        for kind, _, owner, data in records
    ]
    plan = make_plan(parse_spec(0, capacity=10, exact=True))
    base = FilterBase(99, exact=ExactState(ExactHeader(plan, plan, 0), False, ()))
    exact = [
        (RecordKind.EXACT, 99, encode_names({"exact": 99}) + encode_exact(base)),
        (RecordKind.INSERTED, 99, bytes(2) + bytes(range(32))),
        (RecordKind.REMOVED, 99, bytes(range(16))),
    ]
    return [
        b"\0\0" + b"".join(_SHORT_HEAD.pack(k, o, len(data)) + data for k, o, data in each)
        for each in (short, exact)
    ]


def check(data: bytes) -> None:
    log, at = bytearray(), 2
    while at + _SHORT_HEAD.size <= len(data):
        kind, owner, size = _SHORT_HEAD.unpack_from(data, at)
        at += _SHORT_HEAD.size + size
        record = WalRecord(kind, 1000 + at, owner, data[at - size : at])
        log += SEGMENT.encode(record, len(log)) + record.payload
    if 0 < (corrupt := int.from_bytes(data[:2])) < len(log):
        log[corrupt] ^= 1
    LOG.write_bytes(log)

    scan = DirectoryScan(DIRECTORY)
    recovery = Recovery(scan, Budget(1 << 20), lambda: 1.8e9, skip_damaged=True)
    try:
        finish(recovery.run())
    except Error:
        assert scan.needed_bytes > 1 << 20
        return
    for filter_id in scan.catalogue.ids.values():
        if core := recovery.cores.get(filter_id):
            orjson.dumps(describe(core, None))
        elif builder := recovery.exact.get(filter_id):
            orjson.dumps(builder.filter.describe("exact"))
        else:
            assert scan.catalogue.bases[filter_id].damage
    with tempfile.TemporaryDirectory() as folder, suppress(OverBudgetError):
        for salvaged in Salvage(scan, Budget(1 << 24)).write_all(Path(folder)):
            assert Filter.load(salvaged.path).stats() if salvaged.path else salvaged.losses
