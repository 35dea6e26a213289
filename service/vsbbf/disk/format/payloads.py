"""Encodes a filter's changes as the payloads of records."""

import struct

from vsbbf.disk.format.records import RecordKind
from vsbbf.filter.changes import Change, Cleared, Counted, Grew, Inserted, Renewed, Shrunk
from vsbbf.filter.format.header import LAYER, MAX_COUNT, decode_layer, encode_layer
from vsbbf.filter.spec import ON_FULL, parse_error_rate
from vsbbf.kernel.buffers import DIGEST_BYTES, Bytes
from vsbbf.kernel.exact_layout import ADDED, REMOVED

MALFORMED = (ValueError, LookupError, struct.error)
"""Reading a payload raises one of these when it makes no sense."""

_COUNTED = struct.Struct("<BQ?")
_RENEWED = struct.Struct("<q")
_SHRUNK = struct.Struct("<dB")


def encode_change(change: Change) -> tuple[RecordKind, bytes]:
    match change:
        case Inserted(slot, layer, digests):
            return RecordKind.INSERTED, bytes((slot, layer)) + digests
        case Counted():
            return RecordKind.COUNTED, _COUNTED.pack(*change)
        case Grew(slot, plan):
            return RecordKind.GREW, bytes([slot]) + encode_layer(plan, 0)
        case Renewed(number):
            return RecordKind.RENEWED, _RENEWED.pack(number)
        case Shrunk(plans, error_rate, on_full):
            layers = b"".join(encode_layer(plan, 0) for plan in plans)
            return RecordKind.SHRUNK, _SHRUNK.pack(error_rate, ON_FULL.index(on_full)) + layers
    raise TypeError(f"{change} is not logged as a change")


def decode_change(kind: int, payload: bytes) -> Change:
    match kind:
        case RecordKind.INSERTED if len(payload) % DIGEST_BYTES == 2:
            return Inserted(payload[0], payload[1], memoryview(payload)[2:])
        case RecordKind.COUNTED if (
            counted := Counted(*_COUNTED.unpack(payload))
        ).keys <= MAX_COUNT:
            return counted
        case RecordKind.GREW:
            return Grew(payload[0], decode_layer(LAYER.unpack(payload[1:])).plan)
        case RecordKind.RENEWED:
            return Renewed(*_RENEWED.unpack(payload))
        case RecordKind.CLEARED if not payload:
            return Cleared()
        case RecordKind.SHRUNK:
            error_rate, on_full = _SHRUNK.unpack_from(payload)
            layers = LAYER.iter_unpack(payload[_SHRUNK.size :])
            plans = [decode_layer(layer).plan for layer in layers]
            return Shrunk(plans, parse_error_rate(error_rate), ON_FULL[on_full])
    raise ValueError(f"no record of kind {kind} has these {len(payload)} bytes")


def decode_key_change(kind: int, payload: bytes) -> tuple[Bytes, int]:
    """Return the digests of an exact filter's record, and the state that it gives them."""
    if kind == RecordKind.INSERTED and len(payload) % DIGEST_BYTES == 2:
        return memoryview(payload)[2:], ADDED
    if kind == RecordKind.REMOVED and len(payload) % DIGEST_BYTES == 0:
        return payload, REMOVED
    raise ValueError(f"no record of kind {kind} of an exact filter has these {len(payload)} bytes")
