"""What a client is told of an exception that nothing expected."""

import logging

from vsbbf.errors import Error

FAILED = "the server failed: its log has the cause"

_logger = logging.getLogger("vsbbf")


def report_failure(what: str, error: BaseException) -> Error:
    """Log the exception with its traceback, and return the error to answer with."""
    _logger.error("%s failed", what, exc_info=error)
    return Error(FAILED)
