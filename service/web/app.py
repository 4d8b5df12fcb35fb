"""All the routes, behind the guard."""

from pathlib import Path

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import FileResponse, JSONResponse, Response
from starlette.routing import Mount, Route, WebSocketRoute
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp
from starlette.websockets import WebSocket

from boldstream.service.web.context import Context
from boldstream.service.web.control import Control
from boldstream.service.web.extras import Extras
from boldstream.service.web.feed import Feed
from boldstream.service.web.guard import Guard
from boldstream.service.web.pictures import Pictures
from boldstream.service.web.replies import ERRORS, route

_CONSOLE = Path(__file__).parents[1] / "console"


def make_app(context: Context) -> ASGIApp:
    async def health(_: Request) -> Response:
        ready = context.session.status.ready
        return JSONResponse({"status": "ok" if ready else "starting"}, 200 if ready else 503)

    def scrape(_: Request) -> Response:
        return Response(generate_latest(context.metrics.registry), media_type=CONTENT_TYPE_LATEST)

    async def feed(socket: WebSocket) -> None:
        await Feed(context, socket).serve()

    routes = [
        Route("/healthz", health),
        route("GET", "/metrics", scrape),
        route("GET", "/", lambda _: FileResponse(_CONSOLE / "index.html")),
        Mount("/console", StaticFiles(directory=_CONSOLE)),
        WebSocketRoute("/ws", feed),
        *Control(context).routes(),
        *Pictures(context).routes(),
        *Extras(context).routes(),
    ]
    return Guard(Starlette(routes=routes, exception_handlers=ERRORS), context.access)
