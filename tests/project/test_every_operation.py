"""Role and durability, for every command and route in the server's own tables.

A new command or route fails here until it has an example. Which of the lists below that goes in
is stated here and not taken from the server, so that a mistake in its tables shows.
"""

import asyncio
import re
import select
import time
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from tests.support import unreliable_disk
from tests.support.redis_server import Link, command_bytes
from tests.support.server import Server, wait_until
from tests.support.stores import copy_as_after_a_kill, exported
from tests.support.wire import request_bytes
from vsbbf.disk.directory import Directory
from vsbbf.disk.recovery.replay import Recovery
from vsbbf.disk.recovery.scan import DirectoryScan
from vsbbf.filter.format.stream import Export
from vsbbf.memory.budget import Budget
from vsbbf.resp.commands import table
from vsbbf.scheduling.steps import finish
from vsbbf.store.entry import NO_METADATA
from vsbbf_client import Client

# The filters `a` and `b` exist, `b` has a lifetime, `s` is exact, and `c` is free.
INSERTS = ["BF.ADD a new", "BF.MADD a new 2", "BF.INSERT a ITEMS new", "SADD s new", "SREM s s"]
CHANGES = [
    *["BF.RESERVE c 0.01 10", "BF.LOADCHUNK c 1 DUMP", "BF.ADD c new", "SADD c new"],
    *["DEL a", "UNLINK a b", "FLUSHDB", "FLUSHALL", "RENAME a b", "RENAMENX a c", "PERSIST b"],
    *["EXPIRE a 999", "PEXPIRE a 999000", "EXPIREAT a 9999999999", "PEXPIREAT a 9999999999000"],
]
EXPORTS = ["BF.SCANDUMP a 0"]
READS = [
    *["BF.EXISTS a 1", "BF.MEXISTS a 1 2", "BF.CARD a", "BF.INFO a", "MEMORY USAGE a"],
    *["SISMEMBER s 1", "SMISMEMBER s 1 2", "SCARD s"],
    *["EXISTS a", "TOUCH a", "TYPE a", "DBSIZE", "KEYS *", "SCAN 0"],
    *["TTL b", "PTTL b", "EXPIRETIME b", "PEXPIRETIME b"],
]
ABOUT_THE_SERVER = [
    *["PING", "ECHO x", "SELECT 0", "INFO", "ROLE", "TIME", "MULTI", "EXEC", "DISCARD"],
    *["CLIENT", "CLIENT ID", "CLIENT GETNAME", "CLIENT SETNAME x", "CLIENT SETINFO lib-name x"],
    *[
        "CLIENT INFO",
        "CLIENT HELP",
        "MODULE",
        "MODULE LIST",
        "MODULE HELP",
        "MEMORY",
        "MEMORY HELP",
    ],
    *["COMMAND", "COMMAND INFO", "COMMAND COUNT", "COMMAND LIST", "COMMAND DOCS", "COMMAND HELP"],
]
WITHOUT_A_TOKEN = ["AUTH read", "HELLO 2 AUTH default read", "RESET", "QUIT"]

INSERT_ROUTES = {
    "POST /v1/filters/a/insert": '{"keys": ["new"]}',
    "POST /v1/filters/s/insert": '{"keys": ["new"]}',
    "POST /v1/filters/s/remove": '{"keys": ["s"]}',
}
CHANGE_ROUTES = {
    "PUT /v1/filters/c": '{"capacity": 10}',
    "DELETE /v1/filters/a": "",
    "POST /v1/filters/a/clear": "",
    "POST /v1/filters/a/shrink": '{"memory": 100}',
    "POST /v1/filters/a/merge": '{"sources": ["b"]}',
    "POST /v1/filters/a/swap": '{"with": "b"}',
    "POST /v1/filters/a/complete": '{"epoch": "EPOCH"}',
    "POST /v1/filters/s/clear": "",
    "POST /v1/filters/s/rebuild": '{"capacity": 2000}',
    "PUT /v1/filters/a/ttl": '{"seconds": 999}',
    "DELETE /v1/filters/b/ttl": "",
    "PUT /v1/filters/b/snapshot": "FILE",
}
ROUTES_THAT_STORE_NOTHING = {
    "POST /v1/plan",
    "POST /v1/filters/a/query",
}


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    """One for each fsync setting, with its syncs watched."""
    with ExitStack() as stack:
        started = {}
        for fsync in ("always", "everysec"):
            folder = tmp_path_factory.mktemp(fsync)
            control, data = folder / "control", folder / "data"
            flags = ["--data-dir", data, "--fsync", fsync, "--resp-port", 0]
            flags += ["--token", "full", "--read-token", "read"]
            server = stack.enter_context(Server(*flags, command=unreliable_disk.command(control)))
            server.http.headers["authorization"] = "Bearer full"
            client = stack.enter_context(Client(server.url, "full"))
            started[fsync] = SimpleNamespace(
                server=server, client=client, control=control, data=data
            )
        yield started


def connect(setup, token):
    link = Link(setup.server.resp_port)
    assert token is None or link("AUTH", token) == "+OK"
    return link


def reset(setup):
    with connect(setup, "full") as link:
        link("FLUSHDB")
        for name in "abs":
            setup.client.create(name, capacity=1000, exact=name == "s").add(name)
        link("EXPIRE", "b", 9999)  # which syncs the inserts too


def served_state(setup):
    return {
        each.name: (
            setup.server.http.get(f"/v1/filters/{each.name}/snapshot").content,
            each.ttl_seconds is not None,
            each.complete,
        )
        for each in setup.client.list_filters()
    }


def stored_state(path):
    scan = DirectoryScan(Directory(path))
    recovery = Recovery(scan, Budget(1 << 30), time.time, skip_damaged=False)
    finish(recovery.run())
    metadata = {
        each: scan.catalogue.metadata.get(each, NO_METADATA) for each in scan.catalogue.bases
    }

    def file_of(filter_id):
        if core := recovery.cores.get(filter_id):
            return b"".join(Export(core))
        return asyncio.run(exported(recovery.exact[filter_id].filter.export()))

    return {
        name: (
            file_of(each),
            metadata[each].expires_at is not None,
            metadata[each].complete,
        )
        for name, each in scan.catalogue.ids.items()
    }


def words_of(setup, example):
    words = example.split()
    if "DUMP" in words:
        with connect(setup, "full") as link:
            words[words.index("DUMP")] = link("BF.SCANDUMP", "a", 0)[2]
    return words


def test_every_command_has_an_example():
    examples = [*INSERTS, *CHANGES, *EXPORTS, *READS, *ABOUT_THE_SERVER, *WITHOUT_A_TOKEN]
    words = [example.lower().split() for example in examples]
    named = {"|".join(each[:2] if each[0] in table._GROUPS else each[:1]) for each in words}
    assert named == {command.name for command in table._ALL}


def test_every_route_that_could_change_something_has_an_example(servers):
    paths = servers["always"].server.http.get("/openapi.json").json()["paths"]
    routes = {f"{method.upper()} {path}" for path in paths for method in paths[path]}
    examples = {*INSERT_ROUTES, *CHANGE_ROUTES, *ROUTES_THAT_STORE_NOTHING}
    general = {re.sub(r"/[abcs]\b", "/{name}", example) for example in examples}
    assert general == {route for route in routes if not route.startswith("GET ")}


@pytest.mark.parametrize("in_transaction", [False, True])
def test_each_command_needs_its_token(servers, in_transaction):
    reset(setup := servers["always"])
    before = served_state(setup)
    needs = {
        **dict.fromkeys([*INSERTS, *CHANGES, *EXPORTS], ("-NOAUTH", "-NOPERM")),
        **dict.fromkeys([*READS, *ABOUT_THE_SERVER], ("-NOAUTH", None)),
        **dict.fromkeys(WITHOUT_A_TOKEN, (None, None)),
    }
    for example, refusals in needs.items():
        for token, refusal in zip((None, "read"), refusals, strict=True):
            with connect(setup, token) as link:
                if in_transaction:
                    link("MULTI")
                reply = str(link(*words_of(setup, example)))
                if "wrong number of arguments" not in reply:  # a group's name alone
                    assert (reply[:7] if reply.startswith("-NO") else None) == refusal, example
                if in_transaction and example != "QUIT":
                    link("EXEC")
    assert served_state(setup) == before


def test_after_a_refused_select_no_command_reaches_a_filter(servers):
    reset(setup := servers["always"])
    before = served_state(setup)
    with connect(setup, "full") as link:
        link("SELECT", 3)
        for example in (*INSERTS, *CHANGES, *EXPORTS, *READS):
            assert "only database 0" in link(*words_of(setup, example)), example
        assert link("PING") == "+PONG"
    assert served_state(setup) == before


def prepare(setup, example, stack):
    """Returns the socket to send it on, its bytes, and how a reply that is no error begins."""
    if example not in INSERT_ROUTES | CHANGE_ROUTES:
        link = stack.enter_context(connect(setup, "full"))
        return link.socket, command_bytes(*words_of(setup, example)), (b"+", b":", b"*")
    body = (INSERT_ROUTES | CHANGE_ROUTES)[example]
    body = body.replace("EPOCH", setup.client.filter("a").stats().epoch).encode()
    body = served_state(setup)["a"][0] if body == b"FILE" else body
    request = request_bytes(*example.split(), body, authorization="Bearer full")
    return stack.enter_context(setup.server.connect()), request, b"HTTP/1.1 20"


@pytest.mark.parametrize("fsync", ["always", "everysec"])
@pytest.mark.parametrize("example", [*INSERTS, *CHANGES, *INSERT_ROUTES, *CHANGE_ROUTES])
def test_a_change_is_on_disk_before_it_is_acknowledged(servers, tmp_path, fsync, example):
    reset(setup := servers[fsync])
    before, control, image = served_state(setup), setup.control, tmp_path / "image"
    must_sync = fsync == "always" or example not in (
        *INSERTS,
        *INSERT_ROUTES,
        "BF.ADD c new",
        "SADD c new",
    )
    with ExitStack() as stack:
        peer, request, success = prepare(setup, example, stack)

        def is_answered():
            return bool(select.select([peer], [], [], 0)[0])

        if must_sync:
            (control / "hanging").unlink(missing_ok=True)
            (control / "hang").touch()
        try:
            peer.sendall(request)
            if must_sync:
                wait_until(lambda: is_answered() or (control / "hanging").exists())
                setup.server.http.get("/healthz")  # by now a hasty answer would have been sent
                assert not is_answered()
        finally:
            (control / "hang").unlink(missing_ok=True)
        assert peer.recv(100).startswith(success)
    if must_sync:
        unreliable_disk.copy_synced(control, setup.data.stat().st_ino, image)
    else:
        copy_as_after_a_kill(setup.data, image)
    assert stored_state(image) == served_state(setup) != before
