"""A WebSocket on which the service only sends, as to the console and to the subject's page."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

from starlette.websockets import WebSocket, WebSocketDisconnect

from boldstream.service.server.web import listener
from boldstream.service.session.status import Status
from boldstream.streaming.messages import limits

_TRY_LATER = 1013


class PageFeed:
    """Sends what ``update`` gives after each change of the status, and every ``heartbeat`` s.

    After a change it waits for ``pause`` seconds, which lets a burst gather.
    """

    def __init__(
        self, status: Status, update: Callable[[], Awaitable[str]], heartbeat: float, pause: float
    ) -> None:
        self._status = status
        self._update = update
        self._heartbeat = heartbeat
        self._pause = pause
        self._changed = asyncio.Event()

    async def serve(self, socket: WebSocket, places: set[object]) -> None:
        """Take one of the ``places`` until the page leaves, or stops reading."""
        if len(places) >= limits.MAX_CLIENTS:
            return await socket.close(_TRY_LATER)
        loop = asyncio.get_running_loop()

        def wake() -> None:
            if not self._changed.is_set():
                with suppress(RuntimeError):  # the loop has closed
                    loop.call_soon_threadsafe(self._changed.set)

        places.add(self)
        self._status.listen(wake)
        tasks: list[asyncio.Task[None]] = []
        try:
            await socket.accept()
            tasks += map(asyncio.create_task, (self._send(socket), _until_closed(socket)))
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                task.result()
        finally:
            for task in tasks:
                task.cancel()
            self._status.stop_listening(wake)
            places.remove(self)

    async def _send(self, socket: WebSocket) -> None:
        with suppress(WebSocketDisconnect, RuntimeError, TimeoutError):
            while True:
                self._changed.clear()
                text = await self._update()
                await asyncio.wait_for(socket.send_text(text), listener.PATIENCE)
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._changed.wait(), self._heartbeat)
                    await asyncio.sleep(self._pause)


async def _until_closed(socket: WebSocket) -> None:
    while (await socket.receive())["type"] != "websocket.disconnect":
        pass
