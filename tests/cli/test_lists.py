"""Lists in the shapes in which they are published give the keys that their user means."""

import re
import shlex

import pytest
from hypothesis import given
from hypothesis import strategies as st

from vsbbf.cli.app import ExitError
from vsbbf.cli.flags import Format
from vsbbf.cli.reading.batches import RecordOptions

HOSTS = """\
# A blocklist
#
# Licence: none

127.0.0.1 localhost localhost.localdomain
255.255.255.255\tbroadcasthost
::1 ip6-localhost ip6-loopback
fe80::1%lo0 localhost
0.0.0.0 0.0.0.0

#[section]
0.0.0.0 a.example
127.0.0.1\t\tb.example # why
  0.0.0.0 c.example d_1.example#why
:: xn--e1a.example
# 0.0.0.0 gone.example
f.example
"""
DOMAINS = ["a.example", "b.example", "c.example", "d_1.example", "xn--e1a.example", "f.example"]

ADBLOCK = """\
[Adblock Plus 2.0]
! Title: a blocklist
||a.example^
||b.example^$third-party
||c.example^$important,all
@@||allowed.example^
||path.example/ads/
||some.example^$script,domain=x.example
||off.example^$badfilter
||*.wild.example^
site.example##.banner
0.0.0.0 d.example
/ads?/
"""

SUM, OTHER_SUM = "ab" * 32, "0F" * 32


@given(st.integers(4, 400))
def test_a_hosts_list_is_recognised_however_a_pipe_cuts_it(read, block_bytes):
    assert read("list.txt", HOSTS, block_bytes=block_bytes) == DOMAINS
    assert read.tally.skipped == 5


def test_a_guess_is_announced_and_can_be_overruled(read, capsys):
    read("list.txt", HOSTS)
    assert re.fullmatch(r"vsbbf: .*hosts format.*--format lines.*\n", capsys.readouterr().err)
    assert read("list.txt", HOSTS, format=Format.hosts) == DOMAINS
    assert read("list.txt", "# a\n0.0.0.0 a.x\n", format=Format.lines) == ["# a", "0.0.0.0 a.x"]
    assert capsys.readouterr().err == ""


def test_each_name_of_a_line_has_a_record_of_its_own(read):
    read("hosts", "0.0.0.0  a.x # why\n0.0.0.0 b.x c.x\n", records=RecordOptions(keep=True))
    assert read.records == ["0.0.0.0  a.x # why", "0.0.0.0 b.x", "0.0.0.0 c.x"]
    read("hosts", HOSTS, records=RecordOptions(keep=True, keep_empty=True))
    assert read.records[:10] == HOSTS.splitlines()[:10]


def test_a_line_of_another_kind_stops_a_guess_and_is_skipped_if_the_format_was_given(read, capsys):
    with pytest.raises(ExitError, match=r"line 18: .*--format hosts.*--format lines"):
        read("list.txt", HOSTS + "not a host\n")
    assert read("list.txt", HOSTS + "not a host\n", format=Format.hosts) == DOMAINS
    assert "line 18, 'not a host'" in capsys.readouterr().err


def test_dedupe_keeps_every_other_line_of_a_list_whose_format_it_has_guessed(read):
    for text in (ADBLOCK, "# a\n0.0.0.0 a.example\n0.0.0.0 b.example\n0.0.0.0 c.example ; why\n"):
        keys = read("a", text, records=RecordOptions(True, whole_rows=True))
        assert all(key.endswith(".example") for key in keys)
        assert read.records == text.splitlines()


def test_a_marker_that_no_space_comes_before_is_pointed_out(read, capsys):
    assert read("a", "http://a/;b\n10.0.0.1;why\n", comments=[";"]) == [
        "http://a/;b",
        "10.0.0.1;why",
    ]
    assert "'10.0.0.1;why' is taken whole" in capsys.readouterr().err


def test_adblock_rules_give_the_domains_that_they_block(read):
    for text in (ADBLOCK, ADBLOCK.partition("\n")[2]):
        assert read("list.txt", text) == ["a.example", "b.example", "c.example", "d.example"]
        assert read.tally.skipped == 7


def test_capitals_in_a_domain_are_pointed_out(read, capsys):
    assert read("hosts", "0.0.0.0 Ads.example\n") == ["Ads.example"]
    assert "--lower" in capsys.readouterr().err
    assert read("hosts", "0.0.0.0 Ads.example\n", lower=True) == ["ads.example"]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("# list\na.example\nb.example # why\n", ["a.example", "b.example"]),
        ("http://a/#top\n#off\n  # more\n", ["http://a/#top"]),
        ("; list\n10.0.0.0/8 ; why\nx\n", ["10.0.0.0/8", "x"]),
        ("! list\na.example\n", ["a.example"]),
        ("// list\nco.uk\n", ["co.uk"]),
        ("ABAB12:3\r\nCDCD34:15\r\n", ["ABAB12", "CDCD34"]),
        (f'{SUM}  a, "b".txt\n\\{OTHER_SUM} *c\\nd\n', [SUM, OTHER_SUM]),
        ('abcdef12:pw\nabcdef13:"a:b\nabcdef14:c\n', ["abcdef12", "abcdef13", "abcdef14"]),
        ("hash:count\nABAB12:3\nCDCD34:15\n", ["hash", "ABAB12", "CDCD34"]),
        ("10.0.0.1#4#bad host\n", ["10.0.0.1"]),
        (";list\na.example ;why\n", ["a.example"]),
        ("a.example\nb.example #why\n", ["a.example", "b.example"]),
        (f"SHA256 (a (1).txt) = {SUM}\n", [SUM]),
        ("address=/a.example/0.0.0.0\naddress=/b.example/\n", ["a.example", "b.example"]),
        ("x\n" * 30 + "0.0.0.0 a.example", ["a.example"]),
        ("x\n" * 30 + "||a.example^\n", ["a.example"]),
    ],
)
def test_a_line_that_could_be_a_key_is_one_and_the_warning_has_the_other_way(
    read, capsys, text, keys
):
    assert read("list.txt", text) == text.splitlines()
    advice = re.search(r"pass (--.*?) (?:to|for) ", capsys.readouterr().err)[1]
    flags = {}
    for name, *values in map(shlex.split, advice.split("--")[1:]):
        flags |= {
            "comment": lambda value: {"comments": [value]},
            "format": lambda value: {"format": Format(value)},
            "no-header": lambda: {"header": False},
            "no-quotes": lambda: {"quotes": False},
        }.get(name, lambda value, name=name: {name: value})(*values)
    assert read("list.txt", text, **flags) == keys


def test_fields_between_spaces(read, capsys):
    text = '# addresses\n10.0.0.1\t 7\n  10.0.0.2 "3 # why\n\n10.0.0.3 5\n'
    flags = {"delimiter": "whitespace", "comments": ["#"], "header": False}
    assert read("a.txt", text, column="1", **flags) == ["10.0.0.1", "10.0.0.2", "10.0.0.3"]
    assert read("a.txt", text, column="2", **flags) == ["7", '"3', "5"]
    assert capsys.readouterr().err == ""
    read("a.txt", "1 a\n2 b\n3 c d\n", column="2", **flags)
    assert "line 3 go on after the key 'c'" in capsys.readouterr().err


@pytest.mark.parametrize(
    "text",
    [
        "10.0.0.1 a.example\n10.0.0.2 b.example\n",
        "127.0.0.1 ann\n127.0.0.1 bob\n",
        "127.0.0.1 index.html 200\n",
        "0\tempty.txt\n",
        "a.example CNAME .\n",
    ],
)
def test_logs_and_listings_are_not_taken_for_hosts(read, capsys, text):
    assert read("a.txt", text) == text.splitlines()
    assert "--column" in capsys.readouterr().err


def test_a_failed_download_is_pointed_out(read, capsys):
    read("hosts.txt", "<!DOCTYPE html>\n<title>Not found</title>\n")
    assert "HTML" in capsys.readouterr().err
