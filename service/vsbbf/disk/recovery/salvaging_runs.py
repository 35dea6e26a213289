"""Gets what is left of an exact filter's runs and records into an exact filter's file.

It errs toward "present", as salvage.py does. The digests of a damaged block or record count as
added, and a damaged removal is not made.
"""

import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from vsbbf.disk.directory import Directory
from vsbbf.disk.exact.merging import Stream, merge_streams, sort_table
from vsbbf.disk.exact.runs import READ_BLOCKS
from vsbbf.disk.exact.write_buffer import WriteBuffer
from vsbbf.disk.format.exact_state import ExactState, RunInfo
from vsbbf.disk.format.payloads import MALFORMED, decode_key_change
from vsbbf.disk.format.records import WalRecord
from vsbbf.disk.format.run_blocks import (
    Entries,
    as_blocks,
    decode_blocks,
    find_damaged,
    implied_salts,
)
from vsbbf.filter.format.exact_file import ExactHeader, encode_file
from vsbbf.filter.sizing.plan import make_plan
from vsbbf.filter.spec import parse_spec
from vsbbf.kernel.buffers import DIGEST_BYTES, Words
from vsbbf.kernel.exact_layout import ADDED, RUN_BLOCK_BYTES, RUN_BLOCK_ENTRIES
from vsbbf.memory.budget import Budget

_SALT_SAMPLE = 8
"""Of each piece that is read from a run, this many blocks vote on its salt."""


class RunSalvage:
    """Collects the remains of one filter. Only what is damaged or logged is held in memory."""

    def __init__(
        self,
        directory: Directory,
        filter_id: int,
        state: ExactState | None,
        records: Iterable[tuple[WalRecord, bool]],
        run_numbers: Iterable[int],
        has_gap: bool,
    ) -> None:
        """Read the runs once. `has_gap` says that a later state may have been lost."""
        self.losses: list[str] = []
        self.remarks: list[str] = []
        self._state = state
        self._runs: list[tuple[Path, RunInfo, WriteBuffer]] = []
        self._logged = WriteBuffer(Budget(sys.maxsize))
        self._unlisted: set[Path] = set()
        listed = {info.number: info for info in state.runs} if state else {}
        for number, info in listed.items():
            self._check_run(directory.run_path(filter_id, number), info)
        for number in run_numbers if has_gap or not state else ():
            path = directory.run_path(filter_id, number)
            if number not in listed and (guessed := _guess_info(path, number)):
                self._check_run(path, guessed)
                self._unlisted.add(path)
                self.remarks.append("removed keys may be back")
        if not state:
            self.remarks.append("its spec is lost, so this is a new exact filter")
        for record, is_intact in records:
            self._apply(record, is_intact)

    def count_keys(self) -> int:
        return sum(entries.size for entries in self._stream())

    def chunks(self, keys: int) -> Iterator[bytes]:
        """Yield the file, whose header needs the result of `count_keys`."""
        if self._state:
            header = self._state.header._replace(keys=keys)
        else:
            plan = make_plan(parse_spec(0, capacity=max(keys, 1), exact=True))
            header = ExactHeader(plan, plan, keys)
        return encode_file(header, (entries.digests.tobytes() for entries in self._stream()))

    def _check_run(self, path: Path, info: RunInfo) -> None:
        damaged, intact_blocks = WriteBuffer(Budget(sys.maxsize)), 0
        for number, blocks in _read_blocks(path, info.blocks):
            is_damaged = find_damaged(blocks, info.salt, number)
            damaged.put(decode_blocks(blocks[is_damaged]).digests.tobytes(), ADDED)
            intact_blocks += len(blocks) - int(is_damaged.sum())
        self._runs.append((path, info, damaged))
        if lost := min((info.blocks - intact_blocks) * RUN_BLOCK_ENTRIES, info.entries):
            self.losses.append(f"up to {lost:,} keys in damaged or missing parts of {path.name}")
            if info.removals:
                self.remarks.append("removed keys may be back")

    def _apply(self, record: WalRecord, is_intact: bool) -> None:
        try:
            digests, state = decode_key_change(record.kind, record.payload)
        except MALFORMED:
            self.losses.append("whatever a record that makes no sense held")
            return
        if is_intact or state == ADDED:
            self._logged.put(digests, state)
        if not is_intact and state == ADDED:
            self.losses.append(f"some of the {len(digests) // DIGEST_BYTES:,} keys of a record")
        elif not is_intact:
            self.remarks.append("removed keys may be back")

    def _stream(self) -> Stream:
        listed: list[Stream] = []
        unlisted: list[Stream] = []
        for path, info, damaged in self._runs:
            streams = [sort_table(damaged.table()), _intact_entries(path, info)]
            if path in self._unlisted:  # Its age is not known, so all that it has added counts.
                unlisted += (map(Entries.without_removals, each) for each in streams)
            else:
                listed += streams
        logged = sort_table(self._logged.table())
        return merge_streams([*listed, logged, *unlisted], keep_removals=False)


def _guess_info(path: Path, number: int) -> RunInfo | None:
    """Describe a run that no record lists. Its salt is the one that most of its blocks imply."""
    salts, entries = Counter[int](), 0
    for first_number, blocks in _read_blocks(path):
        if len(blocks):
            salts.update(implied_salts(blocks, first_number)[:_SALT_SAMPLE].tolist())
            in_last = len(np.unique(decode_blocks(blocks[-1:]).digests, axis=0))
            entries = (first_number + len(blocks) - 1) * RUN_BLOCK_ENTRIES + in_last
    if not salts:
        return None
    [(salt, blocks_agreeing)] = salts.most_common(1)
    # A block cannot vouch for itself. With a salt that none implies, all count as damaged.
    return RunInfo(number, salt if blocks_agreeing > 1 else salt ^ 1, entries, 0)


def _intact_entries(path: Path, info: RunInfo) -> Stream:
    for number, blocks in _read_blocks(path, info.blocks):
        is_intact = ~find_damaged(blocks, info.salt, number)
        places = np.flatnonzero(is_intact.repeat(RUN_BLOCK_ENTRIES))
        left = info.entries - number * RUN_BLOCK_ENTRIES
        yield decode_blocks(blocks).take(places[places < left])


def _read_blocks(path: Path, most_blocks: int = sys.maxsize) -> Iterator[tuple[int, Words]]:
    """Yield what can be read of a file, each part with the number of its first block."""
    size_blocks = path.stat().st_size // RUN_BLOCK_BYTES if path.exists() else 0
    for number in range(0, end := min(size_blocks, most_blocks), READ_BLOCKS):
        try:
            with path.open("rb") as file:
                file.seek(number * RUN_BLOCK_BYTES)
                data = file.read(min(READ_BLOCKS, end - number) * RUN_BLOCK_BYTES)
        except OSError:  # An unreadable part counts as missing.
            continue
        yield number, as_blocks(data)
