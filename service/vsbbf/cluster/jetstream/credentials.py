"""Reads a NATS credentials file, since nats-py's own reader hangs or crashes on a faulty one."""

import base64
import re
from contextlib import suppress
from pathlib import Path

import nkeys  # type: ignore[import-untyped]

from vsbbf.errors import Error

_MAX_BYTES = 1 << 20
_JWT = re.compile(rb"BEGIN NATS USER JWT-+\s+([\w-]+\.[\w-]+\.[\w-]+)\s")
_SEED = re.compile(rb"BEGIN USER NKEY SEED-+\s+(SU[A-Z2-7]{56})\b")


class Credentials:
    """Holds the JWT and the seed with which this node logs in to NATS."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._jwt, self._seed = self._read()

    def sign(self, nonce: str) -> bytes:
        """Sign a login challenge.

        The file is read again first, so that a renewed one takes effect.
        """
        with suppress(Error):  # it is being replaced
            self._jwt, self._seed = self._read()
        return base64.b64encode(nkeys.from_seed(self._seed).sign(nonce.encode()))

    def jwt(self) -> bytes:
        return self._jwt

    def _read(self) -> tuple[bytes, bytes]:
        try:
            with self._path.open("rb") as file:
                content = file.read(_MAX_BYTES)
        except OSError as error:
            raise Error(f"cannot read --nats-creds {self._path}: {error.strerror}") from None
        jwt, seed = _JWT.search(content), _SEED.search(content)
        if not (jwt and seed):
            raise Error(
                f"--nats-creds {self._path} has no user {'seed' if jwt else 'JWT'}: "
                "give the .creds file that nsc writes"
            )
        return jwt[1], seed[1]
