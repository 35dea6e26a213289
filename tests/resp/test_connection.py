"""Order, durability, isolation and bounds on the Redis port."""

import resource
import select
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from tests.support import unreliable_disk
from tests.support.redis_server import Link, command_bytes
from tests.support.server import wait_until
from tests.support.wire import request_bytes


def test_an_http_request_is_dropped_unanswered(link, server, name):
    link("BF.ADD", name, "key")
    with Link(server.resp_port) as browser:
        browser.socket.sendall(request_bytes("POST", "/", f"DEL {name}\r\n".encode()))
        assert browser.file.read() == b""
    assert link("BF.EXISTS", name, "key") == ":1"


def test_a_peer_that_has_finished_sending_gets_its_replies(link, name):
    link.socket.sendall(f"bf.add {name} a\r\nbf.exists {name} a\r\n".encode())
    link.socket.shutdown(socket.SHUT_WR)
    assert link.file.read() == b":1\r\n:1\r\n"


def test_quit_and_faults_end_the_connection_after_the_replies(server):
    for last, reply in ((b"QUIT\r\n", b"+OK"), (b"*1\r\n$9999999999\r\n", b"-ERR Protocol error")):
        with Link(server.resp_port) as link:
            link.socket.sendall(b"PING\r\n" + last + b"PING\r\n")
            assert [line[: len(reply)] for line in link.file.readlines()[1:]] == [reply]


def test_bad_names_and_long_keys_leave_the_connection_usable(link, name):
    assert "no filter name" in link("BF.ADD", b"\xff\r\n+OK", "key")
    assert "position 1" in link("BF.MADD", name, "a", "k" * 70_000)
    assert link("NOPE\r\n+OK").startswith("-ERR unknown command 'NOPE  +OK'")
    assert link("BF.RESERVE", name, 0.01, 10**12).startswith("-OOM")
    assert link("EXISTS", name, b"\xff") == ":0"


def test_a_million_keys_in_one_command(link, name):
    link("BF.RESERVE", name, 1e-9, 10**6)
    assert link("BF.MADD", name, *range(10**6)) == ["*", *[":1"] * 10**6]


def test_no_command_comes_between_those_of_a_transaction(link, server, name):
    link("BF.ADD", name, "key")
    replacing = True

    def watch():
        with Link(server.resp_port) as watcher:
            answers = set()
            while replacing:
                answers.add(watcher("BF.EXISTS", name, "key"))
            return answers

    with ThreadPoolExecutor() as pool:
        watching = pool.submit(watch)
        for _ in range(100):
            link.send(["MULTI"], ["DEL", name], ["BF.ADD", name, "key"], ["EXEC"])
            replies = [link.read() for _ in range(4)]
        replacing = False
        assert (replies[-1], watching.result()) == (["*", ":1", ":1"], {":1"})


def test_writes_wait_for_the_log_and_replies_stay_in_order(start, tmp_path):
    server = start("--resp-port", 0, command=unreliable_disk.command(tmp_path))
    with Link(server.resp_port) as writer, Link(server.resp_port) as reader:
        writer("BF.ADD", "a", "first")
        (tmp_path / "hang").touch()
        writer.send(["BF.ADD", "a", "key"], ["PING"])
        wait_until(lambda: reader("BF.EXISTS", "a", "key") == ":1")
        assert not select.select([writer.socket], [], [], 0)[0]
        server.process.send_signal(signal.SIGTERM)
        assert reader.file.read() == b""
        (tmp_path / "hang").unlink()
        assert writer.file.read() == b":1\r\n+PONG\r\n"
    assert server.process.wait(60) == 0


def test_each_insert_that_the_disk_refuses_gets_an_error(start):
    server = start("--resp-port", 0)
    with Link(server.resp_port) as link:
        link("BF.RESERVE", "a", 0.01, 10_000)
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (2000, 2000))
        link.send(["MULTI"], *(["BF.ADD", "a", n] for n in range(300)), ["PING"], ["EXEC"])
        _, *adds, ping = [link.read() for _ in range(303)][-1]
        assert ({reply.split()[0] for reply in adds}, len(adds), ping) == (
            {"-MISCONF"},
            300,
            "+PONG",
        )


def test_a_damaged_filter_answers_an_error(start, tmp_path):
    flags = ["--resp-port", 0, "--data-dir", tmp_path, "--skip-damaged"]
    with Link((server := start(*flags)).resp_port) as link:
        link("BF.ADD", "a", "key")
    server.stop()
    next(tmp_path.glob("filters/*")).unlink()
    with Link(start(*flags).resp_port) as link:
        for command in ("BF.EXISTS", "BF.MEXISTS", "BF.ADD"):
            assert "is damaged" in link(command, "a", "key")
        assert [link("DEL", "a"), link("BF.EXISTS", "a", "key")] == [":1", ":0"]


def test_a_client_that_never_reads_is_pushed_back_and_then_dropped(start):
    server = start("--resp-port", 0, "--slow-timeout", 1)
    before, sent, command = server.memory_bytes(), 0, command_bytes("ECHO", "x" * 100_000)
    with Link(server.resp_port) as link, suppress(ConnectionError):
        while sent < 500e6:
            link.socket.sendall(command)
            sent += len(command)
    assert sent < 100e6
    assert server.memory_bytes("VmHWM") < before + 60e6
    wait_until(lambda: "vsbbf_in_flight_bytes 0.0" in server.http.get("/metrics").text)


def test_strangers_get_little_room_and_little_time(start):
    server = start("--resp-port", 0, "--token", "full", "--idle-timeout", 0.5)
    with Link(server.resp_port) as member, Link(server.resp_port) as stranger:
        assert member("AUTH", "full") == "+OK"
        assert stranger("BF.EXISTS", "a", "key").startswith("-NOAUTH")
        with suppress(ConnectionError):
            assert stranger.file.read() == b""
        assert [member("PING"), member("RESET"), member("PING")[:7]] == [
            "+PONG",
            "+RESET",
            "-NOAUTH",
        ]
        member.socket.sendall(b"*2\r\n$4\r\nAUTH\r\n$70000\r\n")
        assert "before AUTH" in member.read()


def test_a_transaction_holds_up_only_its_own_filters(start, tmp_path):
    server = start("--resp-port", 0, command=unreliable_disk.command(tmp_path))
    with Link(server.resp_port) as writer, Link(server.resp_port) as reader:
        writer("BF.ADD", "other", "key")
        (tmp_path / "hang").touch()
        writer.send(["MULTI"], ["BF.ADD", "new", "key"], ["EXEC"])
        wait_until(lambda: server.http.get("/v1/stats").json()["used_bytes"] > 20_000)
        assert [reader("BF.EXISTS", "other", "key"), reader("PING")] == [":1", "+PONG"]


def test_a_transactions_replies_are_bounded_and_its_writes_still_run(start):
    with Link(start("--resp-port", 0, "--max-body", "100KB").resp_port) as link:
        link.send(["MULTI"], *[["COMMAND"]] * 200, ["BF.ADD", "a", "key"], ["EXEC"])
        *_, refused, added = [link.read() for _ in range(203)][-1]
    assert ("--max-body" in refused, added) == (True, ":1")


def test_a_refused_select_holds_until_select_0_or_reset(link, name):
    link("BF.ADD", name, "key")
    for way_back in (["SELECT", 0], ["RESET"]):
        for database in (3, "x"):
            assert link("SELECT", database).startswith("-ERR")
            for _ in range(2):  # the second finds the connection idle, which has a short cut
                assert "only database 0" in link("BF.EXISTS", name, "key")
        link(*way_back)
        assert link("BF.EXISTS", name, "key") == ":1"
    link.send(["MULTI"], ["SELECT", 1], ["DEL", name], ["SELECT", 0], ["EXISTS", name], ["EXEC"])
    *_, deleted, _, exists = [link.read() for _ in range(6)][-1]
    assert ("only database 0" in deleted, exists) == (True, ":1")
