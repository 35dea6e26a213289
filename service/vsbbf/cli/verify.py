"""`vsbbf verify`: the report on a data directory, and salvaging its filters."""

from contextlib import closing
from pathlib import Path

from vsbbf.disk.directory import Directory
from vsbbf.disk.format.manifest import NoManifestError
from vsbbf.disk.recovery.replay import verify
from vsbbf.disk.recovery.salvage import Salvage, Salvaged, manifest_from_nothing
from vsbbf.disk.recovery.scan import Survey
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
            verify(survey := _survey(directory, salvaging=salvage_folder is not None))
        except OSError as error:
            raise Error(f"cannot read {error.filename or path}: {error.strerror}") from None
        is_damaged = _report(survey)
        if salvage_folder:
            _salvage(survey, salvage_folder)
    if is_damaged and salvage_folder:
        raise Error(f"{path} is damaged. What could be salvaged is in {salvage_folder}")
    if is_damaged:
        raise Error(
            f"{path} is damaged: restore a backup, start with --skip-damaged, or get what is left "
            "with --salvage FOLDER"
        )


def _survey(directory: Directory, salvaging: bool) -> Survey:
    try:
        return Survey(directory)
    except NoManifestError:
        if not (salvaging and (directory.segments() or directory.snapshots())):
            raise
    survey = Survey(directory, manifest_from_nothing(directory))
    survey.damage.append(f"{directory.manifest_path} and its copy cannot be read")
    return survey


def _report(survey: Survey) -> bool:
    """Print what was found, and return whether any of it costs a filter."""
    ids, bases = survey.catalogue.ids, survey.catalogue.bases
    damaged = {name: bases[each].damage for name, each in ids.items() if bases[each].damage}
    for name, cause in sorted(damaged.items()):
        print(f"damaged filter {name!r}: {cause}")
    for cause in sorted({*survey.damage} - {*damaged.values()}):
        print(f"damage: {cause}")
    for cause in survey.repairs:
        print(f"{cause}. A start repairs this, and nothing is lost")
    if survey.torn and not survey.damage:
        print(f"{survey.torn}, which a start cuts off")
    if damaged:
        for kept in sorted(survey.directory.damaged_path.glob("*")):
            print(f"a start set damaged files aside: salvage those with --data-dir {kept}")
    print(
        f"{len(ids) - len(damaged):,} of {len(ids):,} filters are intact. They need "
        f"--memory {survey.needed_bytes} ({format_size(survey.needed_bytes)})"
    )
    return bool(damaged or survey.damage)


def _salvage(survey: Survey, folder: Path) -> None:
    folder.mkdir(0o700, parents=True, exist_ok=True)
    for result in Salvage(survey, Budget(memory_limit_bytes())).write_all(folder):
        print(_describe(result), flush=True)
    if survey.may_affect_any_filter:
        print("a create, drop, rename or swap may be lost too, so check the filters' names")


def _describe(result: Salvaged) -> str:
    subject = f"filter {result.name!r}" if result.name else "a filter whose name is lost"
    if result.path is None:
        return f"nothing is left of {subject} here"
    losses = f"may be missing: {', and '.join(result.losses)}" if result.losses else None
    notes = "; ".join([losses or "no key is missing", *result.remarks])
    return f"salvaged {subject} into {result.path}: {notes}"
