"""Which commands are answered without a task, and that the two paths answer alike."""

import asyncio
import os
import threading
from contextlib import closing

import pytest

from tests.support.listeners import connected, watch_hashing, watch_tasks
from tests.support.redis_server import Link, command_bytes
from tests.support.stores import in_memory, opened
from vsbbf.kernel.keys import digest_all
from vsbbf.scheduling.waiting import poll

FAST = {
    "BF.EXISTS a key": b":1\r\n",
    "BF.MEXISTS a key other": b"*2\r\n:1\r\n:0\r\n",
    "BF.ADD a other": b":1\r\n",
    "BF.MADD a key other other": b"*3\r\n:0\r\n:1\r\n:0\r\n",
}


@pytest.mark.parametrize("command", FAST)
@pytest.mark.parametrize("is_inline", [False, True])
async def test_the_fast_path_needs_no_task_and_answers_as_the_general_path_does(command, is_inline):
    async with in_memory("a", ["key"]) as store, connected("resp", store) as (reader, writer, _):
        tasks = watch_tasks()
        writer.write(f"{command}\r\n".encode() if is_inline else command_bytes(*command.split()))
        assert await reader.readexactly(len(FAST[command])) == FAST[command]
        assert len(tasks) == is_inline


@pytest.mark.parametrize(
    ("commands", "replies"),
    [
        (["BF.MADD a x y"], b"*2\r\n:1\r\n:1\r\n"),
        (["BF.MEXISTS missing x y"], b"*2\r\n:0\r\n:0\r\n"),
        (["BF.MEXISTS a x key", "PING"], b"*2\r\n:0\r\n:1\r\n+PONG\r\n"),
    ],
    ids=["it waits for the log", "its filter is missing", "more follows it"],
)
async def test_a_declined_batch_is_hashed_once(commands, replies, tmp_path, monkeypatch):
    async with opened(tmp_path) as store, connected("resp", store) as (reader, writer, context):
        await store.insert_uncommitted("a", digest_all(["key"]), {"capacity": 1000})
        tasks, hashed = watch_tasks(), watch_hashing(monkeypatch)
        writer.write(b"".join(command_bytes(*command.split()) for command in commands))
        assert await reader.readexactly(len(replies)) == replies
        assert (len(tasks), hashed, context.load.in_flight_bytes) == (1, [2], 0)


async def test_the_fast_path_does_not_look_into_a_transaction(tmp_path, monkeypatch):
    async with opened(tmp_path) as store, connected("resp", store) as (reader, writer, _):
        await store.create("a", {"capacity": 1000})
        syncing, synced = threading.Event(), threading.Event()
        monkeypatch.setattr(os, "fdatasync", lambda _: syncing.set() or synced.wait(60))
        _, other = await asyncio.open_connection(*writer.get_extra_info("peername"))
        with closing(other):
            other.write(b"MULTI\r\nEXPIRE a 100\r\nBF.ADD a key\r\nEXEC\r\n")
            assert await poll(syncing.is_set, 60)
            hashed = watch_hashing(monkeypatch)
            writer.write(command_bytes("BF.EXISTS", "a", "key"))
            assert await poll(lambda: bool(hashed), 60)
            synced.set()
            assert await reader.readline() == b":1\r\n"


def test_the_fast_path_is_closed_to_strangers_and_its_inserts_to_readers(start):
    server = start("--resp-port", 0, "--no-persist", "--token", "full", "--read-token", "read")
    with Link(server.resp_port) as link:
        assert [link("AUTH", "full"), link("BF.ADD", "a", "key")] == ["+OK", ":1"]
        assert link("AUTH", "read") == "+OK"
        assert link("BF.ADD", "a", "other").startswith("-NOPERM")
        assert link("BF.MEXISTS", "a", "key", "other") == ["*", ":1", ":0"]
        assert link("RESET") == "+RESET"
        assert link("BF.EXISTS", "a", "key").startswith("-NOAUTH")
