"""What Windows lacks is taken away here, before anything of ours is imported."""

import subprocess
import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

from tests.support.server import environment, one_line

PRELUDE = """
import asyncio, ctypes, mmap, os, select, signal, socket, subprocess, sys, time, uuid, numpy
for name in "fcntl grp pwd resource termios tty uvloop vsbbf.kernel._native".split():
    sys.modules[name] = None
for module, names in {
    os: "chown fdatasync fork getuid mkfifo O_NOFOLLOW register_at_fork sysconf",
    mmap: " ".join(name for name in dir(mmap) if name.startswith(("MAP_", "MADV_", "PROT_"))),
    time: "clock_gettime CLOCK_BOOTTIME CLOCK_MONOTONIC",
    signal: "SIGPIPE SIGHUP SIGALRM",
    select: "poll",
    socket: "AF_UNIX",
}.items():
    for name in names.split():
        delattr(module, name)
"""


def run(script, *arguments, **options):
    command = [sys.executable, "-c", PRELUDE + script, *map(str, arguments)]
    env = environment(VSBBF_KERNEL="numpy")
    return subprocess.run(command, env=env, capture_output=True, text=True, timeout=60, **options)


def test_the_filter_and_the_sdk_work(server, name, tmp_path):
    script = """
import vsbbf, vsbbf_client
f = vsbbf.Filter(capacity="100k", window="1h")
f.add("a"), f.shrink(memory="100KB"), f.save("f"), f.save("f")
remote = vsbbf_client.Client(sys.argv[1]).import_filter(sys.argv[2], "f")
remote.export("f")
print("a" in remote, "a" in vsbbf.Filter.load("f", mmap=True), "b" in f.copy())
"""
    done = run(script, server.url, name, cwd=tmp_path)
    assert (done.stdout, done.stderr) == ("True True False\n", "")


def test_the_client_commands_work_and_the_server_says_what_it_needs(server, client, name):
    client.create(name, capacity=9)
    command = "import vsbbf.__main__"
    done = run(command, "dedupe", name, "--url", server.url, input="a\nb\na\n")
    assert (done.stdout, done.stderr) == ("a\nb\n", "")
    assert run(command, "plan", "--capacity", "1M").returncode == 0
    assert "needs Linux or macOS" in one_line(run(command, "serve"))


def test_a_filter_file_can_be_changed_by_one_command_at_a_time(tmp_path):
    command = ["import vsbbf.__main__", "dedupe", "--file", "f", "--capacity", "9"]
    assert run(*command, input="a\n", cwd=tmp_path).stdout == "a\n"
    assert run(*command, input="a\nb\n", cwd=tmp_path).stdout == "b\n"
    (tmp_path / ".f.lock").touch()
    assert "still changing" in one_line(run(*command, "--timeout", "0", input="", cwd=tmp_path))


def test_uvloop_is_not_asked_for_on_windows():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    (uvloop,) = (
        each for each in map(Requirement, project["dependencies"]) if each.name == "uvloop"
    )
    assert [uvloop.marker.evaluate({"sys_platform": each}) for each in ("linux", "win32")] == [
        True,
        False,
    ]
