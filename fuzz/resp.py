"""Both kernels read any bytes alike, and any bytes get replies or end the connection."""

import asyncio
import logging
from contextlib import suppress

from vsbbf import kernel
from vsbbf.edge.context import Context
from vsbbf.edge.load_limits import Load
from vsbbf.edge.tokens import Tokens
from vsbbf.kernel import fallback
from vsbbf.limits import Limits
from vsbbf.resp.dispatcher import Dispatcher
from vsbbf.resp.reader import CommandReader, ProtocolError
from vsbbf.resp.scandump import Transfers
from vsbbf.resp.session import Session, SharedState
from vsbbf.store.store import Store

LIMITS = Limits(max_batch_keys=50, max_key_bytes=30, max_body_bytes=5000)

_runner = asyncio.Runner()
logging.disable()


def seeds() -> list[bytes]:
    lines = [
        "BF.RESERVE n 0.01 2 NONSCALING;BF.MADD n a b c;BF.ADD n d;BF.MEXISTS n a;BF.INFO n SIZE",
        "HELLO 3 SETNAME x;MULTI;BF.INSERT a CAPACITY 9 EXPANSION 2 ITEMS k;EXPIRE a 9 NX;EXEC",
        "BF.ADD a k;BF.SCANDUMP a 0;BF.LOADCHUNK b 1 vsbbf\0\0\1xxxxxxxx\0\0\0\0\0\0\0\0x",
        "BF.ADD a k;RENAME a b;KEYS [a-c]*;SCAN 0 COUNT 1;TTL b;DEL b;INFO;COMMAND;CLIENT ID",
    ]
    inline = [line.replace(";", "\r\n").encode() + b"\n" for line in lines]
    return [b"\xff" + each for each in (*inline, *map(_as_arrays, inline))]


def _as_arrays(inline: bytes) -> bytes:
    return b"".join(
        b"*%d\r\n" % len(arguments) + b"".join(b"$%d\r\n%s\r\n" % (len(w), w) for w in arguments)
        for arguments in map(bytes.split, inline.splitlines())
    )


def check(data: bytes) -> None:
    size, stream = int.from_bytes(data[:1]) + 1, data[1:]
    for start in (0, min(4, len(stream))):
        for function in ("hash_commands", "hash_arguments"):
            arguments = (stream, start, size, 30)
            assert getattr(kernel, function)(*arguments) == getattr(fallback, function)(*arguments)
        assert kernel.skip_arguments(stream, start, size) == fallback.skip_arguments(
            stream, start, size
        )
    _runner.get_loop().run_until_complete(_converse(stream, size))


async def _converse(stream: bytes, piece_bytes: int) -> None:
    store = Store(1 << 18)
    await store.open()
    context, reader = Context(store, Load(LIMITS), Tokens()), CommandReader(LIMITS)
    dispatcher = Dispatcher(Session(shared := SharedState(context, Transfers(store), port=0)))
    with suppress(ProtocolError):
        for at in range(0, len(stream), piece_bytes):
            reader.buffer += stream[at : at + piece_bytes]
            while item := reader.next():
                await dispatcher.dispatch(item)
                assert (await dispatcher.take_replies()).endswith(b"\r\n")
    await shared.transfers.close()
    await store.close()
    assert not context.metrics.errors["resp", "internal_error"]
