"""The subject's page and its WebSocket, which sends only what that page draws."""

from collections import deque
from pathlib import Path
from time import perf_counter

from msgspec import Struct
from starlette.responses import FileResponse
from starlette.routing import BaseRoute, WebSocketRoute
from starlette.websockets import WebSocket

from boldstream.algorithms.feedback.scaling import BASELINE
from boldstream.service.pipeline.run import Run
from boldstream.service.runtime import steady_time
from boldstream.service.server.web.context import Context
from boldstream.service.server.web.feeds import PageFeed
from boldstream.service.server.web.guard import SUBJECT
from boldstream.service.server.web.replies import as_json, route

_FILES = Path(__file__).parents[1] / "subject"
_HEARTBEAT = 1.0  # seconds; the page takes a longer silence for a lost connection
_AHEAD = 10.0  # seconds of cues that the page is given in advance
_LATE, _STOPPED = 1.5, 3.5  # in TR; the volume after a lost one is analysed after 3.25
_SLACK = 1.0  # seconds


class SubjectScreen(Struct):
    """What the page needs. Times are seconds on the scan's clock, and ``now`` is the present.

    From ``late_at`` on the value counts as held, and from ``neutral_at`` on nothing is shown. A cue
    is its start, its end and its text. ``motion`` is 1 at the limit of a usable volume.
    """

    now: float
    late_at: float
    neutral_at: float
    cues: list[tuple[float, float, str]]
    value: float | None
    held: bool
    baseline: float | None
    motion: float | None


class ArrivalTimes:
    """When a scan began, from when its volumes came.

    A volume can be late but never early, so the most punctual of the recent ones sets the clock.
    """

    def __init__(self) -> None:
        self._starts: deque[float] = deque(maxlen=16)
        self._latest: tuple[str, int] | None = None

    def start(self, run: str, index: int, arrived: float, tr: float) -> float:
        if self._latest != (run, index):
            start = arrived - (index + 1) * tr
            paused = start - min(self._starts, default=start) > _STOPPED * tr + _SLACK
            if paused or (self._latest and self._latest[0] != run):
                self._starts.clear()
            self._latest = run, index
            self._starts.append(start)
        return min(self._starts)


def screen(
    run: Run | None, arrivals: ArrivalTimes, at: float, since_pulse: float = 0.0
) -> SubjectScreen | None:
    """What to show at this `perf_counter` time; None for the fixation cross alone.

    The scan's first pulse, if it was reported, makes up for the time that volumes take to come.
    """
    if run is None or run.ended_by or run.arrival is None:
        return None
    (index, arrived), state, feedback = run.arrival, run.snapshot(), run.feedback
    start = min(arrivals.start(run.id, index, arrived, run.tr), at - since_pulse)
    now, heard, settings = at - start, arrived - start, state.protocol.feedback
    cues = [
        (e.onset, e.onset + e.duration, settings.cues.get(e.trial_type, e.trial_type))
        for e in state.cued_events
        if e.onset < now + _AHEAD and now < e.onset + e.duration
    ]
    motion = None
    if settings.show_motion and (quality := run.latest):
        moved = quality.filtered_displacement or quality.framewise_displacement or 0.0
        motion = moved / state.protocol.quality.usable_fd_mm
    return SubjectScreen(
        now,
        heard + _LATE * run.tr + _SLACK / 2,
        heard + _STOPPED * run.tr + _SLACK,
        sorted(cues),
        feedback.value if feedback else None,
        bool(feedback and feedback.held),
        None if settings.is_probability else BASELINE,
        motion,
    )


class SubjectRoutes:
    def __init__(self, context: Context) -> None:
        self._status, self._state = context.session.status, context.session.state
        # These are counted apart from the consoles, so that they cannot shut an operator out.
        self._pages: set[object] = set()
        self._arrivals = ArrivalTimes()

    def routes(self) -> list[BaseRoute]:
        return [
            route("GET", SUBJECT, lambda _: FileResponse(_FILES / "index.html")),
            route("GET", f"{SUBJECT}/page.js", lambda _: FileResponse(_FILES / "page.js")),
            route("GET", f"{SUBJECT}/page.css", lambda _: FileResponse(_FILES / "page.css")),
            WebSocketRoute(f"{SUBJECT}/ws", self._serve),
        ]

    async def _serve(self, socket: WebSocket) -> None:
        await PageFeed(self._status, self._next, _HEARTBEAT, 0.0).serve(socket, self._pages)

    async def _next(self) -> str:
        run = self._status.run
        clock = self._state.reports.clock
        is_pulsed = run and clock and clock.fixed and clock.run == run.id
        since_pulse = steady_time() - clock.zero if clock and is_pulsed else 0.0
        return as_json(screen(run, self._arrivals, perf_counter(), since_pulse)).decode()
