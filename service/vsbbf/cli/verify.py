"""`vsbbf verify`: the report on a data directory."""

from contextlib import closing
from pathlib import Path

from vsbbf.errors import Error
from vsbbf.store.disk.directory import Directory
from vsbbf.store.disk.recovery import verify
from vsbbf.units import format_size


def run(path: Path) -> None:
    try:
        with closing(Directory(path)) as directory:
            survey = verify(directory)
    except OSError as error:
        raise Error(f"cannot read {error.filename or path}: {error.strerror}") from None
    ids, bases = survey.catalogue.ids, survey.catalogue.bases
    damaged = {name: bases[each].damage for name, each in ids.items() if bases[each].damage}
    for name, cause in sorted(damaged.items()):
        print(f"damaged filter {name!r}: {cause}")
    for cause in sorted({*survey.damage} - {*damaged.values()}):
        print(f"damage: {cause}")
    if survey.torn and not survey.damage:
        print(f"{survey.torn}, which a start cuts off")
    print(
        f"{len(ids) - len(damaged):,} of {len(ids):,} filters are intact. They need "
        f"--memory {survey.needed_bytes} ({format_size(survey.needed_bytes)})"
    )
    if damaged or survey.damage:
        raise Error(f"{path} is damaged: restore a backup, or start with --skip-damaged")
