"""The API's routes for visits. docs/reference/api.md lists them."""

from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from pathlib import Path

from msgspec import UNSET, UnsetType
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import HTMLResponse
from starlette.routing import Route

from boldstream.algorithms.errors import InputError
from boldstream.service.inputs.settings import Section
from boldstream.service.results.report.page import POLICY
from boldstream.service.results.report.visit_page import render_visit
from boldstream.service.server.web.context import Context
from boldstream.service.server.web.replies import body, route
from boldstream.service.session.visit.progress import as_message
from boldstream.service.session.visit.visits import RunInProgress, Visits
from boldstream.service.storage.data_folder import CURRENT
from boldstream.service.storage.visit_record import Decision, read_visit, visit_folders
from boldstream.streaming import Visit

_MOST_LISTED = 200


class _NewVisit(Section, frozen=True):
    plan: str | UnsetType | None = UNSET


class _RunChoice(Section, frozen=True):
    run: str
    left_out: bool | None = None
    pool_anyway: bool | None = None


class _StepChoice(Section, frozen=True):
    step: str
    decision: Decision | None


class VisitRoutes:
    def __init__(self, context: Context) -> None:
        self._context = context

    def routes(self) -> list[Route]:
        return [
            route("GET", "/api/visits", self._list),
            route("GET", "/api/visits/{id}", self._read),
            route("GET", "/api/visits/{id}/report", self._report),
            route("POST", "/api/visits", self._begin),
            route("POST", "/api/visits/{id}/undo", self._undo),
            route("POST", "/api/visits/{id}/runs", self._leave_out),
            route("POST", "/api/visits/{id}/steps", self._decide),
        ]

    def _list(self, _: Request) -> list[Visit]:
        visits = [self._context.session.visits.message]
        for folder in visit_folders(self._context.data.root)[:_MOST_LISTED]:
            with suppress(InputError):
                if folder.name != visits[0].id:
                    visits.append(as_message(read_visit(folder)))
        return visits

    def _read(self, request: Request) -> Visit:
        id, current = request.path_params["id"], self._context.session.visits.message
        if id in (CURRENT, current.id):
            return current
        return as_message(read_visit(self._folder(id)))

    def _report(self, request: Request) -> HTMLResponse:
        """Made afresh, so that it has the latest decision even if the disk takes nothing."""
        id = request.path_params["id"]
        with self._context.locked() as session:
            store, visit = session.visits.store, deepcopy(session.visits.current)
        if id not in (CURRENT, visit.id):
            store.flush()
            visit = read_visit(self._folder(id))
        page = render_visit(store.folder(visit.id), visit)
        return HTMLResponse(page, headers={"Content-Security-Policy": POLICY})

    def _folder(self, id: str) -> Path:
        for folder in visit_folders(self._context.data.root):
            if folder.name == id:
                return folder
        raise HTTPException(404, "there is no such visit")

    def _begin(self, request: Request) -> Visit:
        plan = body(request, _NewVisit).plan
        return self._change(CURRENT, lambda v: v.begin(v.default_plan if plan is UNSET else plan))

    def _undo(self, request: Request) -> Visit:
        return self._change(request.path_params["id"], lambda _: self._context.session.undo_visit())

    def _leave_out(self, request: Request) -> Visit:
        asked = body(request, _RunChoice)
        if asked.left_out is None and asked.pool_anyway is None:
            raise InputError("give left_out, or pool_anyway")

        def choose(visits: Visits) -> None:
            if asked.left_out is not None:
                visits.leave_out(asked.run, asked.left_out)
            if asked.pool_anyway is not None:
                visits.vouch_for(asked.run, asked.pool_anyway)
            self._context.session.pool_again(asked.run)

        return self._change(request.path_params["id"], choose)

    def _decide(self, request: Request) -> Visit:
        asked = body(request, _StepChoice)
        return self._change(
            request.path_params["id"], lambda v: v.decide(asked.step, asked.decision)
        )

    def _change(self, id: str, change: Callable[[Visits], None]) -> Visit:
        """Change the current visit, and answer once that is on the disk."""
        with self._context.locked() as session:
            if id not in (CURRENT, session.visits.current.id):
                raise HTTPException(409, "only the current visit can be changed")
            try:
                change(session.visits)
            except RunInProgress as error:
                raise HTTPException(409, str(error)) from None
            session.publish_visit()
            session.status.changed()
            message = session.visits.message
        session.visits.store.flush()
        if message.runs:
            session.runs.finaliser.report_visit(session.visits.store.folder(message.id))
        return message
