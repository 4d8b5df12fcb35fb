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

from boldstream.service.server.web.console_feed import ConsoleFeed
from boldstream.service.server.web.context import Context
from boldstream.service.server.web.control_routes import ControlRoutes
from boldstream.service.server.web.guard import Guard
from boldstream.service.server.web.protocol_routes import ProtocolRoutes
from boldstream.service.server.web.region_routes import RegionRoutes
from boldstream.service.server.web.replies import ERRORS, route
from boldstream.service.server.web.run_routes import RunRoutes
from boldstream.service.server.web.secondary_routes import SecondaryRoutes
from boldstream.service.server.web.subject_routes import SubjectRoutes
from boldstream.service.server.web.visit_routes import VisitRoutes
from boldstream.service.server.web.volume_routes import VolumeRoutes

_CONSOLE = Path(__file__).parents[1] / "console"


def make_app(context: Context) -> ASGIApp:
    async def health(_: Request) -> Response:
        if dead := context.session.status.dead_threads:
            return JSONResponse({"status": "failed", "dead_threads": dead}, 503)
        ready = context.session.status.ready
        return JSONResponse({"status": "ok" if ready else "starting"}, 200 if ready else 503)

    def scrape(_: Request) -> Response:
        return Response(generate_latest(context.metrics.registry), media_type=CONTENT_TYPE_LATEST)

    async def feed(socket: WebSocket) -> None:
        await ConsoleFeed(context, socket).serve()

    routes = [
        Route("/healthz", health),
        route("GET", "/metrics", scrape),
        route("GET", "/", lambda _: FileResponse(_CONSOLE / "index.html")),
        route("GET", "/protocols.html", lambda _: FileResponse(_CONSOLE / "protocols.html")),
        route("GET", "/visits.html", lambda _: FileResponse(_CONSOLE / "visits.html")),
        Mount("/console", StaticFiles(directory=_CONSOLE)),
        WebSocketRoute("/ws", feed),
        *ControlRoutes(context).routes(),
        *RegionRoutes(context).routes(),
        *ProtocolRoutes(context).routes(),
        *RunRoutes(context).routes(),
        *SecondaryRoutes(context).routes(),
        *SubjectRoutes(context).routes(),
        *VisitRoutes(context).routes(),
        *VolumeRoutes(context).routes(),
    ]
    return Guard(Starlette(routes=routes, exception_handlers=ERRORS), context.access)
