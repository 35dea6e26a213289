import dataclasses
import inspect
import io
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vsbbf
import vsbbf_client
from tests.support.wire import decode
from vsbbf.http.decoding.key_codecs import decoder_for
from vsbbf.kernel.keys import digest_all
from vsbbf.store import results
from vsbbf_client import _keys, _results

AWKWARD = [
    "",
    "\n",
    "a\nb",
    "a\r",
    "\r\n",
    "\0",
    "\ufeffa",
    " a",
    "é😀",
    b"\xff\xfe",
    17,
    -(10**30),
]


def test_the_everyday_calls(sdk, name):
    seen = sdk.create(name, capacity=np.int64(1000), error_rate=0.001, hashes=Fraction(15, 2))
    assert (seen.add("a"), seen.add("a")) == (True, False)
    assert (seen.contains("a"), sdk.filter(name).contains("b")) == (True, False)
    assert seen.add_many(key for key in "abb") == [False, True, False]
    assert seen.contains_many({"b": 1, "c": 2}) == [True, False]
    assert seen.contains_many([]) == []
    stats = seen.stats()
    assert (stats.name, stats.count, stats.hashes) == (name, 2, 7.5)
    assert stats.layers[0].blocks[0].bits == 8192
    assert sdk.list_filters(name) == [stats]
    assert sdk.stats().used_bytes >= stats.charged_bytes
    assert sdk.plan(memory="1MB", window=vsbbf_client.Window(9)).window.generations == 4
    assert seen.clear().count == 0
    seen.drop()
    assert sdk.list_filters(name) == []


def test_an_awkward_key_is_the_same_alone_in_a_batch_and_in_process(sdk, name, tmp_path):
    remote = sdk.create(name, capacity=1000, error_rate=1e-9)
    assert [remote.add(key) for key in AWKWARD] == [True] * len(AWKWARD)
    assert all(remote.contains_many(AWKWARD))
    assert not any(remote.contains_many(["a", "b", "\r"]))
    remote.export(tmp_path / "f")
    assert all(vsbbf.Filter.load(tmp_path / "f", mmap=True).contains_many(AWKWARD))


@given(st.lists(st.sampled_from(AWKWARD) | st.text() | st.binary() | st.integers()), st.data())
def test_any_keys_reach_the_server_as_themselves(keys, data):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_keys, "PIECE_KEYS", data.draw(st.integers(1, 3)))
        patch.setattr(_keys, "CHUNK_KEYS", data.draw(st.integers(1, 9)))
        chunks = list(_keys.chunks(keys))
    decoded = [decode(decoder_for(c.content_type.encode()), c.body) for c in chunks]
    assert b"".join(decoded) == digest_all(keys)
    assert sum(chunk.keys for chunk in chunks) == len(keys)


def test_a_stream_is_sent_while_it_is_read(sdk, client, name):
    def keys():
        yield from range(120_000)
        assert client.filter(name).stats().inserted_keys == 100_000

    assert len(sdk.create(name, capacity=10**6).add_many(keys())) == 120_000


def test_long_keys_make_shorter_chunks():
    sizes = [len(chunk.body) for chunk in _keys.chunks("k" * 2000 for _ in range(10_000))]
    assert max(sizes) < 2 * _keys.CHUNK_BYTES < sum(sizes)


@pytest.mark.parametrize("bad", [None, 1.5, True, np.float32(1), "\ud800", bytearray(b"a")])
def test_a_bad_key_in_a_collection_stops_all_of_it(sdk, name, bad):
    remote = sdk.create(name, capacity=1000)
    with pytest.raises(vsbbf_client.InvalidKeyError, match="position 60000 "):
        remote.add_many([b"a"] * 60_000 + [bad])
    with pytest.raises(vsbbf_client.InvalidKeyError):
        remote.contains(bad)
    assert remote.stats().count == 0


def test_a_bad_key_in_a_stream_says_how_far_it_got(sdk, name):
    remote = sdk.create(name, capacity=10**6)
    with pytest.raises(vsbbf_client.InvalidKeyError, match="position 60000 ") as caught:
        remote.add_many(iter([*range(60_000), None]))
    assert caught.value.keys_done == remote.stats().inserted_keys == 50_000


@pytest.mark.parametrize("single", ["abc", b"abc"])
def test_a_bare_string_is_no_batch(sdk, single):
    for method in (sdk.filter("a").add_many, sdk.filter("a").contains_many):
        with pytest.raises(vsbbf_client.InvalidKeyError, match="put it in a list"):
            method(single)


def test_each_refusal_has_its_exception(sdk, name):
    full = sdk.create(name, capacity=1, on_full="reject")
    other = sdk.create(name + "other", capacity=999)
    for kind, attempt in [
        (vsbbf_client.FilterNotFoundError, lambda: sdk.filter(name + "x").contains("a")),
        (vsbbf_client.FilterNotFoundError, lambda: sdk.filter(name + "x").contains_many([])),
        (vsbbf_client.FilterExistsError, lambda: sdk.create(name, capacity=2)),
        (vsbbf_client.FilterFullError, lambda: full.add_many([1, 2])),
        (vsbbf_client.IncompatibleFiltersError, lambda: full.merge(other)),
        (vsbbf_client.InvalidFileError, lambda: sdk.import_filter(name, io.BytesIO(b"x" * 99))),
        (vsbbf_client.InvalidRequestError, lambda: sdk.create(name, capasity=2)),
        (vsbbf_client.InvalidRequestError, lambda: sdk.create(name, capacity=object())),
        (vsbbf_client.InvalidRequestError, lambda: sdk.create("\ud800", capacity=2)),
        (vsbbf_client.InvalidRequestError, lambda: sdk.filter("")),
    ]:
        with pytest.raises(kind):
            attempt()
    with pytest.raises(vsbbf_client.OverBudgetError) as caught:
        sdk.create(name + "x", memory="1TB")
    assert (caught.value.status, caught.value.code) == (507, "over_budget")
    assert caught.value.problem["free_bytes"] > 0


def test_names_that_look_like_paths(connect, start):
    sdk, names = connect(start().url), [".", "..", "/", "a/../b", "a?b#c", "ü"]
    for each in names:
        assert sdk.create(each, capacity=9).add("key")
    assert [stats.name for stats in sdk.list_filters()] == sorted(names)


def test_the_list_follows_its_pages(sdk, name, monkeypatch):
    monkeypatch.setattr("vsbbf_client._flows._PAGE_FILTERS", 2)
    for number in range(5):
        sdk.create(f"{name}{number}", capacity=1)
    assert len(sdk.list_filters(name)) == 5


def test_over_capacity_is_noticed_and_logged_once(sdk, name, caplog):
    remote = sdk.create(name, capacity=5, on_full="degrade")
    remote.add(1)
    assert not remote.over_capacity
    remote.add_many(range(9))
    remote.add(99)
    assert (remote.over_capacity, caplog.text.count("over capacity")) == (True, 1)


def test_shrink_merge_swap_export_and_import(sdk, name, tmp_path):
    first, second = (sdk.create(name + tail, memory="3MB") for tail in "12")
    first.add("a")
    second.add("b")
    assert first.merge(second).count == 2
    assert second.swap(first.name).count == 2
    buffer = io.BytesIO()
    second.export(buffer)
    assert second.shrink(memory="1KB", dry_run=True).bits == second.shrink(memory="1KB").bits
    second.export(tmp_path / "f")
    for source in (io.BytesIO(buffer.getvalue()), str(tmp_path / "f")):
        assert sdk.import_filter(name, source).contains_many(["a", "b", "c"]) == [True, True, False]


def test_a_failed_export_leaves_the_old_file(sdk, name, tmp_path):
    (tmp_path / "f").write_text("old")
    with pytest.raises(vsbbf_client.FilterNotFoundError):
        sdk.filter(name).export(tmp_path / "f")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_results_have_the_servers_fields():
    pairs = [(getattr(vsbbf, n), getattr(_results, n)) for n in ("LayerStats", "BlockStats")]
    pairs += [(results.Preview, _results.Plan), (results.ServerStats, _results.ServerStats)]
    pairs += [(results.FilterStats, _results.Stats), (results.FollowStats, _results.FollowStats)]
    pairs += [(results.StorageStats, _results.StorageStats)]
    for pair in pairs:
        theirs, ours = ([field.name for field in dataclasses.fields(kind)] for kind in pair)
        assert ours == theirs


@pytest.mark.parametrize("kind", ["Client", "Filter"])
def test_the_async_classes_mirror_the_sync_ones(kind):
    def surface(cls):
        methods = inspect.getmembers(cls, inspect.isfunction)
        public = [(n, m) for n, m in methods if n == "__init__" or not n.startswith("_")]
        return {n.replace("aclose", "close"): [*inspect.signature(m).parameters] for n, m in public}

    assert surface(getattr(vsbbf_client, f"Async{kind}")) == surface(getattr(vsbbf_client, kind))


def test_a_stream_that_has_a_length_is_read_once(sdk, name):
    class ProgressBar:
        keys = iter(range(120_000))

        def __iter__(self):
            return self.keys

        def __len__(self):
            return 120_000

        def __contains__(self, key):
            return False

    remote = sdk.create(name, capacity=10**6)
    assert len(remote.add_many(ProgressBar())) == 120_000
    assert all(remote.contains_many(range(120_000)))


def test_a_few_very_long_keys_make_several_chunks():
    chunks = list(_keys.chunks(["k" * 60_000] * 1000))
    assert max(len(chunk.body) for chunk in chunks) < 2 * _keys.CHUNK_BYTES
    assert sum(chunk.keys for chunk in chunks) == 1000


def test_handles_of_one_name_agree_on_over_capacity(sdk, name):
    sdk.create(name, capacity=10, on_full="degrade").add_many(range(1000))
    assert sdk.filter(name).over_capacity


def test_doubt_about_any_chunk_is_doubt_about_the_query(client, name):
    subject = client.create(name, capacity=1000)

    def keys():
        yield from range(55_000)
        subject.mark_complete(subject.stats().epoch)

    assert sum(subject.contains_many(keys(), if_complete=True)) == 50_000
    assert subject.doubt == "incomplete"
    assert (subject.contains("a", if_complete=True), subject.doubt) == (False, None)


def test_each_package_takes_the_others_window(client):
    assert client.plan(capacity=9, window=vsbbf.Window(60, 2)).window.generations == 2
    assert vsbbf.Filter(capacity=9, window=vsbbf_client.Window(60, 2)).stats().window.seconds == 60
