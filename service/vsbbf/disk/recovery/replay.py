"""Recovers the filters of a data directory into memory.

A recovery promises that a filter which is served has every key that was acknowledged, and it
changes nothing on disk. So a start that is refused can be repeated with other flags.

It reads the log twice. The first pass (scan.py) starts from the manifest and holds no bits. It
finds the final names, each filter's latest base, the most memory that the replay will need, and any
damage to the log or to a snapshot's header. Damage, or too small a budget, ends the start here.
A snapshot's bits are checked only as they load.

The second pass replays the log. It loads each filter when it reaches that filter's base, and
applies the records with higher numbers. Those records hold decisions and not requests, so the
result does not depend on today's budget or clock. A snapshot may already have some of their bits,
and setting them again does no harm. An exact filter's records go into its write buffer. Its runs
are read last, when it is known how much of the budget is left for its bits and indexes.

With --skip-damaged, a filter that may have lost anything is set aside and answers only errors.
Afterwards repairs.py cuts off a torn end and deletes what is not needed.
"""

from collections import deque

from vsbbf.disk.directory import cause_of
from vsbbf.disk.exact.building import ExactBuilder
from vsbbf.disk.exact.run_files import RunFiles
from vsbbf.disk.exact.run_index import RunIndex
from vsbbf.disk.exact.runs import Run, RunDamagedError
from vsbbf.disk.exact.storage import ExactStorage
from vsbbf.disk.format.exact_state import RunInfo
from vsbbf.disk.format.payloads import MALFORMED, decode_change
from vsbbf.disk.format.records import FIRST_CHANGE
from vsbbf.disk.recovery.scan import DirectoryScan
from vsbbf.disk.snapshots import check_snapshot, read_snapshot
from vsbbf.errors import Error, InvalidFileError
from vsbbf.filter.apply_change import apply
from vsbbf.filter.core import Core
from vsbbf.filter.format.header import decode_header
from vsbbf.filter.format.stream import add_layers
from vsbbf.memory.budget import Budget
from vsbbf.scheduling.clock import Clock
from vsbbf.scheduling.steps import Steps, finish
from vsbbf.units import format_size


class Recovery:
    """Runs the scan and the replay, and holds the filters that result."""

    def __init__(
        self, scan: DirectoryScan, budget: Budget, clock: Clock, skip_damaged: bool
    ) -> None:
        self.cores: dict[int, Core] = {}
        self.exact: dict[int, ExactBuilder] = {}
        self.exact_storage = ExactStorage(scan.directory, budget, clock)
        self.last_record_numbers: dict[int, int] = {}
        """For each filter that has records after its base, this has the number of the last."""
        self._scan = scan
        self._budget = budget
        self._clock = clock
        self._skip_damaged = skip_damaged

    def run(self) -> Steps[None]:
        """Scan the directory and load its filters, without changing anything on disk."""
        yield from self._scan.run()
        self._refuse_damage()
        budget_bytes, needed_bytes = self._budget.total_bytes, self._scan.needed_bytes
        if needed_bytes > budget_bytes:
            raise Error(
                f"the filters in {self._scan.directory.path} need {format_size(needed_bytes)} "
                f"and the budget is {format_size(budget_bytes)}. Nothing was changed. Start with "
                f"--memory {needed_bytes} or more, and shrink or drop filters"
            )
        # A shrink in place can keep a few pages more than the scan allows for.
        with self._budget.overdrawn():
            yield from self._replay()
        for filter_id, builder in list(self.exact.items()):
            state = self._scan.catalogue.bases[filter_id].exact
            assert state
            try:
                yield from builder.load(state.runs)
            except (OSError, RunDamagedError) as error:
                self._set_aside(filter_id, _describe_run_error(error))

    def _replay(self) -> Steps[None]:
        bases = self._scan.catalogue.bases
        # A filter is loaded only when the log gets to its base. Before that its memory may have
        # belonged to another.
        waiting = deque(self._scan.intact_ids())
        for segment, offset, record in self._scan.records():
            kind, number, filter_id, payload = record
            while waiting and bases[waiting[0]].number < number:
                yield from self._load(waiting.popleft())
            core, exact = self.cores.get(filter_id), self.exact.get(filter_id)
            # A record that waited out a full disk lies after some with higher numbers.
            if (core or exact) and kind >= FIRST_CHANGE and number > bases[filter_id].number:
                self.last_record_numbers[filter_id] = max(
                    number, self.last_record_numbers.get(filter_id, 0)
                )
                try:
                    if core:
                        yield from apply(core, decode_change(kind, payload))
                    elif exact:
                        exact.replay(record)
                except MALFORMED as error:
                    self._set_aside(filter_id, self._scan.malformed(segment, offset, error))
            yield
        for filter_id in waiting:
            yield from self._load(filter_id)

    def _load(self, filter_id: int) -> Steps[None]:
        base, path = self._scan.catalogue.bases[filter_id], self._scan.snapshot_path(filter_id)
        if state := base.exact:
            self.exact[filter_id] = ExactBuilder(
                self.exact_storage, filter_id, base.number, state.header, state.is_implicit
            )
            return
        if base.header is not None:
            header = decode_header(base.header)
            core = self.cores[filter_id] = Core(header.plan, self._budget, self._clock)
            add_layers(core, header, None)
            for layer in core.layers:
                yield from layer.clear()
            return
        try:
            core = yield from read_snapshot(path, base.checksum, self._budget, self._clock)
        except (OSError, InvalidFileError) as error:
            self._set_aside(filter_id, f"{path}: {cause_of(error)}")
        else:
            self.cores[filter_id] = core

    def _set_aside(self, filter_id: int, cause: str) -> None:
        self._scan.set_aside(filter_id, cause)
        self._refuse_damage()
        if core := self.cores.pop(filter_id, None):
            finish(core.release())
        if builder := self.exact.pop(filter_id, None):
            finish(builder.filter.release_memory())

    def _refuse_damage(self) -> None:
        if self._scan.damage and not self._skip_damaged:
            raise Error(
                f"the data is damaged: {self._scan.damage[0]}. `vsbbf verify` lists the filters "
                "that this affects, and can salvage them. Restore a backup, or start without them "
                "with --skip-damaged"
            )


def verify(scan: DirectoryScan) -> None:
    """Check every byte that a start would read, without a budget and without a change."""
    finish(scan.run(ignored_ids=scan.directory.served_ids()))
    for filter_id in scan.intact_ids():
        base, path = scan.catalogue.bases[filter_id], scan.snapshot_path(filter_id)
        try:
            if base.exact:
                _check_runs(scan, filter_id, base.exact.runs)
            elif base.header is None:
                check_snapshot(path, base.checksum)
        except (OSError, InvalidFileError) as error:
            scan.set_aside(filter_id, f"{path}: {cause_of(error)}")


def _check_runs(scan: DirectoryScan, filter_id: int, runs: tuple[RunInfo, ...]) -> None:
    try:
        for info in runs:
            path = scan.directory.run_path(filter_id, info.number)
            deque(Run(RunFiles(), path, info, RunIndex(0, 0)).scan(), maxlen=0)
    except (OSError, RunDamagedError) as error:
        scan.set_aside(filter_id, _describe_run_error(error))


def _describe_run_error(error: OSError | RunDamagedError) -> str:
    if isinstance(error, OSError):
        return f"{error.filename or 'a run'}: {cause_of(error)}"
    return str(error)
