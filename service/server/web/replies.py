"""JSON in and out, with the work done off the event loop."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

import msgspec
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route

from boldstream.algorithms.errors import InputError
from boldstream.service.session.runs import NoSuchRun
from boldstream.streaming.messages import limits
from boldstream.streaming.messages.codec import plain

Body = TypeVar("Body")
Handler = Callable[[Request], object]


def as_json(content: object) -> bytes:
    return msgspec.json.encode(content, enc_hook=plain)


def route(method: str, path: str, handler: Handler) -> Route:
    """Make a route. ``handler`` returns a Response, or a value to send as JSON."""

    async def endpoint(request: Request) -> Response:
        request.state.body = await _read(request)
        result = await run_in_threadpool(handler, request)
        return result if isinstance(result, Response) else _json(result)

    return Route(path, endpoint, methods=[method])


def body(request: Request, kind: type[Body]) -> Body:
    try:
        return msgspec.json.decode(request.state.body or b"{}", type=kind)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"bad JSON body: {error}") from None


async def _refused(request: Request, error: Exception) -> Response:
    reason = str(error)
    status = 404 if isinstance(error, NoSuchRun) else 400 if isinstance(error, InputError) else 503
    if isinstance(error, HTTPException):
        reason = error.detail
        status = error.status_code
    if request.headers.get("sec-fetch-dest") == "document":  # a person has followed a link
        return PlainTextResponse(f"This page cannot be shown: {reason}.", status)
    return _json({"error": reason}, status)


ERRORS: dict[type[Exception], Callable[[Request, Exception], Awaitable[Response]]] = dict.fromkeys(
    (HTTPException, InputError, OSError), _refused
)


def _json(content: object, status: int = 200) -> Response:
    return Response(as_json(content), status, media_type="application/json")


async def _read(request: Request) -> bytes:
    content, most = bytearray(), limits.MAX_HEADER_BYTES
    too_large = HTTPException(413, f"the body is past the limit of {most:,} bytes")
    if int(request.headers.get("content-length", 0)) > most:
        raise too_large
    async for chunk in request.stream():
        content += chunk
        if len(content) > most:
            raise too_large
    return bytes(content)
