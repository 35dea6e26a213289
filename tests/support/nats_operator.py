"""An operator, an account with JetStream and its users, as NATS's `nsc` would issue them."""

import base64
import json
import random

import nkeys

_UNLIMITED = dict.fromkeys(["subs", "data", "payload"], -1)


class Operator:
    def __init__(self):
        self._random = random.Random(0)
        operator = self._key(nkeys.PREFIX_BYTE_OPERATOR)
        system, self._account = (self._key(nkeys.PREFIX_BYTE_ACCOUNT) for _ in range(2))
        limits = _UNLIMITED | dict.fromkeys(["conn", "disk_storage", "streams", "consumer"], -1)
        accounts = {
            system.public_key.decode(): _jwt(operator, system, "account"),
            self._account.public_key.decode(): _jwt(
                operator, self._account, "account", limits=limits
            ),
        }
        self.settings = (
            f'operator: "{_jwt(operator, operator, "operator")}"\n'
            f'system_account: "{system.public_key.decode()}"\n'
            f"resolver: MEMORY\nresolver_preload: {json.dumps(accounts)}"
        )

    def credentials(self, expires_at=0):
        """The text of a new user's file."""
        user = self._key(nkeys.PREFIX_BYTE_USER)
        parts = {
            "NATS USER JWT": _jwt(self._account, user, "user", expires_at, **_UNLIMITED),
            "USER NKEY SEED": user.seed.decode(),
        }
        return "\n".join(
            f"-----BEGIN {label}-----\n{text}\n------END {label}------\n"
            for label, text in parts.items()
        )

    def _key(self, kind):
        return nkeys.from_seed(nkeys.encode_seed(self._random.randbytes(32), kind))


def _jwt(issuer, subject, kind, expires_at=0, **facts):
    claims = {
        "iss": issuer.public_key.decode(),
        "sub": subject.public_key.decode(),
        "iat": 1,
        "exp": expires_at,
        "nats": {"type": kind, "version": 2, **facts},
    }
    parts = [{"typ": "JWT", "alg": "ed25519-nkey"}, claims]
    signed = b".".join(_encode(json.dumps(part).encode()) for part in parts)
    return (signed + b"." + _encode(issuer.sign(signed))).decode()


def _encode(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=")
