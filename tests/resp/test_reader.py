"""The parser, fed whole, byte by byte and in random pieces."""

from array import array

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.redis_server import command_bytes
from vsbbf.kernel.keys import digest_all
from vsbbf.limits import Limits
from vsbbf.resp.commands.glob import compile_glob
from vsbbf.resp.reader import BatchKind as Kind
from vsbbf.resp.reader import CommandBatch, CommandReader, ForeignProtocolError, ProtocolError

SINGLE = {b"BF.ADD": Kind.BF_ADD, b"BF.EXISTS": Kind.BF_EXISTS, b"SISMEMBER": Kind.SISMEMBER}
BATCHES = SINGLE | {b"BF.MADD": Kind.BF_ADD, b"BF.MEXISTS": Kind.BF_EXISTS}
BATCHES |= {b"SMISMEMBER": Kind.SISMEMBER, b"SADD": Kind.SADD, b"SREM": Kind.SREM}

words = st.sampled_from([b"", b"a", b"\r\n", b"*1\r\n$1\r\n"]) | st.binary(max_size=20)
verbs = st.sampled_from([*BATCHES, b"bf.Add", b"bf\x0eadd", b"PING"])
commands = st.builds(lambda verb, rest: [verb, *rest], verbs, st.lists(words, max_size=5))


def meaning(command):
    verb = command[0].upper()
    if verb in BATCHES and (len(command) == 3 if verb in SINGLE else len(command) >= 3):
        return BATCHES[verb], command[1], digest_all(command[2:]), verb not in SINGLE
    return command


def parse(data, piece_bytes):
    reader, found = CommandReader(Limits(max_body_bytes=100_000, max_batch_keys=100)), []
    for at in range(0, len(data), piece_bytes):
        reader.buffer += data[at : at + piece_bytes]
        while item := reader.next():
            if not isinstance(item, CommandBatch):
                found.append(meaning(list(item)))
                continue
            digests = item.digests
            for length in array("I", item.reply_lengths):
                size = 16 * (length or 1)
                found.append((item.kind, item.name, digests[:size], length > 0))
                digests = digests[size:]
    return found


@pytest.fixture(params=[1, 10**6], ids=["byte by byte", "whole"])
def piece_bytes(request, each_kernel):
    return request.param


@given(st.lists(commands, max_size=12), st.integers(2, 99))
def test_any_commands_are_read_wherever_they_are_cut(piece_bytes, sent, other_size):
    data = b"".join(command_bytes(*command) for command in sent) + b"*2\r\n$4\r\nPI"
    assert parse(data, piece_bytes) == parse(data, other_size) == [*map(meaning, sent)]


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (b"PING\r\n\r\n*0\r\n*-1\r\n  echo\ta \n", [[b"PING"], [b"echo", b"a"]]),
        (rb"""x "a b\n\x41\"" 'it\'s\n' "" """ + b"\n", [[b"x", b'a b\nA"', b"it's\\n", b""]]),
        (b"\n \r\n*0\r\n" * 999 + b"PING\n", [[b"PING"]]),
        (b"bf.add f k\r\n", [(True, b"f", digest_all(["k"]), False)]),
    ],
)
def test_inline_commands(piece_bytes, data, expected):
    assert parse(data, piece_bytes) == expected


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"*x\r\n", "invalid multibulk length"),
        (b"*" + b"1" * 11, "invalid multibulk length"),
        (b"*117\r\n", "--max-batch-keys"),
        (b"*1\r\n:1\r\n", "expected '.', got ':'"),
        (b"*1\r\n$-1\r\n", "invalid bulk length"),
        (b"*1\r\n$01\r\na\r\n", "invalid bulk length"),
        (b"*1\r\n$9999999999\r\n", "--max-body"),
        (b"*1\r\n$1\r\nab\r\n", "longer than it says"),
        (b'a "b\n', "unbalanced quotes"),
        (b'a "b"c\n', "unbalanced quotes"),
        (b"a" * 66_000, "too big inline"),
    ],
    ids=lambda value: str(value[:20]),
)
def test_faults_are_found_before_their_data_arrives(piece_bytes, data, cause):
    with pytest.raises(ProtocolError, match=cause):
        parse(data, piece_bytes)


@pytest.mark.parametrize("start", [b"POST / HTTP/1.1", b"GET /a HTTP/1.0", b"Host: a", b"\x16\3\1"])
def test_other_protocols_are_never_run(piece_bytes, start):
    with pytest.raises(ForeignProtocolError):
        parse(start + b"\r\nFLUSHDB\r\n", piece_bytes)


def test_a_pattern_of_many_stars_takes_no_time():
    assert not compile_glob(b"a*" * 200 + b"b").fullmatch(b"a" * 500)
    assert compile_glob(b"a*" * 200 + b"b").fullmatch(b"a" * 500 + b"b")


def test_a_batch_is_found_after_blank_lines():
    reader = CommandReader(Limits())
    reader.buffer += b"\r\n" + command_bytes("BF.ADD", "a", "key")
    assert reader.take_batch(None) is None
    assert isinstance(reader.next(), CommandBatch)
