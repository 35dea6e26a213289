"""Implements the BF.* commands."""

from array import array
from collections.abc import Mapping
from contextlib import suppress

from vsbbf import kernel
from vsbbf.edge.tokens import Role
from vsbbf.errors import FilterExistsError, FilterNotFoundError
from vsbbf.filter.core import REFUSED
from vsbbf.filter.spec import MAX_ERROR_RATE, MIN_ERROR_RATE
from vsbbf.filter.stats import Stats
from vsbbf.kernel.buffers import DIGEST_BYTES
from vsbbf.resp.arguments import Arguments, decode_name, parse_integer
from vsbbf.resp.commands.batches import batch_command, collect_batch
from vsbbf.resp.reader import MAX_OTHER_ARGUMENTS, BatchKind, CommandBatch
from vsbbf.resp.replies import CommandError, EncodedReply, Value, encode_error, wrong_arity
from vsbbf.resp.scandump import is_chunk
from vsbbf.resp.session import Command, Session

_DEFAULT_CAPACITY = 100
_DEFAULT_ERROR_RATE = 0.01
_DEFAULT_EXPANSION = 2

_FULL = encode_error(CommandError("ERR non scaling filter is full"))
_INFO_FIELDS = {
    b"CAPACITY": "Capacity",
    b"SIZE": "Size",
    b"FILTERS": "Number of filters",
    b"ITEMS": "Number of items inserted",
    b"EXPANSION": "Expansion rate",
}


class _NotFoundError(CommandError):
    """This is a missing filter, in RedisBloom's words."""

    code = FilterNotFoundError.code

    def __init__(self) -> None:
        super().__init__("ERR not found")


def _spec(capacity: int, error_rate: float, expansion: int | None) -> dict[str, object]:
    return {
        "capacity": capacity,
        "error_rate": min(max(error_rate, MIN_ERROR_RATE), MAX_ERROR_RATE),
        "on_full": "grow" if expansion else "reject",
        "expansion": expansion,
    }


_DEFAULT_SPEC = _spec(_DEFAULT_CAPACITY, _DEFAULT_ERROR_RATE, _DEFAULT_EXPANSION)


async def run_batch(
    session: Session, batch: CommandBatch, if_missing: Mapping[str, object] | None = _DEFAULT_SPEC
) -> EncodedReply:
    """Run a batch. If its filter is missing, an insert creates that by the spec `if_missing`."""
    store, name = session.store, decode_name(batch.name)
    if batch.kind == BatchKind.BF_ADD:
        inserted = await store.insert_uncommitted(name, batch.digests, if_missing, until_full=True)
        flags = inserted.added
    else:
        try:
            flags = (await store.query(name, batch.digests)).present
        except FilterNotFoundError:
            flags = bytearray(len(batch.digests) // DIGEST_BYTES)
    return EncodedReply(_encode_replies(session, batch, flags))


def _encode_replies(session: Session, batch: CommandBatch, flags: bytearray) -> bytes:
    """Encode each command's reply. A full filter ends a reply at the key that it refuses."""
    if not (batch.kind == BatchKind.BF_ADD and REFUSED in flags):
        return kernel.encode_replies(flags, batch.reply_lengths, session.resp3)
    replies, start = [], 0
    for length in array("I", batch.reply_lengths):
        end = start + (length or 1)
        refused = flags.find(REFUSED, start, end)
        taken = flags[start : end if refused < 0 else refused]
        replies.append(b"*%d\r\n" % (len(taken) + (refused >= 0)) if length else b"")
        replies.append(kernel.encode_replies(taken, bytes(4 * len(taken)), session.resp3))
        replies.append(_FULL if refused >= 0 else b"")
        start = end
    return b"".join(replies)


async def _reserve(session: Session, arguments: Arguments) -> Value:
    name, error_rate = arguments.name(), arguments.number("ERR bad error rate")
    if not 0 < error_rate < 1:
        raise CommandError("ERR (0 < error rate range < 1) ")
    if (capacity := arguments.integer("ERR bad capacity")) <= 0:
        raise CommandError("ERR (capacity should be larger than 0)")
    options = [argument.upper() for argument in arguments]
    expansion = None if b"NONSCALING" in options else _DEFAULT_EXPANSION
    if b"EXPANSION" in options:
        if not (values := options[options.index(b"EXPANSION") + 1 :]):
            raise CommandError("ERR no expansion")
        if expansion is None:
            raise CommandError("Nonscaling filters cannot expand")
        if (expansion := parse_integer(values[0], "ERR bad expansion")) < 1:
            raise CommandError("ERR expansion should be greater or equal to 1")
    with suppress(FilterExistsError):
        _, created = await session.store.create(name, _spec(capacity, error_rate, expansion))
        if created:
            return "OK"
    raise CommandError("ERR item exists")


async def _insert(session: Session, arguments: Arguments) -> Value:
    name, create, scaling = arguments.next(), True, True
    capacity, error_rate, expansion = _DEFAULT_CAPACITY, _DEFAULT_ERROR_RATE, _DEFAULT_EXPANSION
    # As in RedisBloom, an option's first letters decide.
    for _ in range(MAX_OTHER_ARGUMENTS):
        if arguments.left < 2:
            raise wrong_arity("bf.insert")
        if (option := arguments.option()).startswith(b"I"):
            break
        if option.startswith(b"C"):
            capacity = arguments.integer("Bad capacity")
        elif option.startswith(b"ER"):
            error_rate = arguments.number("Bad error rate")
        elif option.startswith(b"E"):
            expansion = arguments.integer("Bad expansion")
        elif option.startswith(b"NOC"):
            create = False
        elif option.startswith(b"N"):
            scaling = False
        else:
            raise CommandError("Unknown argument received")
    else:
        raise wrong_arity("bf.insert")
    if not 0 < error_rate < 1 or capacity < 1 or expansion < 1:
        raise CommandError("Bad argument received")
    spec = _spec(capacity, error_rate, expansion if scaling else None) if create else None
    batch = await collect_batch(session, name, arguments, BatchKind.BF_ADD, many=True)
    try:
        return await run_batch(session, batch, spec)
    except FilterNotFoundError:
        raise _NotFoundError from None


async def _stats(session: Session, name: str) -> Stats:
    try:
        return await session.store.stats(name)
    except FilterNotFoundError:
        raise _NotFoundError from None


async def _card(session: Session, arguments: Arguments) -> Value:
    with suppress(FilterNotFoundError):
        return (await session.store.stats(arguments.name())).count
    return 0


async def _info(session: Session, arguments: Arguments) -> Value:
    stats = await _stats(session, arguments.name())
    expansion = (stats.expansion or _DEFAULT_EXPANSION) if stats.on_full == "grow" else None
    values = (stats.capacity, stats.memory_bytes, len(stats.layers), stats.count, expansion)
    info: dict[bytes | str, Value] = dict(zip(_INFO_FIELDS.values(), values, strict=True))
    if not arguments.left:
        return info
    if (field := _INFO_FIELDS.get(arguments.option())) is None:
        raise CommandError("Invalid information value")
    return {field: info[field]} if session.resp3 else [info[field]]


async def _scan_dump(session: Session, arguments: Arguments) -> Value:
    await _stats(session, name := arguments.name())
    iterator = arguments.integer("Second argument must be numeric")
    return await session.shared.transfers.dump(name, iterator)


async def _load_chunk(session: Session, arguments: Arguments) -> Value:
    name, iterator = arguments.name(), arguments.integer("ERR Second argument must be numeric")
    chunk = arguments.next()
    if iterator != 1 and not is_chunk(chunk):
        await _stats(session, name)
    try:
        await session.shared.transfers.load(name, chunk)
    except FilterExistsError:
        raise CommandError("ERR item exists") from None
    return "OK"


COMMANDS = [
    Command("bf.reserve", _reserve, Role.WRITER, 3, 6, 1),
    batch_command("bf.add", BatchKind.BF_ADD, run_batch, many=False),
    batch_command("bf.madd", BatchKind.BF_ADD, run_batch, many=True),
    Command("bf.insert", _insert, Role.WRITER, 3, None, 1, inserts=True),
    batch_command("bf.exists", BatchKind.BF_EXISTS, run_batch, many=False),
    batch_command("bf.mexists", BatchKind.BF_EXISTS, run_batch, many=True),
    Command("bf.card", _card, Role.READER, 1, 1, 1),
    Command("bf.info", _info, Role.READER, 1, 2, 1),
    Command("bf.scandump", _scan_dump, Role.WRITER, 2, 2, 1),
    Command("bf.loadchunk", _load_chunk, Role.WRITER, 3, 3, 1),
]
