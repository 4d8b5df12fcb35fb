"""The console's WebSocket. A viewer is sent what it lacks, so a slow one gets fewer updates."""

import asyncio
from contextlib import suppress

from starlette.concurrency import run_in_threadpool
from starlette.websockets import WebSocket, WebSocketDisconnect

from boldstream.algorithms.errors import InputError
from boldstream.service.server.web import describe
from boldstream.service.server.web.context import Context
from boldstream.service.server.web.replies import as_json
from boldstream.streaming.messages import limits

_HEARTBEAT = 1.0  # seconds; the page takes a longer silence for a lost connection
_PAUSE = 0.02  # lets a volume's last steps finish first, and a burst gather


class ConsoleFeed:
    """Sends updates to one console over its WebSocket."""

    def __init__(self, context: Context, socket: WebSocket) -> None:
        self._context, self._socket = context, socket
        self._changed = asyncio.Event()
        self._shown: tuple[str, int] | None = None
        self._rows = 0
        self._events = -1

    async def serve(self) -> None:
        context, loop = self._context, asyncio.get_running_loop()
        if len(context.viewers) >= limits.MAX_CLIENTS:
            return await self._socket.close(1013)

        def wake() -> None:
            if not self._changed.is_set():
                with suppress(RuntimeError):  # the loop has closed
                    loop.call_soon_threadsafe(self._changed.set)

        context.viewers.add(self)
        context.session.status.listen(wake)
        try:
            await self._socket.accept()
            sending = asyncio.create_task(self._send())
            while (await self._socket.receive())["type"] != "websocket.disconnect":
                pass
            sending.cancel()
        finally:
            context.session.status.stop_listening(wake)
            context.viewers.remove(self)

    async def _send(self) -> None:
        with suppress(WebSocketDisconnect, RuntimeError):
            while True:
                self._changed.clear()
                on_disk = self._context.session.status.run is None
                text = await run_in_threadpool(self._update) if on_disk else self._update()
                await self._socket.send_text(text)
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._changed.wait(), _HEARTBEAT)
                    await asyncio.sleep(_PAUSE)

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
