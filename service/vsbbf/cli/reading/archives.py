"""Reads the files inside a zip or tar archive."""

import tarfile
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from fnmatch import fnmatchcase
from functools import partial
from pathlib import PurePosixPath
from typing import IO, Any

from vsbbf.cli.reading import raw
from vsbbf.cli.reading.batches import UnreadableError
from vsbbf.cli.reading.raw import Container
from vsbbf.errors import quote, quote_several
from vsbbf.units import format_size

MAX_COPY_BYTES = 64 << 30

_DAMAGE = (zipfile.BadZipFile, tarfile.TarError, EOFError, ValueError, *raw.DECOMPRESSION_ERRORS)
_ADDED_BY_DESKTOPS = ("__MACOSX", ".DS_Store", "._", "Thumbs.db")
_OFFICE_PARTS = {"mimetype", "[Content_Types].xml"}


@contextmanager
def temporary_copy(blocks: Iterator[bytes]) -> Iterator[IO[bytes]]:
    """Copy a stream to a temporary file, for a format that cannot be read from front to back."""
    with tempfile.TemporaryFile() as file:
        for block in blocks:
            if file.tell() + len(block) > MAX_COPY_BYTES:
                raise UnreadableError(
                    f"this needs a temporary copy of over {format_size(MAX_COPY_BYTES)}: save it "
                    "as an uncompressed file, and name that"
                )
            try:
                file.write(block)
            except OSError as error:
                raise UnreadableError(
                    f"cannot make a temporary copy ({error.strerror}): set TMPDIR to another folder"
                ) from None
        file.seek(0)
        yield file


def is_workbook(file: IO[bytes]) -> bool:
    with _reporting_damage(Container.zip), zipfile.ZipFile(file) as archive:
        return "xl/workbook.xml" in archive.namelist()


def read_members(
    kind: Container, file: IO[bytes], pattern: str | None
) -> Iterator[tuple[str, Iterator[bytes]]]:
    """Yield the name and the bytes of the archive's only file, or of each that fits the pattern."""
    file.seek(0)
    entries: list[tuple[str, Any]]
    with _reporting_damage(kind):
        if kind == Container.zip:
            zipped = zipfile.ZipFile(file)
            listed = zipped.infolist()
            entries = [(each.filename, each) for each in listed if not each.filename.endswith("/")]
            open_member: Any = zipped.open
        else:
            tar = tarfile.TarFile(fileobj=file)
            entries = [(each.name, each) for each in tar if each.isfile()]
            open_member = tar.extractfile
            _check_end(file, tar.offset)

    def blocks(entry: Any) -> Iterator[bytes]:
        with _reporting_damage(kind), open_member(entry) as member:
            while block := member.read(raw.BLOCK_BYTES):
                yield block

    chosen = _choose([name for name, _ in entries], pattern)
    for name, entry in entries:
        if name in chosen:
            yield name, blocks(entry)


def _check_end(file: IO[bytes], offset: int) -> None:
    """Check that only zeros follow a tar's last file. `tarfile` takes a bad header for the end."""
    file.seek(offset)
    blocks = iter(partial(file.read, raw.BLOCK_BYTES), b"")
    if any(block.strip(b"\0") for block in blocks) or file.tell() < offset + tarfile.BLOCKSIZE:
        raise tarfile.ReadError(f"there is neither a header nor the end at byte {offset:,}")


def _choose(names: list[str], pattern: str | None) -> set[str]:
    if _OFFICE_PARTS.intersection(names):
        raise UnreadableError("this is an office document, but no .xlsx: save it as .xlsx or CSV")
    names = [
        name
        for name in names
        if not any(part.startswith(_ADDED_BY_DESKTOPS) for part in PurePosixPath(name).parts)
    ]
    if not names:
        raise UnreadableError("the archive has no files")
    if pattern is None:
        if len(names) > 1:
            raise UnreadableError(
                f"the archive has {len(names):,} files: choose from {quote_several(names)} with "
                "--member, which also takes a pattern such as '*.csv'"
            )
        return set(names)
    if pattern in names:
        return {pattern}
    if chosen := {
        name for name in names if fnmatchcase(name, pattern) or name.endswith(f"/{pattern}")
    }:
        return chosen
    raise UnreadableError(
        f"the archive has no file {quote(pattern)}: choose from {quote_several(names)} with "
        "--member"
    )


@contextmanager
def _reporting_damage(kind: Container) -> Iterator[None]:
    try:
        yield
    except RuntimeError:
        raise UnreadableError(
            "the archive is encrypted, or compressed in an unusual way: unpack it"
        ) from None
    except _DAMAGE as error:
        raise UnreadableError(
            f"the {kind} archive is damaged or cut short ({error}): get an intact copy"
        ) from None
