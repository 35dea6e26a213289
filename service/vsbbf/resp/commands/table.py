"""Holds the table of commands, and implements COMMAND, which reports it."""

from itertools import islice

from vsbbf.edge.tokens import Role
from vsbbf.resp.arguments import Arguments
from vsbbf.resp.commands import bloom, handshake, info, keyspace, sets
from vsbbf.resp.replies import CommandError, Value, shown, wrong_arity
from vsbbf.resp.session import Command, Session

_MAX_DESCRIBED = 1000


def look_up(arguments: Arguments) -> Command:
    """Take a command's name from its arguments, and return its entry in the table."""
    argument = arguments.next()
    if (command := TABLE.get(argument[:32].lower())) is None:
        beginning = "".join(f"'{shown(each)}' " for each in islice(arguments, 16))
        raise CommandError(
            f"ERR unknown command '{shown(argument)}', with args beginning with: {beginning}"
        )
    if command.name in _GROUPS and arguments.left:
        group, argument = command.name, arguments.next()
        if (command := _SUBCOMMANDS.get(f"{group}|{shown(argument).lower()}")) is None:
            raise CommandError(
                f"ERR unknown subcommand '{shown(argument)}'. Try {group.upper()} HELP."
            )
    return command


def check_arity(command: Command, arguments: Arguments) -> None:
    if arguments.left < command.min_arguments or (
        command.max_arguments is not None and arguments.left > command.max_arguments
    ):
        raise wrong_arity(command.name)


async def _quit(session: Session, arguments: Arguments) -> Value:
    session.quitting = True
    return "OK"


async def _reset(session: Session, arguments: Arguments) -> Value:
    session.reset()
    return "RESET"


async def _describe_all(session: Session, arguments: Arguments) -> Value:
    names = [each.lower() for each in arguments] or TABLE
    return [_describe(TABLE[name]) if name in TABLE else None for name in names]


async def _count(session: Session, arguments: Arguments) -> Value:
    return len(TABLE)


async def _list(session: Session, arguments: Arguments) -> Value:
    return list(TABLE)


async def _docs(session: Session, arguments: Arguments) -> Value:
    return {}


def _describe(command: Command) -> Value:
    arity = (command.min_arguments + 1) * (
        1 if command.min_arguments == command.max_arguments else -1
    )
    flags = ["write" if command.role == Role.WRITER else "readonly"]
    keyed = int(command.last_key != 0)
    return [command.name.encode(), arity, flags, keyed, command.last_key, keyed, [], [], [], []]


def _help(group: str) -> Command:
    async def run(session: Session, arguments: Arguments) -> Value:
        return [name.upper().replace("|", " ") for name in _SUBCOMMANDS if name.startswith(group)]

    return Command(f"{group}|help", run, Role.READER, 0, 0)


_GROUPS = ("client", "command", "memory", "module")
_ALL = [
    *bloom.COMMANDS,
    *sets.COMMANDS,
    *keyspace.COMMANDS,
    *handshake.COMMANDS,
    *info.COMMANDS,
    *map(_help, _GROUPS),
    *(Command(name, handshake.ok, Role.READER, 1, None) for name in ("client", "memory", "module")),
    Command("command", _describe_all, Role.READER, 0, None),
    Command("command|info", _describe_all, Role.READER, 0, _MAX_DESCRIBED),
    Command("command|count", _count, Role.READER, 0, 0),
    Command("command|list", _list, Role.READER, 0, 0),
    Command("command|docs", _docs, Role.READER, 0, None),
    # These are never queued. What they do to a transaction is in dispatcher.py.
    Command("quit", _quit, Role.NOBODY, 0, None),
    Command("reset", _reset, Role.NOBODY, 0, 0),
    *(Command(name, handshake.ok, Role.READER, 0, 0) for name in ("multi", "exec", "discard")),
]
DATA_COMMANDS = {command.name for command in (*bloom.COMMANDS, *sets.COMMANDS, *keyspace.COMMANDS)}
TABLE = {command.name.encode(): command for command in _ALL if "|" not in command.name}
_SUBCOMMANDS = {command.name: command for command in _ALL if "|" in command.name}
