"""Keeps other sites' pages, and anyone without the token, away from every route."""

import hmac
from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.requests import HTTPConnection
from starlette.responses import JSONResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from boldstream.service.server.security import Access, subject_token

SUBJECT = "/subject"
# All that the subject's token opens.
_SUBJECT_PATHS = (SUBJECT, f"{SUBJECT}/page.js", f"{SUBJECT}/page.css", f"{SUBJECT}/ws")
_PAGES = ("/", "/protocols.html", "/visits.html", SUBJECT)
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


class Guard:
    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app, self._access = app, access

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        answer = self._answer(HTTPConnection(scope))
        if answer is None:
            await self._app(scope, receive, with_headers)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close", "code": 1008})
        else:
            await answer(scope, receive, with_headers)

    def _answer(self, request: HTTPConnection) -> Response | None:
        """Return a refusal or a redirect, or None to let the request through."""
        headers, path, token = request.headers, request.scope["path"], self._access.token
        try:
            host = urlsplit("//" + headers.get("host", ""))
            origin, port = urlsplit(headers.get("origin", f"//{host.netloc}")), host.port
        except ValueError:
            return _refuse(400, "the Host or Origin header cannot be read")
        name = host.hostname or ""
        if not self._access.knows_host(name):
            fix = "add it to http_hosts, --http-host or BOLDSTREAM_HTTP_HOSTS, or use an IP address"
            return _refuse(403, f"the host name {name!r} is not ours; {fix}")
        # A link from elsewhere may open the console; that page cannot read what it shows.
        foreign = (
            headers.get("sec-fetch-site") in ("cross-site", "same-site") and path not in _PAGES
        )
        if foreign or origin.netloc.lower() != host.netloc.lower():
            return _refuse(403, "a page from another site may not use this service")
        if token is None or path == "/healthz":
            return None
        # Cookies are shared between a host's ports, and so between its scanners.
        cookie, linked = f"boldstream-{port or 0}", request.query_params.get("token")
        scheme, _, bearer = headers.get("authorization", "").partition(" ")
        stated = linked or (bearer if scheme.lower() == "bearer" else None)
        allowed, home = _same(stated or request.cookies.get(cookie), token), "/"
        if path in _SUBJECT_PATHS:
            # Whichever token opens this page, the subject's screen keeps only the weaker one.
            cookie, token, home = f"{cookie}-subject", subject_token(token), SUBJECT
            allowed |= _same(stated or request.cookies.get(cookie), token)
        if not allowed:
            advice = f"open {home}?token=..., or send Authorization: Bearer ..."
            return _refuse(401, f"a valid token is needed: {advice}")
        if linked and path in _PAGES:  # takes the token out of the address bar
            response = RedirectResponse(path, 303)
            secure = request.scope["scheme"] == "https"
            response.set_cookie(
                cookie, token, 365 * 86_400, path=home, secure=secure, httponly=True
            )
            return response
        return None


def _same(given: str | None, token: str) -> bool:
    return hmac.compare_digest((given or "").strip().encode(errors="replace"), token.encode())


def _refuse(status: int, reason: str) -> Response:
    return JSONResponse(
        {"error": reason}, status, {"WWW-Authenticate": "Bearer"} if status == 401 else None
    )
