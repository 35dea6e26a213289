import pytest

from vsbbf.errors import Error
from vsbbf.follow.source import parse_source


def test_the_parts_of_a_source():
    source = parse_source("a=b=redis://me:p%40ss@[::1]:7000/2?prefix=a+b%20%FF=@")
    assert (source.name, source.host, source.port, source.database) == ("a=b", "::1", 7000, 2)
    assert (source.user, source.password, source.prefix) == (b"me", b"p@ss", b"a+b \xff=@")
    assert source.shown == "redis://[::1]:7000/2?prefix=a+b%20%FF=@"


@pytest.mark.parametrize(
    "text",
    [
        "redis://:s3cret@host?prefix=redis://a",
        "a=http://:s3cret@host",
        "a=redis://:s3cret/x@host",
        "a=redis://me:1?s3cret@host",
        "a=redis://:s3cret#x@host",
        "a=redis://:s3cret@host:port",
        "a=redis://:s3cret@host/zero",
        "a=redis://host?password=s3cret",
        "a=redis://:s3cret@host?prefix=a&prefix=b",
        "a=redis://:s3cret@host?prefix=user:*",
        "a=redis://:s3cret@host?error_rate=2",
        "a=redis://:s3cret@host?ca_file=x",
        "a=rediss://:s3cret@host?ca_file=missing",
    ],
)
def test_a_bad_source_is_refused_without_its_secret(text):
    with pytest.raises(Error) as caught:
        parse_source(text)
    assert "s3cret" not in str(caught.value)
