"""Decides what a client is told of an exception that nothing expected."""

import logging

from vsbbf.errors import Error

FAILED = "the server failed: its log has the cause"

_logger = logging.getLogger("vsbbf")


def as_error(error: BaseException, what: str) -> Error:
    """Return the error to answer with. An exception that is no refusal is logged, and hidden."""
    if isinstance(error, Error):
        return error
    _logger.error("%s failed", what, exc_info=error)
    return Error(FAILED)
