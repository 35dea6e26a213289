"""The write buffer, merging and a run's file, with both kernels and with digests of any kind."""

import hashlib
import os
import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.exact import crafted
from vsbbf import kernel
from vsbbf.disk.exact.merging import merge_streams, sort_table
from vsbbf.disk.exact.run_files import RunFiles
from vsbbf.disk.exact.run_index import RunIndex
from vsbbf.disk.exact.runs import RunDamagedError, RunWriter
from vsbbf.disk.exact.write_buffer import WriteBuffer
from vsbbf.disk.format.run_blocks import Entries, count_blocks, encode_blocks
from vsbbf.kernel import fallback
from vsbbf.kernel.exact_layout import ADDED, REMOVED, UNKNOWN
from vsbbf.memory.budget import Budget

TOP = 2**64 - 1
FAMILIES = {
    "uniform": lambda chance: (chance.getrandbits(64), chance.getrandbits(64)),
    "one first word": lambda chance: (5, chance.randrange(2000)),
    "the ends": lambda chance: (chance.choice([0, 1, TOP - 1, TOP]), chance.randrange(500)),
    "low bits only": lambda chance: (chance.randrange(2000), 0),
}

words = st.sampled_from([0, 1, TOP]) | st.integers(0, TOP)
changes = st.dictionaries(st.tuples(words, words), st.sampled_from([ADDED, REMOVED]), max_size=40)


def entries_of(states):
    pairs = sorted(states)
    digests = np.frombuffer(crafted(pairs), "<u8").reshape(-1, 2)
    return Entries(digests, np.array([states[pair] for pair in pairs], np.uint8))


def items_of(stream):
    return [
        (tuple(digest), state)
        for entries in stream
        for digest, state in zip(entries.digests.tolist(), entries.states.tolist(), strict=True)
    ]


def write_run(path, states, index_bytes=1 << 20, has_bloom=False):
    index = RunIndex(count_blocks(len(states)), 1 << 20, len(states) * has_bloom)
    writer, entries = RunWriter(path, 1, len(states), index), entries_of(states)
    assert writer.write(iter([entries.part(0, 100), entries.part(100)]), is_last=True)
    index.finish(index_bytes)
    return writer.finish(RunFiles())


def test_a_blocks_bytes_are_pinned():
    blocks = encode_blocks(entries_of({(n, 2 * n): ADDED + n % 2 for n in range(64)}), TOP, 0)
    assert blocks[0, 126] == 0x2AAA_AAAA_AAAA_AAAA
    assert blocks[1].tolist()[:127] == [63, 126] * 63 + [2**63 - 1]
    assert hashlib.sha256(blocks.tobytes()).hexdigest()[:16] == "22aa26709971ccf0"


@settings(max_examples=40)
@given(st.lists(changes, max_size=6))
def test_the_buffer_is_a_dict(each_kernel, steps):
    buffer, model = WriteBuffer(budget := Budget(1 << 20)), {}
    for step in steps:
        for state in (ADDED, REMOVED):
            pairs = [pair for pair in step if step[pair] == state] * 2
            expected = [
                model.get(pair) != state and not model.update({pair: state}) for pair in pairs
            ]
            assert [*buffer.put(crafted(pairs), state)] == expected
    buffer.get(crafted([*model, (7, 7)]), states := bytearray([UNKNOWN]) * (len(model) + 1))
    assert [*states] == [*model.values(), model.get((7, 7), UNKNOWN)]
    assert items_of(sort_table(buffer.table())) == sorted(model.items())
    assert (buffer.entries, buffer.charged_bytes) == (len(model), budget.used_bytes)


def test_both_kernels_fill_a_table_alike_and_refuse_a_full_one():
    tables = []
    for module in (kernel, fallback):
        table, digests = (bytearray(16 * 64), bytearray(64)), random.Random(1).randbytes(16 * 65)
        assert module.buffer_put(*table, 99, digests[16:], bytearray([ADDED]) * 64) == 64
        module.buffer_get(*table, 99, digests[:32], states := bytearray([UNKNOWN] * 2))
        assert [*states] == [UNKNOWN, ADDED]
        with pytest.raises(ValueError, match="sizes"):
            module.buffer_put(*table, 99, digests[:16], bytearray([ADDED]))
        tables.append(table)
    assert tables[0] == tables[1]


def test_the_c_kernel_checks_every_size():
    digest, state = bytes(16), bytearray([UNKNOWN])
    for call in (
        lambda: kernel.buffer_put(bytearray(48), bytearray(3), 0, digest, state),
        lambda: kernel.buffer_get(bytearray(16), bytearray(2), 0, digest, state),
        lambda: kernel.buffer_get(bytearray(32), bytearray(2), 0, digest[1:], state),
        lambda: kernel.merge_entries((digest, state), (digest, state), (bytearray(16), state)),
        lambda: kernel.search_run(0, (b"", 1, 1, 0, False), digest, state, True),
        lambda: kernel.search_run(0, (bytes(8), 1, 1, 0, False), digest * 2, state, True),
    ):
        with pytest.raises(ValueError, match="sizes"):
            call()


@settings(max_examples=60)
@given(st.lists(changes, max_size=5), st.integers(1, 9), st.booleans())
def test_in_a_merge_the_newest_state_wins(each_kernel, runs, part_size, keep_removals):
    def stream(entries):
        return (entries.part(at, at + part_size) for at in range(0, entries.size + 9, part_size))

    merged = merge_streams([stream(entries_of(run)) for run in runs], keep_removals)
    expected = sorted({pair: state for run in runs for pair, state in run.items()}.items())
    assert items_of(merged) == [each for each in expected if keep_removals or each[1] == ADDED]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("index_bytes", "has_bloom"), [(1 << 20, False), (1 << 20, True), (0, True)]
)
def test_a_search_finds_just_what_was_written(
    each_kernel, tmp_path, family, index_bytes, has_bloom
):
    chance = random.Random(family)
    pairs = [FAMILIES[family](chance) for _ in range(1500)]
    states = {pair: chance.choice([ADDED, ADDED, REMOVED]) for pair in pairs[:1000]}
    run = write_run(tmp_path / "1-1.run", states, index_bytes, has_bloom)
    assert items_of(run.scan(read_blocks=3)) == sorted(states.items())
    assert (run.index.stride > 1, run.index.charged_bytes <= index_bytes) == (not index_bytes, True)

    asked = [*pairs, (0, 0), (TOP, TOP)]
    found = bytearray([0, *[UNKNOWN] * (len(asked) - 1)])
    reads = run.search(crafted(asked), found, may_wait=True)
    assert [*found] == [0, *(states.get(pair, UNKNOWN) for pair in asked[1:])]
    assert reads <= len(asked) * (1.05 if family == "uniform" and index_bytes else 5)


@pytest.mark.parametrize("has_removals", [False, True])
def test_no_flipped_bit_gives_a_wrong_answer(each_kernel, tmp_path, has_removals):
    chance, path = random.Random(1), tmp_path / "1-1.run"
    states = {FAMILIES["uniform"](chance): ADDED + has_removals * (n % 2) for n in range(70)}
    run, intact = write_run(path, states), path.read_bytes()
    for at in [*chance.sample(range(len(intact)), 30), *range(1008, 1024, 3)]:
        with path.open("r+b") as file:
            os.pwrite(file.fileno(), intact[:at] + bytes([intact[at] ^ 1]) + intact[at + 1 :], 0)
        with pytest.raises(RunDamagedError, match=f"offset {at // 1024 * 1024}:"):
            list(run.scan())
        for pair, state in states.items():
            try:
                run.search(crafted([pair]), found := bytearray([UNKNOWN]), may_wait=True)
            except RunDamagedError:
                continue
            assert found[0] == state


def test_a_search_that_may_not_wait_declines_what_is_not_open_or_cached(tmp_path):
    run = write_run(path := tmp_path / "1-1.run", {(n, n): ADDED for n in range(500)})
    assert run.search(crafted([(9, 9)]), bytearray([UNKNOWN]), may_wait=False) is None
    assert run.search(crafted([(9, 9)]), bytearray([UNKNOWN]), may_wait=True) == 1
    os.truncate(path, 0)
    assert run.search(crafted([(9, 9)]), bytearray([UNKNOWN]), may_wait=False) is None
    with pytest.raises(RunDamagedError, match="cut off"):
        run.search(crafted([(9, 9)]), bytearray([UNKNOWN]), may_wait=True)


def test_zeros_do_not_pass_for_the_digest_of_zeros(each_kernel, tmp_path):
    run = write_run(path := tmp_path / "1-1.run", {(0, n): ADDED for n in range(1, 30)})
    path.write_bytes(bytes(1024))
    with pytest.raises(RunDamagedError):
        run.search(bytes(16), bytearray([UNKNOWN]), may_wait=True)
