"""`dedupe` in memory, and the commands on a filter file, as real processes."""

import errno
import json
import os
import random
import resource
import signal
import time
from contextlib import ExitStack

import pytest

from tests.support.server import wait_until
from tests.support.terminal import terminal
from vsbbf import Filter
from vsbbf.cli.local import filter_file

SPEC = ["--capacity", "10k", "--error-rate", "1e-9"]


@pytest.fixture
def url():
    """Any attempt to reach a server fails at once."""
    return "none"


@pytest.fixture
def path(tmp_path):
    """A filter file that has the key "old"."""
    subject = Filter(capacity="10k", error_rate=1e-9)
    subject.add("old")
    subject.save(tmp_path / "f")
    return tmp_path / "f"


def is_locked(path):
    return path.with_name(f".{path.name}.lock").exists()


def test_dedupe_in_memory_agrees_with_a_set_and_says_its_error_rate(run, tmp_path):
    lines = [f"line {n}" for n in random.Random(0).choices(range(50_000), k=100_000)]
    text, distinct = "\n".join(lines), list(dict.fromkeys(lines))
    done = run("dedupe", input=text)
    assert done.stdout.splitlines() == distinct
    assert "error rate of 1e-09, so up to about 1 in 1,000,000,000 new lines" in done.stderr
    (tmp_path / "log").write_text(text)
    assert run("dedupe", "--in-memory", "log", "log", "--capacity", 100).stdout == done.stdout
    assert "over capacity" in run("dedupe", "--memory", "1KB", input=text).stderr


def test_dedupe_can_keep_rows_whose_key_is_empty(run):
    rows = "id,n\n,1\n7,2\n,3\n7,4\n"
    assert run("dedupe", "-c", "id", "--keep-empty", input=rows).stdout == "id,n\n,1\n7,2\n,3\n"


def test_a_list_is_built_as_a_file_and_imported(run, tmp_path, client, name):
    (tmp_path / "a.jsonl").write_text('"a"\n"b"\n')
    (tmp_path / "link").symlink_to("one")
    assert "0 of 10,000" in run("create", "--file", "link", *SPEC).stdout
    (tmp_path / "one").chmod(0o640)
    assert (
        json.loads(run("insert", "--file", "link", "a.jsonl", *SPEC, "--json").stdout)["added"] == 2
    )
    assert run("dedupe", "--file", "one", "a.jsonl", "-", input="a\nc\n").stdout == "c\n"
    run("insert", "--file", "two", "-k", "d", *SPEC)
    run("merge", "--file", "all", "one", "two")
    shrink = ["shrink", "--file", "all", "--memory", "4KB", "--json"]
    before, predicted = (tmp_path / "all").read_bytes(), run(*shrink, "--dry-run").stdout
    assert (tmp_path / "all").read_bytes() == before
    shrunk, stats = run(*shrink).stdout, run("stats", "--file", "all", "--json").stdout
    assert (
        json.loads(predicted)["layers"]
        == json.loads(shrunk)["layers"]
        == json.loads(stats)["layers"]
    )
    assert run("query", "--file", "all", "--absent", input="a\nb\nc\nd\ne\n").stdout == "e\n"

    imported = client.import_filter(name, tmp_path / "all")
    assert imported.contains_many([*"abcde"]) == [True] * 4 + [False]
    assert json.loads(predicted)["memory_bytes"] == imported.stats().memory_bytes <= 4000
    assert sorted(os.listdir(tmp_path)) == ["a.jsonl", "all", "link", "one", "two"]
    assert ((tmp_path / "link").is_symlink(), (tmp_path / "one").stat().st_mode & 0o777) == (
        True,
        0o640,
    )


def test_a_mistake_changes_no_file(run, path, tmp_path, client, name):
    (tmp_path / "keys").write_bytes(b"key\n" * 200_000 + b"\xff\n")
    (tmp_path / "many").write_text("\n".join(map(str, range(1000))))
    Filter(capacity=9).save(tmp_path / "small")
    exact = client.create(name, capacity=9, exact=True)
    exact.add("a")
    exact.export(tmp_path / "exact")
    files = {each: each.read_bytes() for each in tmp_path.iterdir()}
    for code, cause, arguments in [
        (1, "Nothing was saved to f", ["insert", "--file", "f", "keys"]),
        (1, "Nothing was saved to new", ["insert", "--file", "new", "keys", *SPEC]),
        (1, "small differs from the target", ["merge", "--file", "f", "f", "small"]),
        (1, "another spec", ["create", "--file", "f", "--capacity", 5]),
        (1, "not a vsbbf filter file", ["dedupe", "--file", "keys"]),
        (1, "--file names the filter", ["insert", "seen", "--file", "keys"]),
        (1, "only a server can change", ["insert", "--file", "exact", "-k", "b"]),
        (1, "not a regular file", ["create", "--file", os.devnull, *SPEC]),
        (1, "No such file", ["create", "--file", "no/folder", *SPEC]),
        (2, "needs a server", ["create", "--file", "new", "--exact", *SPEC]),
        (
            1,
            "Nothing was saved to new",
            ["dedupe", "--file", "new", "--capacity", 9, "--on-full", "reject", "many"],
        ),
        (2, "not stdin", ["query", "--file", "-"]),
        (2, "not both", ["stats", "seen", "--file", "f"]),
        (3, "--capacity", ["insert", "--file", "new", "-k", "a"]),
    ]:
        done = run(*arguments, code=code)
        assert (cause in done.stderr, done.stdout) == (True, ""), done.stderr
    assert {each: each.read_bytes() for each in tmp_path.iterdir()} == files
    done = run("query", "--file", "exact", "-k", "a")
    assert (done.stdout, "has false positives" in done.stderr) == ("a\n", True)


def test_a_write_that_fails_leaves_the_old_file(run, path):
    before = path.read_bytes()

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2,) * 2)

    done = run("insert", "--file", path, "-k", "a", code=1, preexec_fn=limit)
    assert ("too large" in done.stderr, "inserted" in done.stderr) == (True, False)
    assert (path.read_bytes(), os.listdir(path.parent)) == (before, ["f"])


def test_writers_take_turns_and_none_loses_a_key(spawn, run, tmp_path):
    with ExitStack() as stack:
        first = stack.enter_context(spawn("dedupe", "--file", "f", *SPEC))
        first.stdin.write(b"0\n")
        assert first.stdout.readline() == b"0\n"
        others = [
            stack.enter_context(spawn("insert", "--file", "f", "-k", n, *SPEC)) for n in range(1, 5)
        ]
        for process in others:
            assert b"waiting for another command" in process.stderr.readline()
        done = run("insert", "--file", "f", "-k", "late", "--timeout", "0.1s", code=1)
        assert "still changing f" in done.stderr
        first.stdin.close()
        assert [process.wait(60) for process in (first, *others)] == [0] * 5
    assert Filter.load(tmp_path / "f").contains_many([*range(5), "late"]) == [True] * 5 + [False]
    assert os.listdir(tmp_path) == ["f"]


def test_a_writer_that_takes_no_lock_is_not_overwritten(spawn, path):
    with spawn("dedupe", "--file", path) as process:
        process.stdin.write(b"ours\n")
        process.stdout.readline()
        theirs = Filter.load(path)
        theirs.add("theirs")
        theirs.save(path)
        process.stdin.close()
        assert (process.wait(60), b"another program changed" in process.stderr.read()) == (1, True)
    assert "theirs" in Filter.load(path)


def test_a_kill_during_the_save_leaves_the_old_file_and_no_obstacle(spawn, run, tmp_path):
    subject = Filter(memory="64MB")
    subject.add("old")
    subject.save(tmp_path / "f")
    with spawn("insert", "--file", "f", "-k", "a") as process:
        while not (tmp_path / ".f.partial").exists() and process.poll() is None:
            time.sleep(0.001)
        process.kill()
    assert "old" in Filter.load(tmp_path / "f")
    run("insert", "--file", "f", "-k", "b", "--timeout", "0.1s")
    assert Filter.load(tmp_path / "f").contains_many(["old", "b"]) == [True, True]
    assert os.listdir(tmp_path) == ["f"]


def test_an_interrupted_insert_saves_nothing(spawn, path):
    before = path.read_bytes()
    with spawn("insert", "--file", path) as process:
        for _ in range(1000):  # A pipe holds far less, so most of these have been inserted.
            process.stdin.write(b"key\n" * 1000)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
        assert (
            process.stderr.read() == f"vsbbf: interrupted. Nothing was saved to {path}\n".encode()
        )
    assert (path.read_bytes(), os.listdir(path.parent)) == (before, ["f"])


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_an_interrupted_dedupe_has_saved_exactly_the_lines_that_it_printed(spawn, path, number):
    keys = [f"{n:0100}" for n in range(20_000)]
    path.with_name("keys").write_text("\n".join(keys))
    with spawn("dedupe", "--file", path, "keys") as process:
        first = process.stdout.read(1)  # The rest of this batch is stuck in the pipe.
        process.send_signal(number)
        printed = (first + process.stdout.read()).decode().splitlines()
        assert process.wait(60) == 128 + number
        assert process.stderr.read().endswith(b"has the keys of all the printed lines\n")
    saved = Filter.load(path)
    assert 0 < len(printed) < len(keys)
    assert [key for key in keys if key in saved] == printed


@pytest.mark.parametrize("how", ["a closed pipe", "two signals", "one signal"])
def test_dedupe_never_saves_a_line_that_it_could_not_print(spawn, path, how):
    before = path.read_bytes()
    path.with_name("keys").write_text("\n".join(f"{n:0100}" for n in range(20_000)))
    with spawn("dedupe", "--file", path, "keys") as process:
        process.stdout.read(1)
        if how == "a closed pipe":
            process.stdout.close()
        else:
            process.send_signal(signal.SIGTERM)
        if how == "two signals":
            process.send_signal(signal.SIGINT)
        assert process.wait(60) in (130, 141, 143)
        assert b"Nothing was saved" in process.stderr.read()
    assert (path.read_bytes(), is_locked(path)) == (before, False)


def test_dedupe_does_not_save_lines_that_were_left_in_the_pipe(spawn, path):
    with spawn("dedupe", "--file", path) as process:
        process.stdin.write(b"a\nb\n")
        assert process.stdout.read(2) == b"a\n"
        process.stdout.close()
        process.stdin.close()
        assert process.wait(60) == 141
    assert "b" not in Filter.load(path)


def test_dedupe_does_not_save_after_its_output_has_failed_to_sync(path, monkeypatch):
    failures = [OSError(errno.EIO, "Input/output error")]

    def fail_once():
        if failures:
            raise failures.pop()

    monkeypatch.setattr(filter_file, "confirm_delivery", fail_once)
    editing = filter_file.edit_file(path, 0, kind=filter_file.DedupeEditor)
    with pytest.raises(OSError, match="Nothing was saved"), editing as editor, editor.one_batch():
        editor.add_many(["a"])
    assert "a" not in Filter.load(path)


def test_a_link_that_moves_while_a_writer_waits_costs_no_key(spawn, path, tmp_path):
    Filter(capacity=9).save(tmp_path / "other")
    (link := tmp_path / "link").symlink_to(path)
    with spawn("dedupe", "--file", path) as first:
        first.stdin.write(b"held\n")
        first.stdout.readline()
        with spawn("insert", "--file", link, "-k", "late") as second:
            assert b"waiting" in second.stderr.readline()
            link.unlink()
            link.symlink_to("other")
            first.stdin.close()
            assert (first.wait(60), second.wait(60)) == (0, 1)
    assert Filter.load(path).contains_many(["old", "held"]) == [True, True]


def test_messages_do_not_reach_the_output_when_stderr_is_closed(run):
    assert run("dedupe", input="a\n", preexec_fn=lambda: os.close(2)).stdout == "a\n"
    assert "closed" in run("dedupe", input="a\n", code=1, preexec_fn=lambda: os.close(1)).stderr


def test_an_endless_dedupe_saves_as_it_goes_and_a_running_query_sees_that(spawn, path):
    with spawn("dedupe", "--file", path) as writer, spawn("query", "--file", path) as reader:
        reader.stdin.write(b"new\nold\n")
        assert reader.stdout.readline() == b"old\n"
        writer.stdin.write(b"new\n")
        wait_until(lambda: "new" in Filter.load(path))
        reader.stdin.write(b"new\nold\n")
        assert reader.stdout.readline() == b"new\n"


def test_a_terminal_is_asked_before_a_file_is_shrunk(spawn, path):
    before = path.read_bytes()
    with (
        terminal() as (ours, theirs, screen),
        spawn("shrink", "--file", path, "--memory", "1KB", stdin=theirs, stderr=theirs) as process,
    ):
        wait_until(lambda: "[y/N]" in screen())
        os.write(ours, b"\n")
        assert (process.wait(60), path.read_bytes()) == (1, before)
