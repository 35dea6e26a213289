"""What schemathesis cannot read from the document: our binary bodies, and names that exist."""

from pathlib import Path

import schemathesis
from hypothesis import strategies as st

_KEYS = st.lists(st.binary(max_size=20))
_BODIES = {
    "keys": _KEYS.map(lambda keys: b"".join(len(key).to_bytes(4, "little") + key for key in keys)),
    "digests": st.binary(min_size=32, max_size=32),
    "filter": st.just((Path(__file__).parents[1] / "tests/golden/filter-v1.vsbbf").read_bytes()),
}
for _name, _bodies in _BODIES.items():
    schemathesis.openapi.media_type(f"application/vnd.vsbbf.{_name}", _bodies | st.binary())


@schemathesis.hook
def map_path_parameters(context: object, parameters: dict[str, str] | None) -> object:
    name = (parameters or {}).get("name")
    return {"name": "abc"[len(name) % 3]} if isinstance(name, str) and len(name) % 4 else parameters
