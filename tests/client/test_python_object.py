"""Pickles, columns, streams, written-out quantities and help."""

import asyncio
import gzip
import inspect
import io
import multiprocessing
import operator
import os
import pickle
import ssl
import stat
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vsbbf
import vsbbf_client
from tests.support.streams import Trickle
from tests.support.wire import decode
from vsbbf import units
from vsbbf.http.decoding.key_codecs import decoder_for
from vsbbf.kernel.keys import digest_all
from vsbbf_client import AsyncClient, Client, InvalidKeyError, InvalidRequestError, _keys, _spec


def test_filters_clients_and_errors_reach_worker_processes_and_come_back(client, name):
    remote, local = client.create(name, capacity=9), vsbbf.Filter(capacity=9)
    assert [remote.add("a"), local.add("a")] == [True, True]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert list(pool.map(operator.contains, [remote, remote, local], "aba")) == [
            True,
            False,
            True,
        ]
        assert pool.submit(remote.add, "b").result()
        assert "b" in pool.submit(client.filter, name).result()
        error = pool.submit(client.filter(name + "x").stats).exception()
    assert (type(error), error.status) == (vsbbf_client.FilterNotFoundError, 404)


async def test_an_async_client_pickles_in_mid_use(server, name):
    async with AsyncClient(server.url) as sdk:
        remote = await sdk.create(name, capacity=9)
        await remote.add("a")
        twin, handle = pickle.loads(pickle.dumps((sdk, remote)))
    async with twin:
        assert await asyncio.gather(handle.contains("a"), handle.contains("b")) == [True, False]


def test_an_ssl_context_cannot_be_pickled_and_the_error_says_what_can():
    with pytest.raises(TypeError, match="CA file's path"):
        pickle.dumps(Client(verify=ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)))


def test_every_column_is_sent_as_its_plain_keys():
    from tests.support.columns import COLUMNS

    def digests(column):
        chunks = _keys.chunks(_keys.check_batch(column))
        return b"".join(
            decode(decoder_for(each.content_type.encode()), each.body) for each in chunks
        )

    assert [
        name for name, (column, keys) in COLUMNS.items() if digests(column) != digest_all(keys)
    ] == []


def test_nulls_floats_and_tables_are_refused_and_nothing_is_inserted(sdk, name, monkeypatch):
    from tests.support.columns import REFUSALS

    monkeypatch.setattr(_keys, "CHUNK_KEYS", 15_000)
    remote = sdk.create(name, capacity=9)
    for batch, message in REFUSALS.values():
        with pytest.raises(InvalidKeyError, match=message):
            remote.add_many(batch)
    assert remote.stats().inserted_keys == 0


def test_a_guard_does_not_backfill_a_tables_column_names():
    import pandas as pd

    guard = vsbbf_client.Guard(vsbbf.Filter(capacity=9), {"a": 1})
    with pytest.raises(InvalidKeyError, match="whole table"):
        guard.backfill(pd.DataFrame({"id": ["a"]}))
    assert guard["a"] == 1


def test_numpys_s_type_warns(client, name):
    with pytest.warns(RuntimeWarning, match="NUL") as caught:
        client.create(name, capacity=9).add_many(np.array([b"a"]))
    assert caught[0].filename == __file__


def test_the_answers_as_an_array(sdk, name, monkeypatch):
    remote = sdk.create(name, capacity=10**5, error_rate=1e-9)
    added = remote.add_many(np.arange(60_003) // 2, as_array=True)
    assert (added.dtype, added.tolist()) == (bool, [True, False] * 30_001 + [True])
    assert remote.contains_many([1, -1], as_array=True).tolist() == [True, False]
    assert remote.contains_many([], as_array=True).shape == (0,)
    monkeypatch.setitem(sys.modules, "numpy", None)
    with pytest.raises(InvalidRequestError, match="needs numpy"):
        remote.add_many(["unsent"], as_array=True)
    assert not remote.contains("unsent")


def test_bytes_streams_and_fifos(sdk, name, tmp_path):
    remote = sdk.create(name, capacity=999)
    remote.add("a")
    remote.export(trickle := Trickle())
    data = remote.to_bytes()
    assert (trickle.data, "a" in vsbbf.Filter.from_bytes(data)) == (data, True)
    zipped = gzip.GzipFile(fileobj=Trickle(gzip.compress(data)))
    for source in (data, memoryview(data), Trickle(data), zipped):
        assert sdk.import_filter(name + "copy", source).to_bytes() == data
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor(1) as pool:
        reading = pool.submit(pipe.read_bytes)
        remote.export(pipe)
        assert (reading.result(), pipe.is_fifo()) == (data, True)
        pool.submit(pipe.write_bytes, data)
        assert sdk.import_filter(name + "piped", pipe).contains("a")
    for mistake in (lambda: remote.export(io.StringIO()), lambda: sdk.import_filter(name, 7)):
        with pytest.raises(InvalidRequestError, match="binary"):
            mistake()


@pytest.mark.parametrize("mode", [0o600, 0o666])
def test_a_replaced_file_keeps_its_mode(sdk, name, tmp_path, mode):
    (tmp_path / "f").touch()
    (tmp_path / "f").chmod(mode)
    sdk.create(name, capacity=9).export(tmp_path / "f")
    assert stat.S_IMODE((tmp_path / "f").stat().st_mode) == mode


@pytest.mark.parametrize("window", ["1h", 3600, timedelta(hours=1), {"seconds": "60m"}])
def test_create_and_plan_take_what_the_command_line_takes(sdk, name, window):
    spec = {
        "capacity": "10k",
        "error_rate": "0.1%",
        "hashes": "15/2",
        "window": window,
        "generations": 2,
    }
    remote = sdk.create(name, **spec)
    for result in (sdk.plan(**spec), remote.stats()):
        assert (result.capacity, result.error_rate, result.hashes) == (10_000, 0.001, 7.5)
        assert result.window == vsbbf_client.Window(3600, 2)
    assert (
        3500 < remote.expire(window if not isinstance(window, dict) else "1h").ttl_seconds <= 3600
    )
    assert remote.shrink(error_rate="5%").error_rate == 0.05


@given(st.lists(st.sampled_from([*"0159.,_ eEkMmhd%-", "min", ",000"]), max_size=5).map("".join))
def test_both_packages_read_a_quantity_alike(text):
    def outcome(read, *arguments):
        try:
            return read(*arguments)
        except ValueError:
            return None

    assert outcome(_spec.read_rate, text) == pytest.approx(outcome(units.parse_rate, text))
    assert outcome(_spec.read_seconds, text, "") == pytest.approx(
        outcome(units.parse_seconds, text)
    )
    capacity = (outcome(_spec.spec_body, text, *[None] * 8, {}) or {}).get("capacity")
    assert outcome(units.parse_count, text) == (capacity if isinstance(capacity, int) else None)


def test_exists(sdk, name):
    remote = sdk.filter(name)
    assert not remote.exists()
    sdk.create(name, capacity=9)
    assert remote.exists()


@pytest.mark.parametrize("variable", ["VSBBF_TOKEN", "VSBBF_TOKEN_FILE"])
def test_from_env(start, tmp_path, monkeypatch, variable):
    (tmp_path / "token").write_text("secret\n")
    monkeypatch.setenv("VSBBF_URL", start("--no-persist", "--token", "secret").url)
    monkeypatch.setenv(variable, "secret" if variable == "VSBBF_TOKEN" else str(tmp_path / "token"))
    with Client.from_env(retries=0) as client:
        assert client.stats().filters == 0
    assert repr(AsyncClient.from_env()) == repr(client).replace(".Client", ".AsyncClient")
    assert "secret" not in repr(client)


def test_help_names_the_arguments_and_reprs_are_short(client, name):
    for kind in (Client, AsyncClient):
        for method in (kind.create, kind.plan):
            assert {"capacity", "error_rate", "window"} < {*inspect.signature(method).parameters}
        assert '"10M"' in kind.create.__doc__
    for kind in (Client, AsyncClient, vsbbf_client.Filter, vsbbf_client.AsyncFilter):
        assert [
            n for n, member in inspect.getmembers(kind) if n[0] != "_" and not member.__doc__
        ] == []
    remote = client.create(name + "x" * 300, capacity="1M", window="1h")
    stats, whole = remote.stats(), client.stats()
    for each in (client, stats, stats.layers[0], client.plan(capacity="1M"), whole, whole.storage):
        assert len(repr(each)) < 160
    assert "capacity=1,000,000" in repr(stats)
