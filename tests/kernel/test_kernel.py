import importlib.util
import itertools
import json
import math
import random
import subprocess
import sysconfig
from fractions import Fraction
from pathlib import Path

import mmh3
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.wire import prefixed
from vsbbf.filter.sizing.shape import Shape, block_spans
from vsbbf.kernel import _native, fallback
from vsbbf.kernel.layer_table import MASKS, OFFSETS, ONES

UNLIMITED = 2**62


@pytest.fixture(scope="module")
def kernels(tmp_path_factory):
    """The fallback, the C as this processor runs it, and the C that older processors run."""
    source, include = Path(fallback.__file__).parent / "c/native.c", sysconfig.get_path("include")
    flags = ["-O1", "-shared", "-fPIC", "-Wall", "-Werror", f"-I{include}"]

    def build(variant):
        library = tmp_path_factory.mktemp(variant) / "_native.so"
        subprocess.run(["cc", *flags, f"-DVSBBF_{variant}", source, "-o", library], check=True)
        return importlib.util.module_from_spec(
            importlib.util.spec_from_file_location("_native", library)
        )

    return [fallback, _native, build("PORTABLE"), build("WITHOUT_AVX512")]


@st.composite
def shapes(draw):
    bits = 64 * draw(st.integers(8, 3000))
    hashes = draw(st.integers(1, 64) | st.floats(2**-10, 64))
    sizes = [
        draw(st.sampled_from([span, span, span, max(span // 4, 64), 0]))
        for span in block_spans(bits)
    ]
    return Shape(bits, hashes, tuple(sizes) if any(sizes) else tuple(block_spans(bits)))


def set_bits(kernel, shape, digest):
    bits = bytearray(shape.size_bits // 8)
    kernel.insert(shape.table(0), memoryview(bits), digest, bytearray(1), 1)
    number = int.from_bytes(bits, "little")
    return [i for i, bit in enumerate(reversed(f"{number:b}")) if bit == "1"]


def positions_by_definition(bits, hashes, digest):
    """docs/algorithm.md in exact arithmetic, with no table and no fixed point."""
    h1, h2 = int.from_bytes(digest[:8], "little"), int.from_bytes(digest[8:], "little")
    u, positions = Fraction(h2 >> 32, 2**32), set()
    for i in range(math.ceil(hashes)):
        point = (i + u) * bits / Fraction(hashes)
        x = (h1 + i * (h2 | 1)) % 2**64
        x = (x ^ x >> 32) * 0xD6E8FEB86659FD93 % 2**64
        start = 0
        for span in block_spans(bits):
            if start <= point < start + span:
                positions.add(start + (x ^ x >> 32) % span)
            start += span
    return sorted(positions)


@given(st.integers(8, 500), st.integers(1, 64) | st.floats(0.1, 30), st.binary(max_size=9))
def test_keys_set_the_bits_that_the_definition_gives(kernels, words, hashes, key):
    digest = mmh3.hash_bytes(key)
    expected = positions_by_definition(64 * words, hashes, digest)
    for kernel in kernels:
        assert set_bits(kernel, Shape.whole(64 * words, hashes), digest) == expected


@pytest.mark.parametrize(
    ("key", "digest", "bits", "hashes", "positions"),
    [
        (b"", "00000000000000000000000000000000", 1984, 5, [0, 598, 811, 1168, 1709]),
        (b"hello", "029bbd41b3a7d8cb191dae486a901e5b", 1984, 5, [73, 724, 809, 1184, 1558]),
        (
            b"hello",
            "029bbd41b3a7d8cb191dae486a901e5b",
            9600,
            7.5,
            [73, 257, 2772, 3094, 4256, 4905, 5942, 9235],
        ),
        (b"17", "6174693c483abae057d822c6cc4c67b9", 512, 2.25, [98, 173]),
    ],
)
def test_digests_and_positions_never_change(kernels, key, digest, bits, hashes, positions):
    for kernel in kernels:
        assert kernel.hash_keys([key]).hex() == digest
        assert set_bits(kernel, Shape.whole(bits, hashes), bytes.fromhex(digest)) == positions


@given(shapes(), st.integers(0, 2**64 - 1), st.integers(0, 1300), st.integers(0, 2**32))
def test_all_kernels_agree_bit_for_bit(kernels, shape, salt, count, seed):
    rng = random.Random(seed)
    pool = [rng.randbytes(16) for _ in range(count)] + [bytes(16), b"\xff" * 16]
    inserted, queried = (b"".join(rng.choices(pool, k=count)) for _ in range(2))
    flags = bytes(rng.random() < 0.2 for _ in range(count))
    limit = rng.choice([UNLIMITED, UNLIMITED, rng.randrange(count + 1)])
    outcomes = []
    for kernel in kernels:
        table, bits = shape.table(salt), memoryview(bytearray(shape.size_bits // 8))
        seen, found = bytearray(flags), bytearray(flags)
        progress = kernel.insert(table, bits, inserted, seen, limit)
        hits = kernel.query(table, bits, queried, found)
        assert sum(table[ONES:]) == int.from_bytes(bits, "little").bit_count()
        assert hits == sum(found) - sum(flags)
        outcomes.append((progress, seen, found, table, bytes(bits)))
    assert outcomes[0] == outcomes[1] == outcomes[2]


@given(shapes(), st.lists(st.binary(max_size=20), max_size=300))
def test_no_false_negatives_at_any_length_and_number_of_hashes(kernels, shape, keys):
    for kernel in kernels:
        table, bits = shape.table(0), memoryview(bytearray(shape.size_bits // 8))
        digests = kernel.hash_keys(keys)
        kernel.insert(table, bits, digests, bytearray(len(keys)), UNLIMITED)
        assert kernel.query(table, bits, digests, bytearray(len(keys))) == len(keys)


@pytest.mark.parametrize("longest", [8, 15, 16, 31, 32, 300])
def test_every_key_length_hashes_as_mmh3_does(kernels, longest):
    rng = random.Random(1)
    sizes = [*rng.choices(range(longest + 1), k=600), *range(longest + 1)]
    keys = [rng.randbytes(size).replace(b"\n", b".").rstrip(b"\r") for size in sizes]
    expected = b"".join(map(mmh3.hash_bytes, keys))
    for kernel in kernels:
        assert kernel.hash_keys(keys) == expected
        assert kernel.hash_lines(b"\r\n".join(keys), 0, 999, 999)[0] == expected
        assert kernel.hash_prefixed(prefixed(keys), 0, 999, 999)[0] == expected
        words = b"".join(b"$%d\r\n%s\r\n" % (len(key), key) for key in keys)
        assert kernel.hash_arguments(words, 0, 999, 999)[0] == expected


@given(
    st.lists(st.sampled_from([b"\n", b"\r", b"\0", b"\1\0\0\0", b"key" * 9, b"\n" * 70])), st.data()
)
def test_all_kernels_frame_any_body_alike(kernels, parts, data):
    body = b"".join(parts) * data.draw(st.integers(1, 20))
    start, most = data.draw(st.integers(0, len(body))), data.draw(st.integers(0, 2000))
    longest = data.draw(st.sampled_from([0, 1, 27, 28, 10**6]))
    for function in ("hash_lines", "hash_prefixed"):
        first, *rest = (getattr(kernel, function)(body, start, most, longest) for kernel in kernels)
        assert rest == [first] * len(rest)


@pytest.mark.parametrize("layout", [{}, {"separators": ",:"}, {"indent": "\t"}])
@pytest.mark.parametrize("longest", [0, 7, 16, 31, 300])
def test_plain_json_strings_hash_as_mmh3_does(kernels, longest, layout):
    rng = random.Random(2)
    letters = [chr(code) for code in range(32, 128) if chr(code) not in '"\\']
    sizes = [*rng.choices(range(longest + 1), k=700), longest]
    keys = ["".join(rng.choices(letters, k=size)) for size in sizes]
    text = json.dumps(keys, ensure_ascii=False, **layout).encode()
    for kernel in kernels:
        assert kernel.hash_strings(text, longest) == b"".join(map(mmh3.hash_bytes, keys))
        assert kernel.hash_strings(text, longest - 1) is None


def test_any_byte_anywhere_in_json_strings_is_read_rightly_or_left_to_the_parser(kernels):
    text, read = b' ["", "0123456789abcdefg" ,"xy"]', 0
    for at, byte, cut in itertools.product(range(len(text) + 1), [None, *range(256)], (0, 1)):
        altered = text[:at] + (b"" if byte is None else bytes([byte])) + text[at + cut :]
        first, *rest = (kernel.hash_strings(altered, 99) for kernel in kernels)
        assert rest == [first] * len(rest)
        if first is not None:
            assert first == b"".join(map(mmh3.hash_bytes, json.loads(altered)))
            read += 1
    assert read > 19 * 94


def test_a_slice_of_long_keys_ends_by_its_size(kernels):
    keys = [b"k" * 60_000] * 30
    for kernel in kernels:
        assert kernel.hash_lines(b"\n".join(keys), 0, 99, 60_000)[1] == 18 * 60_001
        assert kernel.hash_prefixed(prefixed(keys), 0, 99, 60_000)[1] == 18 * 60_004


def test_only_plain_keys_are_hashed_directly(kernels):
    for kernel in kernels:
        numbers = [0, -1, 2**63 - 1, -(2**63)]
        assert kernel.hash_keys(numbers) == kernel.hash_keys([str(n) for n in numbers])
        assert kernel.hash_keys(["é€😀"]) == mmh3.hash_bytes("é€😀".encode())
        for other in (True, None, 1.0, 2**63, "\ud800", bytearray(b"a")):
            assert kernel.hash_keys(["a", other]) is None


def test_flags_are_encoded_as_json(kernels):
    for kernel in kernels:
        assert kernel.encode_flags(b"") == b""
        assert kernel.encode_flags(b"\1\0\0\1") == b"true,false,false,true"


@pytest.mark.parametrize(
    ("index", "value"),
    [(0, 0), (1, 0), (1, 1), (1, 2**63), (OFFSETS, 1024), (OFFSETS, 2**64 - 1), (MASKS, 2047)],
)
def test_the_c_kernel_refuses_a_table_that_points_outside_the_bits(index, value):
    table = Shape.whole(1024, 3).table(0)
    table[index] = value
    with pytest.raises(ValueError, match="does not fit"):
        _native.query(table, memoryview(bytes(128)), bytes(16), bytearray(1))


def test_kernels_refuse_mismatched_or_read_only_buffers(kernels):
    table = Shape.whole(1024, 3).table(0)
    for kernel in kernels:
        with pytest.raises(ValueError, match="does not fit"):
            kernel.query(table, memoryview(b""), bytes(16), bytearray(1))
        with pytest.raises(ValueError, match="one flag for each"):
            kernel.query(table, memoryview(bytes(128)), bytes(16), bytearray(2))
        with pytest.raises(TypeError):
            kernel.insert(table, memoryview(bytes(128)), bytes(16), bytearray(1), 1)


@given(st.lists(st.text(max_size=300) | st.integers(-(2**63), 2**63 - 1), max_size=9))
def test_any_text_and_any_integer_hashes_as_its_utf8(kernels, keys):
    wanted = b"".join(mmh3.mmh3_x64_128_digest(str(key).encode()) for key in keys)
    assert {kernel.hash_keys(keys) for kernel in kernels} == {wanted}


@pytest.mark.parametrize("seed", range(20))
def test_all_kernels_hash_any_column_alike_and_stop_at_a_bad_value(kernels, seed):
    chance = np.random.default_rng(seed)
    count, data = int(chance.integers(300)), chance.bytes(int(chance.integers(400)))
    words = chance.integers(2**64, size=count, dtype=np.uint64) >> chance.integers(
        64, size=count, dtype=np.uint64
    )
    starts = chance.integers(max(len(data) - 30, 1), size=count)
    sizes = chance.integers(32 + seed % 3, size=count)
    views = np.stack(
        [sizes, words, chance.integers(300, size=count) // 299, starts],
        1,
        dtype=np.uint32,
        casting="unsafe",
    )
    points = chance.choice(
        [0x41, 0xE9, 0x7FF, 0x800, 0xFFFF, 0x10FFFF] * 99 + [0xDC00, 0x110000], count * 3
    )
    results = {
        (
            kernel.hash_integers(words, False),
            kernel.hash_integers(~words, True),
            kernel.hash_ranges(data, starts, starts + sizes, True),
            kernel.hash_ranges(data, starts.astype("i4"), (starts + sizes).astype("i4"), False),
            kernel.hash_views(views.ravel().view(np.uint8), (data,)),
            kernel.hash_utf32(points.astype(np.uint32), sizes % 4),
        )
        for kernel in kernels
    }
    assert len(results) == 1
