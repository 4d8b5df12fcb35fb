"""The console's WebSocket. A viewer is sent what it lacks, so a slow one gets fewer updates."""

from contextlib import suppress

from starlette.concurrency import run_in_threadpool
from starlette.websockets import WebSocket

from boldstream.algorithms.errors import InputError
from boldstream.service.server.web import describe
from boldstream.service.server.web.context import Context
from boldstream.service.server.web.feeds import PageFeed
from boldstream.service.server.web.replies import as_json

_HEARTBEAT = 1.0  # seconds; the page takes a longer silence for a lost connection
_PAUSE = 0.02  # lets a volume's last steps finish first, and a burst gather


class ConsoleFeed:
    """Sends updates to one console over its WebSocket."""

    def __init__(self, context: Context, socket: WebSocket) -> None:
        self._context, self._socket = context, socket
        self._shown: tuple[str, int] | None = None
        self._rows = 0
        self._events = -1

    async def serve(self) -> None:
        feed = PageFeed(self._context.session.status, self._next, _HEARTBEAT, _PAUSE)
        await feed.serve(self._socket, self._context.viewers)

    async def _next(self) -> str:
        on_disk = self._context.session.status.run is None
        return await run_in_threadpool(self._update) if on_disk else self._update()

    def _update(self) -> str:
        update: dict[str, object] = {"status": (status := describe.status(self._context))}
        with suppress(InputError, OSError):
            live = self._context.session.status.run
            run = live.snapshot() if live else self._context.snapshot(status["run"] or "")
            if (run.id, run.revision) != self._shown:
                self._shown, self._rows, self._events = (run.id, run.revision), 0, -1
            start = min(self._rows, len(run.rows))
            update |= {"run": describe.outline(run), "from": start, "rows": run.rows[start:]}
            if len(run.events) != self._events:
                update["events"] = run.events
            self._rows, self._events = len(run.rows), len(run.events)
        return as_json(update).decode()
