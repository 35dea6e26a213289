"""A filter is stopped at each line of each operation, and used there or afterwards."""

import io
import os
import random
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import pytest

from tests.support.faults import SOURCE, before, leaves_garbage
from tests.support.measures import Clock
from vsbbf import Filter

KEYS, OTHERS, NEW = list(range(60)), list(range(100, 400)), list(range(1000, 1200))
# These only compute, so stopping in them is the same as stopping at the line that called them.
PURE = ("arguments", "budget", "buffers", "folding", "header", "maths", "plan", "shape", "spec")
PURE += ("shrink", "stats", "units", "errors")

OPERATIONS = {
    "add_many": lambda trial: trial.subject.add_many(NEW),
    "add": lambda trial: trial.subject.add("x"),
    "contains_many": lambda trial: trial.subject.contains_many(KEYS),
    "shrink": lambda trial: trial.subject.shrink(memory=700),
    "merge": lambda trial: trial.subject.merge(trial.other),
    "swap": lambda trial: trial.subject.swap(trial.other),
    "clear": lambda trial: trial.subject.clear(),
    "save": lambda trial: trial.subject.save(io.BytesIO()),
    "copy": lambda trial: trial.subject.copy(),
}
each_operation = pytest.mark.parametrize("operation", OPERATIONS)


class Trial:
    """Two grown filters with a window. The next insert has to reuse an expired generation."""

    files = None

    def __init__(self):
        self.clock = Clock(999_960.0)
        if Trial.files is None:
            Trial.files = [self._build(keys) for keys in (KEYS, KEYS + OTHERS)]
        self.clock.now = 999_960.0 + 120
        self.subject, self.other = (Filter.from_bytes(f, clock=self.clock) for f in Trial.files)

    def _build(self, keys):
        self.clock.now = 999_960.0
        built = Filter(capacity=20, error_rate=1e-5, window=60, generations=1, clock=self.clock)
        built.add_many(range(-100, 0))
        self.clock.now += 60
        built.add_many(keys)
        return built.to_bytes()

    def check(self, keys):
        """The filter has these keys, in memory and in a file that loads."""
        loaded = Filter.from_bytes(self.subject.to_bytes(), clock=self.clock)
        for each in (self.subject, loaded):
            assert all(each.contains_many(keys))
            assert all(key in each for key in keys)
        assert self.subject.stats().fill < 1


@contextmanager
def at_lines(act):
    """Call `act` with each line of the package that is about to run."""

    def on_line(frame, event, _):
        if event == "line":
            act((frame.f_code.co_filename, frame.f_lineno))
        return on_line

    def on_call(frame, *_):
        path = frame.f_code.co_filename
        return on_line if path.startswith(SOURCE) and Path(path).stem not in PURE else None

    sys.settrace(on_call)
    try:
        yield
    finally:
        sys.settrace(None)


@cache
def lines_of(operation):
    trial, lines = Trial(), []
    with at_lines(lines.append):
        OPERATIONS[operation](trial)
    return lines


def moments(operation, soak):
    """Number the lines that are run.

    Unless soaking, only a line's last run counts, and only under the first operation to reach it.
    """
    lines = lines_of(operation)
    covered = {line for other in before(operation, OPERATIONS) for line in lines_of(other)}
    last_runs = {line: n for n, line in enumerate(lines)}
    own = [
        n for line, n in last_runs.items() if line not in covered or line[0].endswith("/state.py")
    ]
    assert len(own) > 10
    return range(len(lines)) if soak else sorted(own)


def run_stopping_at(moment, operation, trial, act):
    counter, acted = iter(range(10**9)), []
    try:
        with at_lines(lambda line: next(counter) == moment and (acted.append(line), act())):
            OPERATIONS[operation](trial)
    finally:
        assert acted


def interrupt():
    raise KeyboardInterrupt


def in_another_thread(work):
    """A lock that a thread has left held would still let that thread in."""
    results = []
    thread = threading.Thread(target=lambda: results.append(work()), daemon=True)
    thread.start()
    thread.join(60)
    assert results, "the filter is still locked"


@pytest.fixture
def worker():
    """A raise from a trace function can leave its thread with a stale current exception."""
    with ThreadPoolExecutor(1) as pool:
        yield pool


@leaves_garbage
@pytest.mark.soak
@each_operation
def test_an_interrupt_at_any_line_leaves_a_usable_filter_with_all_its_keys(operation, soak, worker):
    untouched, finished = Trial(), Trial()
    OPERATIONS[operation](finished)
    for moment in moments(operation, soak):
        trial = Trial()
        stopped = worker.submit(run_stopping_at, moment, operation, trial, interrupt)
        assert isinstance(stopped.exception(60), KeyboardInterrupt)
        if operation in ("shrink", "clear", "swap"):  # These happen whole or not at all.
            assert trial.subject.to_bytes() in {t.subject.to_bytes() for t in (untouched, finished)}
        in_another_thread(lambda trial=trial: [trial.subject.add("late"), trial.other.add("late")])
        trial.check(["late"] if operation == "clear" else [*KEYS, "late"])


@pytest.mark.soak
@each_operation
def test_a_signal_handler_can_query_add_and_save_at_any_line(operation, soak):
    kept = [] if operation == "clear" else KEYS
    for moment in moments(operation, soak):
        trial = Trial()

        def handler(trial=trial):
            assert trial.subject.add_many(["signal", "signal"]) == [True, False]
            assert not trial.subject.add("signal")
            trial.check([*kept, "signal"])

        run_stopping_at(moment, operation, trial, handler)
        trial.check(kept)
        if operation != "clear":
            assert "signal" in trial.subject or (operation == "swap" and "signal" in trial.other)


def test_a_handler_is_told_that_it_cannot_make_other_changes_in_mid_change():
    refusals = []

    class Signalled(io.BytesIO):
        def write(self, data):
            changes = (subject.clear, lambda: other.swap(subject), lambda: subject.add("b"))
            for change in changes:
                with pytest.raises(RuntimeError, match="signal handler") as caught:
                    change()
                refusals.append(caught)
            return super().write(data)

    subject, other = (Filter(capacity=9, on_full="reject") for _ in range(2))
    subject.add("a")
    subject.save(Signalled())
    assert refusals
    assert subject.contains_many(["a", "b"]) == [True, False]


@pytest.mark.parametrize("order", [1, -1])
def test_a_handler_can_use_a_filter_that_another_thread_has_lined_up_for_a_merge(order):
    source, target = [Filter(capacity=99) for _ in range(2)][::order]
    merging = threading.Thread(target=target.merge, args=[source], daemon=True)

    class Signalled(io.BytesIO):
        def write(self, data):
            if not merging.ident:
                merging.start()
                merging.join(0.1)  # It can only wait for the source, which this thread holds.
                target.add("a")
                assert "a" in Filter.from_bytes(target.to_bytes())

    in_another_thread(lambda: [source.save(Signalled())])
    merging.join(60)
    assert not merging.is_alive()


@pytest.mark.parametrize("change", ["shrink", "swap and clear", "rotate"])
def test_a_query_is_right_wherever_another_thread_takes_bits_away(change):
    def act(trial):
        if change == "shrink":  # The freed pages read as zeros.
            trial.subject.shrink(memory=4096)
        elif change == "swap and clear":
            trial.subject.swap(trial.other)
            trial.other.clear()
        else:
            trial.subject.add_many(KEYS)
            trial.clock.now += 60
            trial.subject.add("x")

    for moment in moments("contains_many", soak=True):
        trial, counter = Trial(), iter(range(10**9))
        if change == "shrink":
            trial.subject = Filter(memory="64KiB")
            trial.subject.add_many(KEYS)
        with at_lines(lambda _: next(counter) == moment and act(trial)):  # noqa: B023
            present = trial.subject.contains_many(KEYS)
        assert all(present)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("operation", ["add_many", "shrink", "merge", "clear"])
def test_a_child_that_is_forked_beside_a_thread_in_mid_change_has_a_usable_filter(operation, soak):
    every = moments(operation, soak=False)
    for moment in every if soak else random.Random(0).sample(every, 10):
        trial, stopped, resume = Trial(), threading.Event(), threading.Event()

        def wait(stopped=stopped, resume=resume):
            stopped.set()
            resume.wait(60)

        with ThreadPoolExecutor(1) as pool:
            running = pool.submit(run_stopping_at, moment, operation, trial, wait)
            assert stopped.wait(60)
            if not (child := os.fork()):
                try:
                    signal.alarm(60)
                    trial.subject.add("late")
                    trial.check(["late"] if operation == "clear" else [*KEYS, "late"])
                    os._exit(0)
                finally:
                    os._exit(1)
            resume.set()
            running.result()
        assert os.waitpid(child, 0)[1] == 0
        assert "late" not in trial.subject


@leaves_garbage
def test_real_signals_in_a_loop_of_adds_lose_no_key():
    subject, added, saved = Filter(capacity=10), 0, []

    def save_and_interrupt(*_):
        saved.append((added, subject.to_bytes()))
        raise KeyboardInterrupt

    previous = signal.signal(signal.SIGALRM, save_and_interrupt)
    try:
        for round_number in range(150):
            with suppress(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_REAL, 0.00005 + round_number % 10 * 0.00002)
                while len(saved) <= round_number:
                    subject.add(added) if round_number % 2 else subject.add_many([added])
                    added += 1
            in_another_thread(lambda: subject.add_many(["late"]))
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    assert added
    for count, data in [*saved[::10], (added, subject.to_bytes())]:
        assert all(Filter.from_bytes(data).contains_many(range(count)))
