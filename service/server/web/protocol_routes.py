"""Making and changing protocols in the browser. docs/reference/api.md lists the routes."""

from collections.abc import Iterator
from contextlib import contextmanager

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
        watcher = context.protocols
        plans = context.session.visits.plans.values()
        self._editor = ProtocolEditor(watcher.folder, watcher.library, plans)

    def routes(self) -> list[Route]:
        return [
            route("GET", "/api/protocols", self._list),
            route("POST", "/api/protocols", self._save),
            route("POST", "/api/protocols/remove", self._remove),
            route("POST", "/api/protocols/open", self._open),
            route("POST", "/api/protocols/check", lambda r: self._editor.check(body(r, Draft))),
        ]

    def _list(self, _: Request) -> object:
        return {
            "protocols": sorted(self._editor.folder.files(), key=str.casefold),
            "removed": self._editor.removed(),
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
        draft = body(request, Draft)
        old = draft.origin.protocol if draft.rename else None
        with self._changing(old):
            path = self._editor.save(draft)
            self._context.protocols.read(path)
        self._take_change(old, path.stem)
        return {"protocol": path.stem}

    def _remove(self, request: Request) -> object:
        origin = body(request, Origin)
        with self._changing(origin.protocol):
            self._editor.remove(origin)
        self._take_change(origin.protocol, None)
        return {"removed": origin.protocol}

    @contextmanager
    def _changing(self, going: str | None) -> Iterator[None]:
        with self._context.locked():  # refuses while the service is starting
            watcher = self._context.protocols
        try:
            yield
        except SaveConflict as error:
            raise HTTPException(409, str(error)) from None
        if going:
            watcher.forget_removed()

    def _take_change(self, old: str | None, new: str | None) -> None:
        """The choice for the next run follows a protocol to its ``new`` name."""
        with self._context.locked() as session:
            self._context.protocols.apply()
            if old and session.state.chosen == old:
                session.choose(new)
            session.status.changed()
