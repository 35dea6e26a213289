"""Defines the flags that several commands share, and parses values as people type them."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from vsbbf import units
from vsbbf.errors import InvalidSpecError

T = TypeVar("T")


def option(description: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=description, **more)


def _for_a_flag(parse: Callable[[str], T]) -> Callable[[str], T]:
    def parse_flag(text: str) -> T:
        try:
            return parse(text)
        except InvalidSpecError as error:
            raise typer.BadParameter(str(error)) from None

    return parse_flag


parse_count = _for_a_flag(units.parse_count)
parse_rate = _for_a_flag(units.parse_rate)
parse_seconds = _for_a_flag(units.parse_seconds)
_parse_hashes = _for_a_flag(units.parse_hashes)

Name = Annotated[str, typer.Argument(metavar="NAME", help="The filter.")]
AsJson = Annotated[bool, option("Print JSON, for scripts.", "--json")]
Yes = Annotated[bool, option("Do not ask first.", "--yes", "-y")]
Capacity = Annotated[
    int | None, option("Distinct keys: 10M or 1e9.", parser=parse_count, metavar="COUNT")
]
Memory = Annotated[str | None, option("A size: 750MB, 1.5GiB or 25%.", metavar="SIZE")]
ErrorRate = Annotated[
    float | None, option("False positives: 0.001 or 0.1%.", parser=parse_rate, metavar="RATE")
]


@dataclass(frozen=True, repr=False)  # it holds a secret
class Remote:
    """These flags say how to reach a server."""

    url: Annotated[str, option("The server, or unix:///path.", envvar="VSBBF_URL")] = (
        "http://127.0.0.1:8750"
    )
    token: Annotated[str | None, option("Its bearer token.", envvar="VSBBF_TOKEN")] = None
    token_file: Annotated[
        Path | None, option("A file that holds it.", envvar="VSBBF_TOKEN_FILE")
    ] = None
    ca_file: Annotated[
        Path | None, option("The authority to trust for TLS.", envvar="VSBBF_CA_FILE")
    ] = None
    timeout: Annotated[
        float | None,
        option("For each answer; 5m by default.", parser=parse_seconds, metavar="TIME"),
    ] = None
    as_json: AsJson = False


class OnFull(StrEnum):
    """These are the values of --on-full."""

    grow = "grow"
    degrade = "degrade"
    reject = "reject"


@dataclass(frozen=True)
class SpecFlags:
    """These flags say what filter to create."""

    capacity: Capacity = None
    error_rate: ErrorRate = None
    memory: Memory = None
    hashes: Annotated[
        object, option("Probes for each key, or paper.", parser=_parse_hashes, metavar="K")
    ] = None
    on_full: Annotated[OnFull | None, option("By default grow, or with --memory degrade.")] = None
    expansion: Annotated[int | None, option("Each layer's capacity over the last one's.")] = None
    window: Annotated[
        float | None,
        option("Forget keys after 90s, 12h or 7d.", parser=parse_seconds, metavar="TIME"),
    ] = None
    generations: Annotated[int | None, option("The steps in which a window forgets.")] = None
    exact: Annotated[
        bool | None, option("Keep digests on disk: no false positives, and removal.", "--exact")
    ] = None

    def spec(self) -> dict[str, Any]:
        spec = {name: value for name, value in vars(self).items() if value is not None}
        steps = {"generations": spec.pop("generations")} if "generations" in spec else {}
        if self.window is not None:
            spec["window"] = {"seconds": self.window, **steps}
        elif steps:
            raise typer.BadParameter("it needs --window", param_hint="--generations")
        return spec


class Format(StrEnum):
    """These are the values of --format."""

    lines = "lines"
    csv = "csv"
    tsv = "tsv"
    json = "json"
    jsonl = "jsonl"


@dataclass(frozen=True)
class FileFlags:
    """These flags say which files to read keys from, and how."""

    files: Annotated[
        list[Path] | None,
        typer.Argument(metavar="FILE|-", help="Lines, CSV, TSV or JSON, perhaps gzipped."),
    ] = None
    column: Annotated[
        str | None,
        option(
            "A CSV column's name or number, or a JSON field like user.id.",
            "--column",
            "--field",
            "-c",
        ),
    ] = None
    format: Annotated[Format | None, option("By default, from the name and content.")] = None
    encoding: Annotated[str | None, option("Such as cp1252. By default UTF-8, or as marked.")] = (
        None
    )
    delimiter: Annotated[str | None, option("Such as ; or tab. By default, as in the header.")] = (
        None
    )
    header: Annotated[bool, option("Skip the first row, when no name finds it.", "--header")] = (
        False
    )
    no_quotes: Annotated[bool, option("Take quotes in a table as they are.", "--no-quotes")] = False
    trim: Annotated[bool, option("Remove spaces around each key.", "--trim")] = False
    lower: Annotated[bool, option("Put keys in lower case.", "--lower")] = False
    nfc: Annotated[bool, option("Compose accents, as Unicode's NFC does.", "--nfc")] = False
