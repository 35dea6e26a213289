"""The same random commands, valid and not, to us and to the real RedisBloom and Redis."""

import random

import pytest

from tests.support.redis_server import Link
from tests.support.server import Server

NAMES = ["a", "b", "user:{42}:seen", "é/ü", "A"]
BAD_NUMBERS = ["x", "", "0", "-1", "1.5", "010", "+1", "nan", "inf", " 1", "1", "9" * 20]
RARE = "1e-15"
"""An error rate at which neither side has chance false positives."""


@pytest.fixture(scope="module")
def ours():
    with Server("--resp-port", 0) as server:
        yield server


def random_command(chance):
    def pick(*choices):
        return chance.choice(choices)

    def mostly(value):
        return value if chance.random() < 0.9 else chance.choice(BAD_NUMBERS)

    def some(*options):
        return [word for each in chance.sample(options, pick(0, 0, 1, 1, 2)) for word in each]

    name, item = chance.choice(NAMES), pick(*range(11), "")
    items = [pick(*range(11), "") for _ in range(pick(1, 2, 6))]
    capacity, expansion = mostly(pick(1000, 2000)), ["EXPANSION", mostly(pick(1, 4))]
    sized = ["ERROR", mostly(RARE), "CAPACITY", capacity]
    pattern = pick("*", "?", "[a-b]", "[^a]*", "user:{*}:*", "*:*n", "\\a", "[b-a", "é*")
    words = pick(
        *[["BF.ADD", name, item], ["BF.EXISTS", name, item]] * 4,
        *[["BF.MADD", name, *items], ["BF.MEXISTS", name, *items]] * 3,
        ["BF.RESERVE", name, mostly(RARE), capacity, *some(expansion, ["NONSCALING"], ["x"])],
        ["BF.RESERVE", name, RARE, pick(3, 5), "nonscaling"],
        [
            "BF.INSERT",
            name,
            *sized,
            *some(expansion, ["NOCREATE"], ["NONSCALING"]),
            "ITEMS",
            *items,
        ],
        ["BF.INSERT", name, *some(["nocreate"], ["foo"]), "items", *items],
        ["BF.CARD", name],
        ["BF.INFO", name],
        ["BF.INFO", name, pick("capacity", "FILTERS", "items", "EXPANSION", "x")],
        ["BF.SCANDUMP", name, "x"],
        ["BF.LOADCHUNK", name, pick(1, 2, "x"), "junk"],
        [pick("DEL", "UNLINK", "EXISTS", "TOUCH"), *chance.sample(NAMES, pick(1, 2))],
        [pick("TYPE", "TTL", "PERSIST", "EXPIRETIME"), name],
        [pick("RENAME", "RENAMENX"), name, chance.choice(NAMES)],
        [
            "EXPIRE",
            name,
            pick(0, -1, "x", chance.randrange(1, 10**6) * 1000),
            *some(["NX"], ["xx"], ["GT"], ["LT"], ["?"]),
        ],
        ["KEYS", pattern],
        ["MEMORY", "USAGE", "missing", *some(["SAMPLES", pick(0, 5, -1, "x")], ["x"])],
        ["SCAN", pick(0, 0, "x"), "MATCH", pattern, "COUNT", pick(1000, 1000, 0, "x")],
        [pick("DBSIZE", "PING", "ROLE", "MULTI", "EXEC", "EXEC", "DISCARD")],
        pick(
            ["ECHO", item],
            ["SELECT", pick(0, 1, "x")],
            ["NOPE", *items],
            ["FLUSHDB", *some(["x"], ["SYNC"])],
        ),
        pick(["CLIENT", "GETNAME"], ["CLIENT", "SETNAME", pick("n", "a b", "")], ["CLIENT", "x"]),
        pick(["AUTH", "x"], ["AUTH", pick("default", "bob"), "x"], ["HELLO", pick(4, "x")]),
    )
    if chance.random() < 0.06:
        words = (
            words[: chance.randrange(1, len(words) + 1)] if chance.random() < 0.7 else [*words, "x"]
        )
    return [pick(str.upper, str.lower)(words[0]), *words[1:]]


def random_set_command(chance):
    """Our sets answer BF.* commands too, so those go only to a name that never has a set."""
    name, other = chance.choice(NAMES), chance.choice(NAMES)
    members = [chance.choice([*range(5), ""]) for _ in range(chance.choice([1, 1, 2, 8]))]
    words = chance.choice(
        [
            *[["SADD", name, *members], ["SREM", name, *members]] * 5,
            *[["SISMEMBER", name, members[0]], ["SMISMEMBER", name, *members], ["SCARD", name]] * 3,
            [chance.choice(["EXISTS", "TYPE", "DEL", "TTL", "PERSIST"]), name],
            [chance.choice(["RENAME", "RENAMENX"]), name, other],
            ["EXPIRE", name, chance.choice([0, 100_000])],
            ["SCAN", 0, "COUNT", 1000, "TYPE", chance.choice(["set", "SET", "MBbloom--", "list"])],
            [chance.choice(["DBSIZE", "MULTI", "EXEC", "EXEC", "DISCARD"])],
        ]
    )
    if chance.random() < 0.06:
        words = words[:-1] or words if chance.random() < 0.7 else [*words, "x"]
    return [chance.choice([str.upper, str.lower])(words[0]), *words[1:]]


def comparable(reply):
    """Without sizes, the order of names, the seconds that have passed and who the server is."""
    if isinstance(reply, list):
        if "+Size" in reply:
            reply[reply.index("+Size") + 1] = "any"
        if b"proto" in reply:
            return [each for at, each in enumerate(reply) if at not in (4, 8, 14)]
        items = [comparable(each) for each in reply[1:]]
        return [reply[0], *(sorted(items) if all(isinstance(i, bytes) for i in items) else items)]
    if isinstance(reply, str) and reply[1:].isdigit() and (seconds := int(reply[1:])) > 900:
        return pytest.approx(seconds, abs=50)
    return reply


def compare_replies(us, them, pipeline):
    us.send(*pipeline)
    them.send(*pipeline)
    for command in pipeline:
        assert comparable(us.read()) == comparable(them.read()), command


@pytest.mark.parametrize("seed", range(6))
def test_replies_are_redisblooms(ours, redisbloom, protocol, seed):
    chance = random.Random(seed * 10 + protocol)
    with Link(ours.resp_port) as us, Link(redisbloom.port) as them:
        for link in (us, them):
            link("FLUSHDB")
            link("HELLO", protocol)
        for _ in range(250):
            pipeline = [random_command(chance) for _ in range(chance.choice([1, 1, 20]))]
            if chance.random() < 0.2:
                name = chance.choice(NAMES)
                pipeline += [["BF.MADD", name, n, n + 5][: chance.choice([3, 4])] for n in range(6)]
            # After a refused SELECT we differ on purpose.
            for at in reversed(
                [at for at, each in enumerate(pipeline) if each[0].upper() == "SELECT"]
            ):
                pipeline.insert(at + 1, ["SELECT", 0])
            compare_replies(us, them, pipeline)


@pytest.mark.parametrize("seed", range(2))
def test_sets_reply_as_those_of_redis(ours, redisbloom, protocol, seed):
    chance = random.Random(seed * 10 + protocol)
    with Link(ours.resp_port) as us, Link(redisbloom.port) as them:
        for link in (us, them):
            link("FLUSHDB")
            link("HELLO", protocol)
            link("BF.ADD", "bloom", 1)
            for command in ("SADD", "SREM", "SISMEMBER", "SMISMEMBER"):
                assert link(command, "bloom", 1).startswith("-WRONGTYPE ")
            assert link("SCARD", "bloom").startswith("-WRONGTYPE ")
        for _ in range(150):
            pipeline = [random_set_command(chance) for _ in range(chance.choice([1, 1, 12]))]
            if chance.random() < 0.2:
                verb, name = chance.choice(["SADD", "SREM"]), chance.choice(NAMES)
                pipeline += [[verb, name, n, n + 1][: chance.choice([3, 4])] for n in range(5)]
            compare_replies(us, them, pipeline)
