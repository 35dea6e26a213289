"""Each test names one thing that http/uvicorn_adapter.py assumes of uvicorn's internals.

They run uvicorn's own classes, without the adapter. So after an upgrade, a failure here says which
assumption no longer holds.
"""

import asyncio
import socket
from contextlib import asynccontextmanager, nullcontext

import httptools
import uvicorn
from uvicorn.protocols.http.flow_control import FlowControl
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from vsbbf.scheduling.waiting import poll

WAIT_SECONDS = 10


class Plain:
    """This is an unchanged uvicorn connection, whose application responds when it is told to."""

    def __init__(self, **options):
        self.calls, self.responses = [], asyncio.Queue()
        config = uvicorn.Config(
            self.app, interface="asgi3", ws="none", lifespan="off", log_config=None, **options
        )
        self.server = uvicorn.Server(config)
        self.protocol = HttpToolsProtocol(config, self.server.server_state, {})

    async def app(self, scope, receive, send):
        self.calls.append((scope, receive))
        between = await self.responses.get()
        await send({"type": "http.response.start", "status": 204})
        between()
        await send({"type": "http.response.body"})

    def hand_over(self, whole=True, headers=()):
        """Do what the adapter does, and return the request's cycle."""
        parser = httptools.HttpRequestParser(object())
        parser.feed_data(b"POST / HTTP/1.1\r\ncontent-length: 1\r\n\r\n")
        self.protocol.parser = parser
        self.protocol.on_message_begin()
        self.protocol.on_url(b"/a%2Fb?c")
        for name, value in headers:
            self.protocol.on_header(name, value)
        self.protocol.scope["extra"] = "kept"
        self.protocol.on_headers_complete()
        if whole:
            self.protocol.on_body(b"x")
            self.protocol.on_message_complete()
        return self.protocol.cycle

    async def respond(self, between=lambda: None):
        self.responses.put_nowait(between)
        return await self.reader.readuntil(b"\r\n\r\n")

    async def wait_for_calls(self, count):
        assert await poll(lambda: len(self.calls) == count, WAIT_SECONDS)


@asynccontextmanager
async def plain(**options):
    ours, theirs = socket.socketpair()
    subject = Plain(**options)
    transport, _ = await asyncio.get_running_loop().connect_accepted_socket(
        lambda: subject.protocol, ours
    )
    subject.reader, writer = await asyncio.open_connection(sock=theirs)
    try:
        async with asyncio.timeout(WAIT_SECONDS):
            yield subject
    finally:
        transport.close()
        writer.close()
        await writer.wait_closed()


async def test_the_parser_callbacks_start_a_request_from_any_parser_and_keep_its_scope():
    async with plain() as subject:
        subject.hand_over(headers=[(b"accept", b"a/b")])
        await subject.wait_for_calls(1)
        ((scope, receive),) = subject.calls
        wanted = {"method": "POST", "raw_path": b"/a%2Fb", "query_string": b"c", "extra": "kept"}
        assert scope.items() >= (wanted | {"headers": [(b"accept", b"a/b")]}).items()
        assert await receive() == {"type": "http.request", "body": b"x", "more_body": False}


async def test_the_cycle_is_the_last_request_and_its_flags_follow_the_exchange():
    async with plain() as subject:
        assert subject.protocol.cycle is None
        cycle, seen = subject.hand_over(whole=False), []

        def look():
            seen.append((cycle.more_body, cycle.response_started, cycle.response_complete))

        look()
        subject.protocol.on_message_complete()
        await subject.respond(between=look)
        look()
        assert seen == [(True, False, False), (False, True, False), (False, True, True)]


async def test_the_pipeline_holds_the_waiting_cycles_newest_first_and_pauses_reading():
    async with plain() as subject:
        _, second, third = (subject.hand_over() for _ in range(3))
        assert [cycle for cycle, _ in subject.protocol.pipeline] == [third, second]
        assert subject.protocol.flow.read_paused


async def test_every_request_is_started_through_start_asgi_task_even_if_it_was_queued():
    async with plain() as subject:
        start, started = subject.protocol._start_asgi_task, []
        subject.protocol._start_asgi_task = lambda cycle, app: (
            started.append(cycle),
            start(cycle, app),
        )
        cycles = [subject.hand_over() for _ in range(2)]
        assert started == cycles[:1]
        await subject.respond()
        assert started == cycles


async def test_reading_is_resumed_only_through_the_flow_control_which_can_be_replaced():
    class NeverResuming(FlowControl):
        def resume_reading(self):
            self.was_asked = True

    async with plain() as subject:
        flow = subject.protocol.flow = NeverResuming(subject.protocol.transport)
        for _ in range(3):
            subject.hand_over()
        await subject.respond()
        assert (flow.was_asked, subject.protocol.transport.is_reading()) == (True, False)


async def test_a_cycle_without_keep_alive_announces_the_end_and_closes():
    async with plain() as subject:
        subject.hand_over().keep_alive = False
        assert b"connection: close" in await subject.respond()
        assert await subject.reader.read() == b""


async def test_keep_alive_is_read_again_at_the_end_of_the_response():
    async with plain() as subject:
        (cycle := subject.hand_over()).keep_alive = False
        response = await subject.respond(between=lambda: setattr(cycle, "keep_alive", True))
        assert b"connection: close" in response
        assert (cycle.response_complete, subject.protocol.transport.is_closing()) == (True, False)


async def test_a_disconnected_cycle_wakes_by_its_event_and_writes_nothing():
    async with plain() as subject:
        cycle = subject.hand_over(whole=False)
        await subject.wait_for_calls(1)
        ((_, receive),) = subject.calls
        receiving = asyncio.create_task(receive())
        await asyncio.sleep(0)
        cycle.disconnected = True
        cycle.message_event.set()
        assert await receiving == {"type": "http.disconnect"}
        subject.responses.put_nowait(lambda: None)
        await asyncio.wait(subject.server.server_state.tasks)
        subject.protocol.transport.close()
        assert await subject.reader.read() == b""


async def test_a_lost_connection_is_told_only_to_the_last_request():
    async with plain() as subject:
        first, last = subject.hand_over(), subject.hand_over()
        subject.protocol.transport.abort()
        await subject.reader.read()
        assert (first.disconnected, last.disconnected) == (False, True)


async def test_a_cycle_waits_for_100_continue_until_the_body_is_asked_for():
    async with plain() as subject:
        cycle = subject.hand_over(headers=[(b"expect", b"100-continue")])
        await subject.wait_for_calls(1)
        ((_, receive),) = subject.calls
        assert cycle.waiting_for_100_continue
        await receive()
        assert not cycle.waiting_for_100_continue
        assert await subject.reader.readline() == b"HTTP/1.1 100 Continue\r\n"


async def test_the_keep_alive_timer_does_nothing_but_call_its_handler():
    async with plain(timeout_keep_alive=0) as subject:
        subject.protocol.timeout_keep_alive_handler = (called := asyncio.Event()).set
        subject.hand_over()
        await subject.respond()
        await called.wait()
        assert not subject.protocol.transport.is_closing()


async def test_a_server_without_sockets_keeps_the_date_and_stops_connections_made_elsewhere():
    async with plain(timeout_graceful_shutdown=0) as subject:
        server, events = subject.server, []
        server.capture_signals = lambda: events.append("signals") or nullcontext()
        subject.protocol.shutdown = lambda: events.append("shutdown")
        serving = asyncio.create_task(server.serve(sockets=[]))
        subject.hand_over()
        (task,) = server.server_state.tasks
        task.cancel = lambda msg: events.append("cancel")
        assert await poll(
            lambda: b"date" in dict(server.server_state.default_headers), WAIT_SECONDS
        )
        server.should_exit = True
        await serving
        assert events == ["signals", "shutdown", "cancel"]
        del task.cancel
