"""Collects a batch's digests, within the limits."""

from collections.abc import Iterator

from vsbbf.edge.load_limits import Reservation
from vsbbf.errors import TooLargeError
from vsbbf.kernel.buffers import DIGEST_BYTES, Bytes
from vsbbf.scheduling.steps import Steps

_BYTES_PER_KEY = 2 * DIGEST_BYTES + 8  # its digest, that again for the log, and its answer


def collect_digests(
    slices: Iterator[Bytes], max_keys: int, reservation: Reservation
) -> Steps[Bytes]:
    """Collect all of a batch's digests, so that a fault anywhere is found before any is used.

    Their memory is added to the reservation, which must fit whenever the batch waits. That is
    checked here before each pause. A caller that goes on to wait must check it once more.
    """
    digests = more = next(slices, b"")
    while len(digests) <= max_keys * DIGEST_BYTES:
        reservation.reset(reservation.size_bytes + len(more) // DIGEST_BYTES * _BYTES_PER_KEY)
        if not (more := next(slices, b"")):
            return digests
        if not isinstance(digests, bytearray):
            digests = bytearray(digests)
        digests += more
        reservation.require()
        yield
    raise TooLargeError(
        f"the batch is over the limit of {max_keys:,} keys (--max-batch-keys): send smaller ones",
        limit=max_keys,
    )
