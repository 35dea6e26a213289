"""Reads a secret that a flag may give directly or in a file."""

from pathlib import Path

from vsbbf.errors import Error

_MAX_TOKEN_FILE_BYTES = 4096


def read_secret(flag: str, value: str | None, path: Path | None) -> str | None:
    if path is None:
        return value
    if value is not None:
        variable = "VSBBF_" + flag[2:].replace("-", "_").upper()
        raise Error(f"give either {flag} (or {variable}) or {flag}-file")
    try:
        with path.open("rb") as file:
            secret = file.read(_MAX_TOKEN_FILE_BYTES).decode("utf-8-sig", "replace").strip()
    except OSError as error:
        raise Error(f"cannot read {flag}-file {path}: {error.strerror}") from None
    if not secret:
        raise Error(f"{flag}-file {path} is empty")
    return secret
