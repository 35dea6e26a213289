"""Turns files into keys, in stages.

1. `raw.py` reads and decompresses bytes, and `archives.py` opens zip and tar files.
2. `text.py` decodes them, and `formats.py` decides what the text is.
3. One reader finds the values that make up the keys: `lists.py`, `table.py`, `json_fields.py` or,
   for files that are not text, `workbook.py` and `parquet.py`.
4. `cleaning.py` turns those values into keys.

`keys.py` connects the stages. Only `formats.py` and `layout.py` guess. Every stage notes what it
has decided, and `--dry-run` prints those notes.
"""
