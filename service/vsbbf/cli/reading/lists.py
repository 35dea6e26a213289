"""Reads lists that have an entry on each line: plain keys, hosts, adblock rules or checksums."""

import re
from collections.abc import Callable, Iterator
from enum import StrEnum
from functools import cache

from vsbbf.cli.flags import Format
from vsbbf.cli.reading.batches import Cells, InputFile, UnreadableError
from vsbbf.errors import quote

DOMAIN = r"(?:[\w-]++\.)++[^\W\d_][\w-]*+"

_ADDRESS = re.compile(r"0|\d{1,3}(?:\.\d{1,3}){3}|[0-9a-f]*:[0-9a-f:.]+(?:%\w+)?", re.I)
_NAME = re.compile(r"[\w.*-]+")
_OWN_NAME = re.compile(
    r"localhost\d?(?:\.localdomain\d?)?|local|broadcasthost|ip6-[a-z]+|0\.0\.0\.0", re.I
)
_BARE_DOMAIN = re.compile(DOMAIN)
_OPTION = r"(?:important|all|doc|document|third-party|3p)"
_DOMAIN_RULE = re.compile(rf"\|\|([\w-]+(?:\.[\w-]+)*)\^\|?(?:\${_OPTION}(?:,{_OPTION})*)?")
_ADBLOCK_COMMENT = re.compile(r"!|#(?:\s|$)|\[Adblock", re.I)
_CHECKSUM = re.compile(r"\\?(?:([0-9a-fA-F]{8,})(?:[ \t].*)?|[\w/-]+ ?\(.*\) ?= (\S+))", re.S)


class Skipped(StrEnum):
    """These are the reasons why a line gives no key. Each follows "skipped 2 lines"."""

    own_name = "with a name of the machine itself, such as localhost"
    other_rule = "with an exception, or a rule for less than a whole domain"
    foreign = "in another format"


def hosts_keys(line: str) -> list[str] | Skipped:
    """Return the names after the address. Blocklists often have a bare domain among those lines."""
    fields = line.partition("#")[0].split()
    if len(fields) > 1 and _ADDRESS.fullmatch(fields[0]) and all(map(_NAME.fullmatch, fields[1:])):
        return [name for name in fields[1:] if not _OWN_NAME.fullmatch(name)] or Skipped.own_name
    if not fields or (len(fields) == 1 and _BARE_DOMAIN.fullmatch(fields[0])):
        return fields
    return Skipped.foreign


def _adblock_keys(line: str) -> list[str] | Skipped:
    if rule := _DOMAIN_RULE.fullmatch(line):
        return [rule[1]]
    if _ADBLOCK_COMMENT.match(line):
        return []
    # Lists for DNS blockers may mix in hosts entries. A # right after a name hides page elements.
    names = Skipped.foreign if re.search(r"(?<!\s)#", line) else hosts_keys(line)
    return Skipped.other_rule if names == Skipped.foreign else names


def _checksum_keys(line: str) -> list[str] | Skipped:
    """Return the checksum of a line in the form of `sha256sum`, or of `sha256sum --tag`."""
    if entry := _CHECKSUM.fullmatch(line):
        return [entry[1] or entry[2]]
    return [] if line.startswith("#") else Skipped.foreign


_LISTS: dict[Format, tuple[Callable[[str], list[str] | Skipped], str]] = {
    Format.hosts: (hosts_keys, "each name after an address"),
    Format.adblock: (_adblock_keys, "the domain of each rule such as ||a.example^"),
    Format.checksums: (_checksum_keys, "the checksum on each line"),
}


def without_comment(line: str, markers: tuple[str, ...]) -> str:
    """Cut off a comment. One must start the line or follow a space, so a URL keeps its #part."""
    comment = _comment_start(markers).search(line) if markers else None
    return line[: comment.start()].rstrip() if comment else line


@cache
def _comment_start(markers: tuple[str, ...]) -> re.Pattern[str]:
    return re.compile(rf"(?<!\S)(?:{'|'.join(map(re.escape, markers))})")


def read_lines(blocks: Iterator[list[str]], source: InputFile) -> Iterator[Cells]:
    done, markers = source.line_offset, source.flags.comment_markers
    source.understood["key"] = "each line, up to a comment" if markers else "each whole line"
    for lines in blocks:
        done += len(lines)
        if not markers:
            yield Cells([lines], done)
            continue
        if not source.records.keep_empty:
            lines = [line for line in lines if not source.flags.is_comment(line)]
        keys = [without_comment(line, markers) for line in lines]
        for marker in markers:
            if key := next((key for key in keys if marker in key and "://" not in key), None):
                source.warn(
                    "marker",
                    f"{quote(key)} is taken whole, since no space comes before its "
                    f"{quote(marker)}: to cut there, pass that as --delimiter, with --column 1",
                )
        yield Cells([keys], done, lines)


def read_list(blocks: Iterator[list[str]], format: Format, source: InputFile) -> Iterator[Cells]:
    find_keys, source.understood["key"] = _LISTS[format]
    done, markers = source.line_offset, source.flags.comment_markers
    for lines in blocks:
        keys: list[str] = []
        records: list[str] = []
        for line in lines:
            done += 1
            entry = without_comment(line, markers).strip()
            found = find_keys(entry) if entry else []
            if isinstance(found, Skipped):
                _skip(line, done, found, format, source)
                found = []
            if len(found) > 1:  # Only hosts have several on a line, and each can stand by itself.
                keys += found
                records += [f"{entry.split(None, 1)[0]} {name}" for name in found]
            elif found or source.records.keep_empty:
                keys += found or [""]
                records.append(line)
        if not source.flags.lower and (mixed := next((k for k in keys if k != k.lower()), None)):
            source.warn(
                "case",
                f"keys such as {quote(mixed)} keep their capitals: pass --lower to fold them",
            )
        yield Cells([keys], done, records)


def _skip(line: str, number: int, reason: Skipped, format: Format, source: InputFile) -> None:
    if reason == Skipped.foreign:
        if source.flags.format is None and not source.records.keep_empty:
            raise UnreadableError(
                f"{quote(line)} is not in the {format} format of the other lines: pass "
                f"--format {format} to skip such lines, or --format lines to take every line whole",
                number,
            )
        source.warn("foreign", f"line {number:,}, {quote(line)}, is not in the {format} format")
    if not source.records.keep_empty:
        source.tally.skipped_lines[reason] += 1
