"""Making and changing protocols in the browser. docs/reference/api.md lists the routes."""

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.routing import Route

from boldstream.service.protocols.editor import (
    Draft,
    Origin,
    ProtocolEditor,
    paradigms,
    region_names,
)
from boldstream.service.protocols.folder import SaveConflict
from boldstream.service.server.web.context import Context
from boldstream.service.server.web.replies import body, route


class ProtocolRoutes:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._editor = ProtocolEditor(context.protocols.folder, context.protocols.library)

    def routes(self) -> list[Route]:
        return [
            route("GET", "/api/protocols", self._list),
            route("POST", "/api/protocols", self._save),
            route("POST", "/api/protocols/open", self._open),
            route("POST", "/api/protocols/check", lambda r: self._editor.check(body(r, Draft))),
        ]

    def _list(self, _: Request) -> object:
        return {
            "protocols": sorted(self._editor.folder.files(), key=str.casefold),
            "paradigms": list(paradigms()),
            "regions": region_names(),
            "folder": str(self._editor.folder.root.absolute()),
        }

    def _open(self, request: Request) -> object:
        try:
            return self._editor.open(body(request, Origin))
        except SaveConflict as error:
            raise HTTPException(404, str(error)) from None

    def _save(self, request: Request) -> object:
        with self._context.locked():  # refuses while the service is starting
            watcher = self._context.protocols
        try:
            path = self._editor.save(body(request, Draft))
        except SaveConflict as error:
            raise HTTPException(409, str(error)) from None
        watcher.read(path)
        with self._context.locked() as session:
            watcher.apply()
            session.status.changed()
        return {"protocol": path.stem}
