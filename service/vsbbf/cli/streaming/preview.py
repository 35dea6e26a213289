"""Implements --dry-run, which shows how each input is read without touching a filter."""

from vsbbf.cli.flags import FileFlags
from vsbbf.cli.output import print_json, print_table
from vsbbf.cli.reading.batches import InputFile, KeyBatch, RecordOptions, Tally
from vsbbf.cli.reading.keys import read_files
from vsbbf.cli.streaming.printing import describe_skipped

_SHOWN_KEYS = 10
_ASPECTS = ("packed in", "encoding", "format", "delimiter", "header", "key", "joined by")


def preview(
    flags: FileFlags, keys: list[str] | None, records: RecordOptions, as_json: bool
) -> None:
    described = []
    for source, batches in read_files(flags, keys, tally := Tally(), records):
        tally.empty = 0
        tally.skipped_lines.clear()
        # Reading stops at the first batch that has keys, since a stream may never end.
        batch = next((each for each in batches if each.keys), KeyBatch([], 0, source.label))
        facts, first_keys = _facts(source, batch.line), batch.keys[:_SHOWN_KEYS]
        if as_json:
            named = {name.replace(" ", "_"): text for name, text in facts.items()}
            described.append(named | {"first_keys": first_keys})
            continue
        first, *others = list(map(batch.quoted_key, range(len(first_keys)))) or ["none"]
        print_table([*facts.items(), ("first keys", first), *(("", key) for key in others)])
        if len(flags.files or []) > 1:
            print()
    if as_json:
        print_json(described)


def _facts(source: InputFile, lines: int) -> dict[str, str]:
    facts = {"file": source.label}
    facts |= {name: source.understood[name] for name in _ASPECTS if name in source.understood}
    if skipped := "; ".join(describe_skipped(source.tally)):
        facts["skipped"] = f"up to line {lines:,}: {skipped}" if lines else skipped
    return facts
