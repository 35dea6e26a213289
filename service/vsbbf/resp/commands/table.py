"""The table of commands, and COMMAND, which reports it."""

from itertools import islice

from vsbbf.edge.tokens import Role
from vsbbf.resp.arguments import Words
from vsbbf.resp.commands import bloom, handshake, info, keyspace
from vsbbf.resp.replies import CommandError, Value, shown, wrong_arity
from vsbbf.resp.session import Command, Session

_MAX_DESCRIBED = 1000


def look_up(words: Words) -> Command:
    """Takes the command's name from the words."""
    word = words.next()
    if (command := TABLE.get(word[:32].lower())) is None:
        beginning = "".join(f"'{shown(each)}' " for each in islice(words, 16))
        raise CommandError(
            f"ERR unknown command '{shown(word)}', with args beginning with: {beginning}"
        )
    if command.name in _GROUPS and words.left:
        group, word = command.name, words.next()
        if (command := _SUBCOMMANDS.get(f"{group}|{shown(word).lower()}")) is None:
            raise CommandError(f"ERR unknown subcommand '{shown(word)}'. Try {group.upper()} HELP.")
    return command


def check_arity(command: Command, words: Words) -> None:
    if words.left < command.least or (command.most is not None and words.left > command.most):
        raise wrong_arity(command.name)


async def _quit(session: Session, words: Words) -> Value:
    session.quitting = True
    return "OK"


async def _reset(session: Session, words: Words) -> Value:
    session.reset()
    return "RESET"


async def _describe_all(session: Session, words: Words) -> Value:
    names = [each.lower() for each in words] or TABLE
    return [_describe(TABLE[name]) if name in TABLE else None for name in names]


async def _count(session: Session, words: Words) -> Value:
    return len(TABLE)


async def _list(session: Session, words: Words) -> Value:
    return list(TABLE)


async def _docs(session: Session, words: Words) -> Value:
    return {}


def _describe(command: Command) -> Value:
    arity = (command.least + 1) * (1 if command.least == command.most else -1)
    flags = ["write" if command.role == Role.WRITER else "readonly"]
    keyed = int(command.last_key != 0)
    return [command.name.encode(), arity, flags, keyed, command.last_key, keyed, [], [], [], []]


def _help(group: str) -> Command:
    async def run(session: Session, words: Words) -> Value:
        return [name.upper().replace("|", " ") for name in _SUBCOMMANDS if name.startswith(group)]

    return Command(f"{group}|help", run, Role.READER, 0, 0)


_GROUPS = ("client", "command", "memory", "module")
_ALL = [
    *bloom.COMMANDS,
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
    # These are never queued. What they do to a transaction is in dialogue.py.
    Command("quit", _quit, Role.NOBODY, 0, None),
    Command("reset", _reset, Role.NOBODY, 0, 0),
    *(Command(name, handshake.ok, Role.READER, 0, 0) for name in ("multi", "exec", "discard")),
]
DATA_COMMANDS = {command.name for command in (*bloom.COMMANDS, *keyspace.COMMANDS)}
TABLE = {command.name.encode(): command for command in _ALL if "|" not in command.name}
_SUBCOMMANDS = {command.name: command for command in _ALL if "|" in command.name}
