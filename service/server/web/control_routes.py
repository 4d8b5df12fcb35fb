"""The control API, for the stimulus computer and the operator. docs/reference/api.md lists it."""

import math
from time import perf_counter
from typing import Annotated

from msgspec import Meta
from msgspec.structs import asdict, replace
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.routing import Route

from boldstream.algorithms.errors import InputError
from boldstream.service.inputs.settings import Section
from boldstream.service.protocols.correction import Correction, joined
from boldstream.service.results.folder.reader import read_alerts
from boldstream.service.runtime import steady_time
from boldstream.service.server.web.context import Context
from boldstream.service.server.web.replies import body, route
from boldstream.service.session.live_run import LiveRun
from boldstream.service.session.markers import Marker, NoScan, Pulse
from boldstream.service.session.session import Session
from boldstream.service.session.state import ANY, Change
from boldstream.service.storage.data_folder import CURRENT
from boldstream.streaming import Event, RunEnd, RunStart, RunUpdate
from boldstream.streaming.messages import limits
from boldstream.streaming.messages.headers import check_header


class _Start(Section, frozen=True):
    run: str | None = None
    events: list[Event] | None = None
    volumes: int | None = None
    tr: float | None = None
    contrasts: dict[str, str] | None = None
    protocol: str | None = None


class _Events(Section, frozen=True):
    events: list[Event]


class _Extension(Section, frozen=True):
    volumes: Annotated[int, Meta(ge=1, le=limits.MAX_VOLUMES)] | None = None
    seconds: Annotated[float, Meta(gt=0, le=limits.MAX_SECONDS)] | None = None
    total: int | None = None


class _Choice(Section, frozen=True):
    protocol: str | None


class _NewDesign(Section, frozen=True):
    protocol: str


class _NewTiming(Section, frozen=True):
    shift_s: float | None = None
    ignore: list[tuple[float, float]] | None = None


class ControlRoutes:
    def __init__(self, context: Context) -> None:
        self._context = context

    def routes(self) -> list[Route]:
        return [
            route("POST", "/api/runs", self._start),
            route("POST", "/api/runs/{id}/events", self._add_events),
            route("POST", "/api/runs/{id}/extend", self._extend),
            route("POST", "/api/runs/{id}/end", self._end),
            route("POST", "/api/runs/{id}/design", self._redesign),
            route("POST", "/api/runs/{id}/correction", self._correct),
            route("POST", "/api/pulse", self._pulse),
            route("POST", "/api/marker", self._marker),
            route("POST", "/api/next", self._choose),
            route("GET", "/api/alerts", lambda _: self._context.session.status.open_alerts()),
            route("POST", "/api/alerts/{id}/acknowledge", self._acknowledge),
        ]

    def _start(self, request: Request) -> object:
        asked = body(request, _Start)
        start = replace(
            RunStart(**asdict(asked)), run="unnamed" if asked.run is None else asked.run
        )
        check_header(start)
        with self._context.locked() as session:
            setup = session.library.announced(start, None, session.state.chosen)
            if setup.events:  # unlike a message, a request can be told of its mistake in time
                setup.check_contrasts()
            session.handle(replace(start, run=asked.run or ANY), perf_counter())
        return {"announced": asked.run}

    def _add_events(self, request: Request) -> object:
        events = body(request, _Events).events
        with self._context.locked() as session:
            self._update(session, self._target(session, request), events, None)
        return {"added": len(events)}

    def _pulse(self, request: Request) -> object:
        at, pulse = steady_time(), body(request, Pulse)  # the wait for the lock must not count
        with self._context.locked(is_urgent=True) as session:
            session.markers.pulse(pulse, at)
        return {}

    def _marker(self, request: Request) -> object:
        at, marker = steady_time(), body(request, Marker)
        with self._context.locked(is_urgent=True) as session:
            try:
                onset = session.markers.marker(marker, at)
            except NoScan as error:
                raise HTTPException(409, str(error)) from None
            session.status.changed()
        return {"onset": onset}

    def _extend(self, request: Request) -> object:
        asked = body(request, _Extension)
        if sum(value is not None for value in asdict(asked).values()) != 1:
            raise InputError("give one of volumes or seconds (to add), or total (volumes)")
        with self._context.locked() as session:
            target, total = self._target(session, request), asked.total
            if isinstance(target, LiveRun) and not target.run.has_length and target.run.planned:
                # With its present length on record, the new one counts as an extension.
                self._update(session, target, [], target.run.planned)
            if total is None:
                if not isinstance(target, LiveRun):
                    raise InputError("the run has not begun; give its total")
                run = target.run
                more = asked.volumes or math.ceil((asked.seconds or 0) / run.tr - 1e-9)
                total = max(run.planned or 0, run.index + 1) + more
            self._update(session, target, [], total)
        return {"volumes": total}

    def _end(self, request: Request) -> object:
        with self._context.locked() as session:
            target = self._target(session, request, prefer_open=True)
            if isinstance(target, LiveRun):
                session.end(target, "run.end", by_operator=True)
                return {"ended": target.run.id}
            session.handle(RunEnd(target), perf_counter())
        return {"ended": None}

    def _redesign(self, request: Request) -> object:
        name = body(request, _NewDesign).protocol
        with self._context.locked() as session:
            id = self._correctable(session, request)
            if live := session.runs.open.get(id):
                session.redesign(live, name)
            else:
                session.correct(id, Change(setup=session.library.choose(name)))
        return {"protocol": name}

    def _correct(self, request: Request) -> object:
        asked = body(request, _NewTiming)
        if asked.shift_s is None and asked.ignore is None:
            raise InputError("give shift_s, or ignore, or both")
        ignore = None if asked.ignore is None else joined(asked.ignore)
        with self._context.locked() as session:
            id = self._correctable(session, request)
            seconds = (
                math.inf if id in session.runs.open else 60 * session.visits.record_of(id).minutes
            )
            Correction(asked.shift_s or 0.0, ignore or ()).check(seconds)
            session.correct(id, Change(asked.shift_s, ignore))
        return {"correcting": id}

    def _correctable(self, session: Session, request: Request) -> str:
        """The id of a run in progress, or of a finished one of the current visit."""
        id = request.path_params["id"]
        if id == CURRENT:
            id = session.status.run_id
            if id not in session.runs.open:
                raise HTTPException(409, "no run is in progress; name a finished one by its id")
        is_finished = id not in session.runs.open
        if is_finished and any(run.id == id for run in session.visits.current.runs):
            return str(id)
        if live := session.runs.open.get(id) or session.runs.named(id):
            return live.run.id
        if self._context.data.folder(id) or id in session.state.announced:
            raise HTTPException(409, "that run is not in progress, nor of the current visit")
        raise HTTPException(404, f"there is no run {id!r}")

    def _choose(self, request: Request) -> object:
        name = body(request, _Choice).protocol
        with self._context.locked() as session:
            session.choose(name)
        return {"protocol": name}

    def _acknowledge(self, request: Request) -> object:
        id = request.path_params["id"]
        folder = self._context.data.folder(id.rpartition(":")[0])
        is_saved = folder is not None and any(each.id == id for each in read_alerts(folder))
        with self._context.locked() as session:
            if not session.acknowledge(id, is_saved):
                raise HTTPException(404, "there is no such alert")
        return {"acknowledged": id}

    def _target(
        self, session: Session, request: Request, prefer_open: bool = False
    ) -> LiveRun | str:
        """A run in progress, or the name of one that is announced or has fallen silent."""
        id, runs, state = request.path_params["id"], session.runs, session.state
        coming = list(state.announced)
        if id != CURRENT:
            live = runs.open.get(id) or runs.named(id)
            if live and (prefer_open or live.run.is_bold or id not in coming):
                return live
            if id in coming or runs.paused(id):
                return str(id)
            raise HTTPException(404, f"no run named {id!r} is announced or in progress")
        live = runs.open.get(session.status.run_id or "")
        # An earlier run may still be waiting for its silence when the next is announced.
        if live and (prefer_open or not (ANY in coming if live.run.is_bold else coming)):
            return live
        if names := coming[-1:] or [run.run for run in state.ended[:1] if run.resumable]:
            return names[0]
        raise HTTPException(409, "no run is announced or in progress")

    def _update(
        self, session: Session, target: LiveRun | str, events: list[Event], volumes: int | None
    ) -> None:
        check_header(update := RunUpdate("checked", events, volumes))
        if isinstance(target, LiveRun):
            target.update(replace(update, run=target.run.name), None)
            session.status.changed()
        else:
            session.handle(replace(update, run=target), perf_counter())
