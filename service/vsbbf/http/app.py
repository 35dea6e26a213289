"""The ASGI application: one way in, for the fast path and the FastAPI routes alike."""

import logging
from collections.abc import Mapping
from time import perf_counter
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.types import Receive, Scope, Send

from vsbbf import __version__
from vsbbf.edge.context import Context
from vsbbf.edge.failures import FAILED, report_failure
from vsbbf.edge.load import Reservation
from vsbbf.errors import Error, FilterChangedError, InvalidRequestError, quote
from vsbbf.http import batches
from vsbbf.http.access import Access, role_needed
from vsbbf.http.api import openapi, status_page
from vsbbf.http.api.routes import RESERVATION, router
from vsbbf.http.batches import Batch
from vsbbf.http.bodies import read_batch_body
from vsbbf.http.problems import MethodNotAllowedError, RouteNotFoundError, problem_reply
from vsbbf.http.replies import Reply

UNFINISHED = "vsbbf.unfinished"
"""In a scope, the answer to a batch that its connection has already begun."""

_logger = logging.getLogger("vsbbf")


class App:
    def __init__(self, context: Context, access: Access) -> None:
        self.context = context
        self.access = access
        self._api = _Api(context)
        self._latency = [context.metrics.latency["http", each] for each in ("query", "insert")]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if unfinished := scope.get(UNFINISHED):
            await (await unfinished).send(send)
            return
        reservation = scope[RESERVATION] = Reservation(self.context.load)
        try:
            if reply := await self._serve_batch(scope, receive, reservation):
                reservation.reset(reply.size_bytes)
                await reply.send(send)
            else:
                await self._serve_other(scope, receive, send)
        except ClientDisconnect:
            pass
        except Exception as error:
            # Starlette wraps an error that comes once the answer has begun.
            if not isinstance(error.__cause__, FilterChangedError):
                raise
            _logger.warning("an export was broken off: %s", error.__cause__)
        finally:
            reservation.reset()

    def route(
        self, method: str, path: bytes, query: bytes, headers: Mapping[bytes, bytes]
    ) -> Batch | None:
        """Every request passes here. Returns the batch that it is, if it is one."""
        if needed := role_needed(method, path):
            self.access.check_token(needed, headers.get(b"authorization", b""))
            self.access.check_browser(path, headers)
        return batches.parse_batch(method, path, query, headers)

    def answer_now(self, batch: Batch, body: bytes) -> Reply | None:
        """None leaves it to `answer`, as does any refusal."""
        context, started = self.context, perf_counter()
        try:
            reply = batches.answer_now(context.store, context.load.limits, batch, body)
        except Error:
            return None
        except Exception as error:
            return self.refuse(report_failure("a query", error))
        if reply:
            self._latency[0].observe(perf_counter() - started)
        return reply

    async def answer(
        self, batch: Batch, body: bytes | bytearray, reservation: Reservation
    ) -> Reply:
        """Gives the claim up at the end."""
        context, started = self.context, perf_counter()
        try:
            return await batches.answer(
                context.store, context.load.limits, batch, body, reservation
            )
        except Error as error:
            return self.refuse(error)
        except Exception as error:
            return self.refuse(report_failure("a batch", error))
        finally:
            reservation.reset()
            self._latency[batch.inserting].observe(perf_counter() - started)

    def refuse(self, error: Error) -> Reply:
        return _refuse(self.context, error)

    def encode_closing_error(self, error: Error) -> bytes:
        """A whole response, before hanging up."""
        return self.refuse(error).encode([(b"connection", b"close")])

    async def _serve_batch(
        self, scope: Scope, receive: Receive, reservation: Reservation
    ) -> Reply | None:
        headers = dict(scope["headers"])
        try:
            batch = self.route(scope["method"], scope["raw_path"], scope["query_string"], headers)
            if batch is None:
                return None
            max_bytes = self.context.load.limits.max_body_bytes
            body = await read_batch_body(
                receive, headers.get(b"content-length"), max_bytes, reservation
            )
        except Error as error:
            return self.refuse(error)
        except ClientDisconnect:
            raise
        except Exception as error:
            return self.refuse(report_failure("reading a request", error))
        return await self.answer(batch, body, reservation)

    async def _serve_other(self, scope: Scope, receive: Receive, send: Send) -> None:
        # Routes match the path as it was sent, so that a name may hold an encoded slash.
        scope["path"] = scope["raw_path"].decode("ascii")
        started = perf_counter()
        try:
            await self._api(scope, receive, send)
        finally:
            operation = getattr(scope.get("endpoint"), "__name__", "other")
            self.context.metrics.latency["http", operation].observe(perf_counter() - started)


def _refuse(context: Context, error: Error) -> Reply:
    context.metrics.errors["http", error.code] += 1
    return problem_reply(error)


class _Api(FastAPI):
    def __init__(self, context: Context) -> None:
        super().__init__(
            title="vsbbf",
            summary="Named Bloom filters. An acknowledged key is never reported absent.",
            version=__version__,
            redoc_url=None,
            redirect_slashes=False,
            generate_unique_id_function=lambda route: route.name,
            telemetry={"tracing": False, "metrics": False, "logs": False},
            exception_handlers=dict.fromkeys(
                (Error, HTTPException, RequestValidationError, Exception), _answer_error
            ),
        )
        self.state.context = context
        self.include_router(router)
        self.include_router(status_page.router)
        self._document: dict[str, Any] | None = None

    def openapi(self) -> dict[str, Any]:
        if self._document is None:
            self._document = super().openapi()
            openapi.complete(self._document)
        return self._document


async def _answer_error(request: Request, error: Exception) -> Response:
    status, headers, (body,) = _refuse(request.app.state.context, _as_error(error, request.scope))
    return Response(body, status, {name.decode(): value.decode() for name, value in headers})


def _as_error(error: Exception, scope: Scope) -> Error:
    if isinstance(error, Error):
        return error
    if isinstance(error, RequestValidationError):
        fault = error.errors()[0]
        return InvalidRequestError(f"{fault['loc'][-1]}: {fault['msg']}")
    if isinstance(error, HTTPException) and error.status_code == 405:
        return MethodNotAllowedError(_methods_of(scope["path"]) or ["GET"])
    if isinstance(error, HTTPException) and error.status_code == 404:
        return RouteNotFoundError(
            f"there is no route {quote(scope['path'])}: /docs lists them. "
            "Write a slash in a filter's name as %2F"
        )
    return Error(FAILED)  # Starlette raises it again, and uvicorn logs it


def _methods_of(path: str) -> list[str]:
    routes: list[Any] = router.routes
    return sorted({m for route in routes if route.path_regex.match(path) for m in route.methods})
