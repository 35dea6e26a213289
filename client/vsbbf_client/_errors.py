"""Defines the exception tree, and which exception each refusal of a server becomes."""

import json
from collections.abc import Mapping
from typing import Any


class Error(Exception):
    """This is the base of every error that the client raises."""

    def __init__(
        self, detail: str, status: int | None = None, problem: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__(detail)
        self.status = status
        """This is the HTTP status, if the server answered."""
        self.problem = dict(problem or {})
        """This is the server's whole answer, with figures such as `free_bytes`."""
        self.code: str | None = self.problem.get("code")
        """This is the server's stable name for the cause."""
        self.keys_done = 0
        """For `add_many` and `contains_many`, this counts the keys answered before the error."""


class InvalidRequestError(Error, ValueError):
    """A name, spec or other argument makes no sense, or is over a limit."""


class InvalidKeyError(InvalidRequestError, TypeError):
    """A key is not text, bytes, an integer or a UUID, or a batch is not one column of keys."""


class InvalidFileError(InvalidRequestError):
    """A filter file is damaged, incomplete, from a newer version, or no filter file."""


class AuthError(Error):
    """The token is missing or wrong, or does not allow this."""


class FilterNotFoundError(Error):
    """There is no filter of this name."""


class FilterExistsError(Error):
    """A filter of this name exists with another spec."""


class FilterChangedError(Error):
    """The filter was cleared or replaced while this depended on its content."""


class FilterFollowedError(Error):
    """The filter follows a store, and only that changes it."""


class FilterFullError(Error):
    """A filter with `on_full="reject"` has no room."""


class IncompatibleFiltersError(Error):
    """The filters cannot be merged."""


class NotExactError(InvalidRequestError):
    """Keys can be removed only from a filter that was created with `exact=True`."""


class OverBudgetError(Error):
    """The server's RAM budget, or its number of filters, has no room."""


class StoreChangedError(Error):
    """A store was resharded or restarted while a backfill read its keys, so some may be missing."""


class UnavailableError(Error):
    """The server could not be reached, took too long, or failed. A change may have been made."""


class ProtocolError(Error):
    """The answer is not one that a vsbbf server gives."""


_BY_CODE: dict[str, type[Error]] = {
    "filter_exists": FilterExistsError,
    "filter_changed": FilterChangedError,
    "filter_followed": FilterFollowedError,
    "filter_full": FilterFullError,
    "filter_not_found": FilterNotFoundError,
    "incompatible_filters": IncompatibleFiltersError,
    "invalid_file": InvalidFileError,
    "invalid_key": InvalidKeyError,
    "not_exact": NotExactError,
    "over_budget": OverBudgetError,
    "too_many_filters": OverBudgetError,
}


def error_from(status: int, content: bytes) -> Error:
    try:
        problem = dict(json.loads(content))
        kind, detail = _BY_CODE.get(problem["code"]), str(problem["detail"])
    except (ValueError, TypeError, KeyError):
        text = content[:200].decode(errors="replace")
        problem, kind, detail = {}, None, f"the answer was HTTP {status}: {text!r}"
    if status == 401:  # The server's own remedy is a header.
        cause = detail.partition(": send it as")[0]
        detail = f"{cause}: pass the server's token to the client as `token=`"
    if kind is None:
        if status in (401, 403):
            kind = AuthError
        elif status >= 500 or status in (408, 429):
            kind = UnavailableError
        else:
            kind = InvalidRequestError if problem else ProtocolError
    return kind(detail, status, problem)


def no_answer(url: str, cause: Exception) -> Error:
    """Return the error for a request that failed on the way. Its last sentence is the remedy."""
    reason = str(cause).rstrip(".") or type(cause).__name__
    if "CERTIFICATE_VERIFY_FAILED" in reason:
        remedy = "Pass the file of its certificate's authority as `verify=`"
    elif "SSL" in reason or "disconnected" in reason:
        remedy = "Check whether the URL needs http:// or https://, and that the server is up"
    elif "Timeout" in type(cause).__name__:
        remedy = "Check that the server is up, or raise `timeout=`"
    else:
        remedy = "Check the client's `url=`, and that `vsbbf serve` is running"
    error = UnavailableError(f"no answer from {url}: {reason}. {remedy}")
    error.__cause__ = cause
    return error
