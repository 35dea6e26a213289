"""Makes a client from the flags, and turns its errors into exit codes."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import vsbbf_client
from vsbbf.cli.app import ExitError
from vsbbf.cli.flags import Remote
from vsbbf.secret_files import read_secret

_ENDINGS: list[tuple[type[Exception], int, str]] = [
    (vsbbf_client.FilterNotFoundError, 3, " (see `vsbbf list` and `vsbbf create`)"),
    (vsbbf_client.UnavailableError, 4, ""),
    (vsbbf_client.AuthError, 5, ", which --token or VSBBF_TOKEN does"),
    (vsbbf_client.Error, 1, ""),
]


@contextmanager
def connect(remote: Remote, retries: int = 3) -> Iterator[vsbbf_client.Client]:
    logging.getLogger("vsbbf_client").disabled = True  # the commands say it in their own words
    token = read_secret("--token", remote.token, remote.token_file)
    timeout = remote.timeout_seconds
    try:
        try:
            client = vsbbf_client.Client(
                remote.url, token, timeout=timeout, retries=retries, verify=remote.ca_file or True
            )
        except OSError as error:
            raise ExitError(f"cannot use --ca-file {remote.ca_file}: {error.strerror}") from None
        with client:
            yield client
    except vsbbf_client.Error as error:
        code, hint = next((code, hint) for kind, code, hint in _ENDINGS if isinstance(error, kind))
        # The client's own remedies name Python's arguments, so flags take their place.
        text = str(error.problem.get("detail", error))
        if code == 4 and error.status is None:
            text = text.rpartition(". ")[0]
            hint = f". {_remedy(text)}"
        notes = getattr(error, "__notes__", [])
        raise ExitError(
            ". ".join([f"{text}{hint if error.status != 403 else ''}", *notes]), code
        ) from None


def _remedy(failure: str) -> str:
    if "CERTIFICATE_VERIFY_FAILED" in failure:
        return "Name the authority of its certificate with --ca-file"
    if "SSL" in failure or "disconnected" in failure:
        return (
            "Check whether --url should start with http:// or https://, and that the server is up"
        )
    return "Check --url, and that `vsbbf serve` is running"
