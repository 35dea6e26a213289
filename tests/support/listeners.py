"""A protocol's listener in the test's own process, where its tasks and its hashing can be seen."""

import asyncio
import socket
from contextlib import asynccontextmanager, closing

from vsbbf import kernel
from vsbbf.edge.context import Context
from vsbbf.edge.load_limits import Load
from vsbbf.edge.tokens import Tokens
from vsbbf.http.access import Access
from vsbbf.http.listener import HttpListener
from vsbbf.kernel.buffers import DIGEST_BYTES
from vsbbf.limits import Limits
from vsbbf.resp.listener import RespListener


@asynccontextmanager
async def listening(protocol, store):
    """Yield the address of a listener on this store, and its context."""
    context, bound = (
        Context(store, Load(Limits()), Tokens()),
        socket.create_server(("127.0.0.1", 0)),
    )
    if protocol == "http":
        listener = HttpListener(context, bound, None, Access(Tokens(), [], False))
    else:
        listener = RespListener(context, bound, None)
    try:
        yield bound.getsockname(), context
    finally:
        await listener.drain(0)


@asynccontextmanager
async def connected(protocol, store):
    """Yield the streams of a connection to a listener of its own, and its context."""
    async with listening(protocol, store) as (address, context), asyncio.timeout(60):
        reader, writer = await asyncio.open_connection(*address)
        with closing(writer):
            while not context.load.connections:  # noqa: ASYNC110
                await asyncio.sleep(0)
            yield reader, writer, context


def watch_tasks():
    """Return a list that gets the name of each task's coroutine from now on."""
    names = []

    def create(loop, coroutine, **options):
        names.append(coroutine.__qualname__)
        return asyncio.Task(coroutine, loop=loop, **options)

    asyncio.get_running_loop().set_task_factory(create)
    return names


def watch_hashing(monkeypatch):
    """Return a list that gets the number of keys of each call that hashes lines or commands."""
    counts = []

    def counting(function, position):
        def call(*arguments):
            if result := function(*arguments):
                counts.append(len(result[position]) // DIGEST_BYTES)
            return result

        return call

    for name, position in {"hash_lines": 0, "hash_arguments": 0, "hash_commands": 2}.items():
        monkeypatch.setattr(kernel, name, counting(getattr(kernel, name), position))
    return counts
