"""Every refusal, with the stable code that protocols report it by."""

import reprlib
from typing import ClassVar

_BRIEF = reprlib.Repr()
_BRIEF.maxstring = _BRIEF.maxother = 80


def quote(value: object) -> str:
    """A user's value as it may stand in a message: escaped, and cut short."""
    if isinstance(value, int) and value.bit_length() > 256:
        return "a number of over 75 digits"
    return _BRIEF.repr(value)


class Error(Exception):
    """The base of every error that vsbbf raises. Its text names the cause and the remedy."""

    code: ClassVar[str] = "internal_error"

    def __init__(self, detail: str, **facts: object) -> None:
        super().__init__(detail)
        self.facts = facts
        """The figures behind the message, for programs."""


class InvalidSpecError(Error, ValueError):
    """A capacity, error rate, size or other setting makes no sense."""

    code = "invalid_spec"


class InvalidKeyError(Error, TypeError, ValueError):
    """A key is not text, bytes or an integer."""

    code = "invalid_key"


class OverBudgetError(Error, MemoryError):
    """There is not enough memory."""

    code = "over_budget"


class FilterFullError(Error):
    """A filter with `on_full="reject"` has no room. Nothing was applied."""

    code = "filter_full"


class IncompatibleFiltersError(Error, ValueError):
    """The filters cannot be merged."""

    code = "incompatible_filters"


class InvalidFileError(Error, ValueError):
    """A filter file is damaged, incomplete, from a newer version, or no filter file."""

    code = "invalid_file"


class ReadOnlyError(Error):
    """A memory-mapped filter cannot change."""

    code = "read_only"


class InvalidRequestError(Error):
    code = "invalid_request"


class InvalidNameError(Error):
    code = "invalid_name"


class FilterNotFoundError(Error):
    code = "filter_not_found"


class FilterExistsError(Error):
    code = "filter_exists"


class FilterFollowedError(Error):
    code = "filter_followed"


class FilterChangedError(Error):
    """The filter was cleared or replaced while this depended on its content."""

    code = "filter_changed"


class TooLargeError(Error):
    code = "too_large"


class TooManyFiltersError(Error):
    code = "too_many_filters"


class UnauthorizedError(Error):
    code = "unauthorized"


class ForbiddenError(Error):
    code = "forbidden"


class NotReadyError(Error):
    code = "not_ready"


class OverloadedError(Error):
    code = "overloaded"


class StorageError(Error):
    code = "storage_failed"


class FilterDamagedError(Error):
    code = "filter_damaged"


class ClusterUnavailableError(Error):
    code = "cluster_unavailable"


class NotInClusterError(Error):
    code = "not_in_cluster"

    def __init__(self, what: str) -> None:
        super().__init__(f"{what} is not available in a cluster")
