"""Implements the commands on keys in general. Every key is a filter."""

import asyncio
import math
import re
import sys
import time
from functools import partial
from itertools import islice

from vsbbf.edge.tokens import Role
from vsbbf.errors import Error, FilterExistsError, FilterNotFoundError, InvalidNameError
from vsbbf.limits import MAX_TTL_SECONDS
from vsbbf.resp.arguments import Arguments, decode_name, parse_integer
from vsbbf.resp.commands.glob import compile_glob
from vsbbf.resp.reader import MAX_OTHER_ARGUMENTS
from vsbbf.resp.replies import CommandError, Value, shown, syntax_error
from vsbbf.resp.session import MAX_CURSORS, Command, Session
from vsbbf.scheduling.waiting import await_all

_TYPE = "MBbloom--"
_PAGE_NAMES = 256
_MAX_SCAN_NAMES = 2000
_MAX_DELETED = 100_000
_MISSING = (FilterNotFoundError, InvalidNameError)


async def _drop_each(session: Session, names: list[str]) -> int:
    async def drop(name: str) -> bool:
        try:
            await session.store.drop(name)
        except _MISSING:
            return False
        return True

    for followed in (await session.store.server_stats()).followed_filters:
        if followed in names:
            await session.store.drop(followed)  # refuses, before any other is dropped
    dropped, rest = 0, iter(names)
    while page := list(islice(rest, _PAGE_NAMES)):  # at once, so that they share a sync
        dropped += sum(await await_all(map(drop, page)))
    return dropped


async def _delete(session: Session, arguments: Arguments) -> Value:
    return await _drop_each(session, list(map(decode_name, arguments)))


async def _flush(session: Session, arguments: Arguments) -> Value:
    if arguments.left > 1 or (arguments.left and arguments.option() not in (b"SYNC", b"ASYNC")):
        raise syntax_error()
    await _drop_each(session, await session.store.names("", None, sys.maxsize))
    return "OK"


async def _is_there(session: Session, name: str) -> bool:
    try:
        await session.store.ttl(name)
    except _MISSING:
        return False
    return True


async def _exists(session: Session, arguments: Arguments) -> Value:
    found = 0
    while arguments.left:
        found += await _is_there(session, arguments.name())
        if arguments.left and arguments.left % _PAGE_NAMES == 0:
            await asyncio.sleep(0)
    return found


async def _type(session: Session, arguments: Arguments) -> Value:
    name = arguments.name()
    return _type_of(session, name) if await _is_there(session, name) else "none"


def _type_of(session: Session, name: str) -> str:
    try:
        session.store.require_exact(name)
    except Error:
        return _TYPE
    return "set"


async def _rename(replace: bool, session: Session, arguments: Arguments) -> Value:
    try:
        await session.store.rename(arguments.name(), arguments.name(), replace)
    except FilterNotFoundError:
        raise CommandError("ERR no such key") from None
    except FilterExistsError:
        return 0
    return "OK" if replace else 1


async def _memory_usage(session: Session, arguments: Arguments) -> Value:
    name = arguments.name()
    while arguments.left:  # the size is exact, so the number of samples means nothing
        if arguments.option() != b"SAMPLES" or not arguments.left or arguments.integer() < 0:
            raise syntax_error()
    try:
        return (await session.store.stats(name)).charged_bytes
    except _MISSING:
        return None


async def _size(session: Session, arguments: Arguments) -> Value:
    return (await session.store.server_stats()).filters


def _matching(pattern: re.Pattern[bytes], names: list[str]) -> list[bytes]:
    return list(filter(pattern.fullmatch, map(str.encode, names)))


async def _keys(session: Session, arguments: Arguments) -> Value:
    pattern, after = compile_glob(arguments.next()), None
    found: list[bytes] = []
    while names := await session.store.names("", after, _PAGE_NAMES):
        found += (matches := _matching(pattern, names))
        session.reservation.take(2 * sum(map(len, matches)))
        after = names[-1]
        await asyncio.sleep(0)
    return found


async def _scan(session: Session, arguments: Arguments) -> Value:
    cursors, cursor = session.shared.cursors, arguments.integer("ERR invalid cursor")
    pattern, count, wanted = compile_glob(b"*"), 10, None
    while arguments.left:
        option = arguments.option()
        if option == b"MATCH" and arguments.left:
            pattern = compile_glob(arguments.next())
        elif option == b"TYPE" and arguments.left:
            wanted = arguments.option()
        elif option != b"COUNT" or not arguments.left or (count := arguments.integer()) < 1:
            raise syntax_error()
    if cursor and cursor not in cursors:
        raise CommandError("ERR invalid cursor")
    count = min(count, _MAX_SCAN_NAMES)
    names, following = await session.store.names("", cursors.get(cursor), count + 1), 0
    if len(names) > count:
        cursors[following := next(session.shared.cursor_numbers)] = names[count - 1]
        if len(cursors) > MAX_CURSORS:
            del cursors[next(iter(cursors))]
    names = names[:count]
    if wanted is not None:
        names = [name for name in names if _type_of(session, name).upper().encode() == wanted]
    return [b"%d" % following, _matching(pattern, names)]


async def _expire(command: str, session: Session, arguments: Arguments) -> Value:
    name, amount, options = arguments.name(), arguments.next(), set()
    for argument in arguments:
        if argument.upper() not in (b"NX", b"XX", b"GT", b"LT"):
            raise CommandError(f"ERR Unsupported option {shown(argument)}")
        options.add(argument.upper())
    if b"NX" in options and len(options) > 1:
        raise CommandError("ERR NX and XX, GT or LT options at the same time are not compatible")
    if {b"GT", b"LT"} <= options:
        raise CommandError("ERR GT and LT options at the same time are not compatible")
    seconds = parse_integer(amount) / (1000 if command.startswith("p") else 1)
    seconds -= time.time() if command.endswith("at") else 0
    if abs(seconds) > MAX_TTL_SECONDS:
        raise CommandError(f"ERR invalid expire time in '{command}' command")

    def allowed(present: float | None) -> bool:
        left = math.inf if present is None else present
        holds = {b"NX": present is None, b"XX": present is not None}
        holds |= {b"GT": seconds > left, b"LT": seconds < left}
        return all(holds[option] for option in options)

    try:
        return await session.store.set_ttl(name, seconds, allowed)
    except _MISSING:
        return 0


async def _persist(session: Session, arguments: Arguments) -> Value:
    try:
        return await session.store.set_ttl(arguments.name(), None, lambda ttl: ttl is not None)
    except _MISSING:
        return 0


async def _ttl(command: str, session: Session, arguments: Arguments) -> Value:
    try:
        seconds = await session.store.ttl(arguments.name())
    except _MISSING:
        return -2
    if seconds is None:
        return -1
    seconds += time.time() if command.endswith("time") else 0
    return round(seconds * (1000 if command.startswith("p") else 1))


COMMANDS = [
    *(Command(name, _delete, Role.WRITER, 1, _MAX_DELETED, -1) for name in ("del", "unlink")),
    *(Command(name, _flush, Role.WRITER, 0, None) for name in ("flushdb", "flushall")),
    *(
        Command(name, partial(_expire, name), Role.WRITER, 2, MAX_OTHER_ARGUMENTS, 1)
        for name in ("expire", "pexpire", "expireat", "pexpireat")
    ),
    Command("persist", _persist, Role.WRITER, 1, 1, 1),
    Command("rename", partial(_rename, True), Role.WRITER, 2, 2, 2),
    Command("renamenx", partial(_rename, False), Role.WRITER, 2, 2, 2),
    *(
        Command(name, partial(_ttl, name), Role.READER, 1, 1, 1)
        for name in ("ttl", "pttl", "expiretime", "pexpiretime")
    ),
    *(Command(name, _exists, Role.READER, 1, None, -1) for name in ("exists", "touch")),
    Command("memory|usage", _memory_usage, Role.READER, 1, MAX_OTHER_ARGUMENTS, 1),
    Command("type", _type, Role.READER, 1, 1, 1),
    Command("dbsize", _size, Role.READER, 0, 0),
    Command("keys", _keys, Role.READER, 1, 1),
    Command("scan", _scan, Role.READER, 1, MAX_OTHER_ARGUMENTS),
]
