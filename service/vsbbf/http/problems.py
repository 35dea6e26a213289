"""Encodes errors as `application/problem+json`, for the routes and the fast path alike."""

from http import HTTPStatus

import orjson

from vsbbf.errors import Error
from vsbbf.http.replies import Reply

MEDIA_TYPE = "application/problem+json"

STATUS_BY_CODE = {
    "invalid_request": 400,
    "unauthorized": 401,
    "forbidden": 403,
    "not_found": 404,
    "filter_not_found": 404,
    "method_not_allowed": 405,
    "request_timeout": 408,
    "filter_exists": 409,
    "filter_full": 409,
    "filter_changed": 409,
    "filter_followed": 409,
    "incompatible_filters": 409,
    "not_exact": 409,
    "not_in_cluster": 409,
    "not_shared": 409,
    "too_large": 413,
    "unsupported_media_type": 415,
    "invalid_file": 422,
    "invalid_key": 422,
    "invalid_name": 422,
    "invalid_spec": 422,
    "head_too_large": 431,
    "internal_error": 500,
    "not_ready": 503,
    "overloaded": 503,
    "storage_failed": 503,
    "filter_damaged": 503,
    "cluster_unavailable": 503,
    "over_budget": 507,
    "too_many_filters": 507,
}


class RouteNotFoundError(Error):
    """There is no route with this path."""

    code = "not_found"


class MethodNotAllowedError(Error):
    """The path exists, but takes other methods."""

    code = "method_not_allowed"

    def __init__(self, allowed: list[str]) -> None:
        super().__init__(f"this path takes {' or '.join(allowed)}")
        self.allowed = allowed


class HeadTooLargeError(Error):
    """The URL and the headers are over their limit."""

    code = "head_too_large"


class RequestTimeoutError(Error):
    """The request is arriving too slowly."""

    code = "request_timeout"


class UnsupportedMediaTypeError(Error):
    """The body has a content type or an encoding that keys cannot be sent in."""

    code = "unsupported_media_type"


def problem_reply(error: Error) -> Reply:
    status = STATUS_BY_CODE[error.code]
    body = {
        "title": HTTPStatus(status).phrase,
        "status": status,
        "code": error.code,
        "detail": str(error),
        **error.facts,
    }
    headers = [(b"content-type", MEDIA_TYPE.encode()), (b"cache-control", b"no-store")]
    if isinstance(error, MethodNotAllowedError):
        headers.append((b"allow", ", ".join(error.allowed).encode()))
    elif status == 401:
        headers.append((b"www-authenticate", b"Bearer"))
    elif error.code in ("not_ready", "overloaded", "cluster_unavailable"):
        headers.append((b"retry-after", b"1"))
    return Reply(status, headers, [orjson.dumps(body)])
