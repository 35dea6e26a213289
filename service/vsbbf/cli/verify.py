"""Implements `vsbbf verify`, which reports on a data directory and salvages its filters."""

from contextlib import closing
from pathlib import Path

from vsbbf.disk.directory import Directory
from vsbbf.disk.format.manifest import NoManifestError
from vsbbf.disk.recovery.replay import verify
from vsbbf.disk.recovery.salvage import Salvage, Salvaged, manifest_from_nothing
from vsbbf.disk.recovery.scan import DirectoryScan
from vsbbf.errors import Error
from vsbbf.memory.budget import Budget
from vsbbf.memory.machine import memory_limit_bytes
from vsbbf.units import format_size


def run(path: Path, salvage_folder: Path | None) -> None:
    if salvage_folder and salvage_folder.exists() and any(salvage_folder.iterdir()):
        raise Error(f"{salvage_folder} is not empty: give --salvage a new folder")
    with closing(Directory(path)) as directory:
        try:
            directory.open_for_reading()
            verify(scan := _open_scan(directory, salvaging=salvage_folder is not None))
        except OSError as error:
            raise Error(f"cannot read {error.filename or path}: {error.strerror}") from None
        is_damaged = _report(scan)
        if salvage_folder:
            _salvage(scan, salvage_folder)
    if is_damaged and salvage_folder:
        raise Error(f"{path} is damaged. What could be salvaged is in {salvage_folder}")
    if is_damaged:
        raise Error(
            f"{path} is damaged: restore a backup, start with --skip-damaged, or get what is left "
            "with --salvage FOLDER"
        )


def _open_scan(directory: Directory, salvaging: bool) -> DirectoryScan:
    try:
        return DirectoryScan(directory)
    except NoManifestError:
        if not (salvaging and (directory.segments() or directory.snapshots() or directory.runs())):
            raise
    scan = DirectoryScan(directory, manifest_from_nothing(directory))
    scan.damage.append(f"{directory.manifest_path} and its copy cannot be read")
    return scan


def _report(scan: DirectoryScan) -> bool:
    """Print what was found, and return whether any of it costs a filter."""
    ids, bases = scan.catalogue.ids, scan.catalogue.bases
    damaged = {name: bases[each].damage for name, each in ids.items() if bases[each].damage}
    for name, cause in sorted(damaged.items()):
        print(f"damaged filter {name!r}: {cause}")
    for cause in sorted({*scan.damage} - {*damaged.values()}):
        print(f"damage: {cause}")
    for cause in scan.repairable_damage:
        print(f"{cause}. A start repairs this, and nothing is lost")
    if scan.torn and not scan.damage:
        print(f"{scan.torn}, which a start cuts off")
    if damaged:
        for kept in sorted(scan.directory.damaged_path.glob("*")):
            print(f"a start set damaged files aside: salvage those with --data-dir {kept}")
    print(
        f"{len(ids) - len(damaged):,} of {len(ids):,} filters are intact. They need "
        f"--memory {scan.needed_bytes} ({format_size(scan.needed_bytes)})"
    )
    return bool(damaged or scan.damage)


def _salvage(scan: DirectoryScan, folder: Path) -> None:
    folder.mkdir(0o700, parents=True, exist_ok=True)
    for result in Salvage(scan, Budget(memory_limit_bytes())).write_all(folder):
        print(_describe(result), flush=True)
    if scan.may_affect_any_filter:
        print("a create, drop, rename or swap may be lost too, so check the filters' names")


def _describe(result: Salvaged) -> str:
    subject = f"filter {result.name!r}" if result.name else "a filter whose name is lost"
    if result.path is None:
        return f"nothing is left of {subject} here"
    losses = f"may be missing: {', and '.join(result.losses)}" if result.losses else None
    notes = "; ".join([losses or "no key is missing", *result.remarks])
    return f"salvaged {subject} into {result.path}: {notes}"
