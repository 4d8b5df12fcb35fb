"""What is on show: the run, the open alerts, and who wants to hear of changes."""

import secrets
import threading
import time
from collections.abc import Callable
from itertools import count

from msgspec.structs import replace

from boldstream.service.runs.run import Emit, Run
from boldstream.streaming import Alert, Outbound, Quality, RunState

_MOST_OPEN = 200


class Board:
    """An alert is open until it is acknowledged, or another run is announced or begins.

    Any thread may call; listeners must return at once. Its own alerts go out through ``emit``.
    """

    def __init__(self, emit: Emit) -> None:
        self._emit, self._lock = emit, threading.Lock()
        self._open: dict[str, Alert] = {}
        # No run's id begins with a dot.
        self._ids = map(f".service-{secrets.token_hex(3)}:{{}}".format, count(1))
        self.listeners: list[Callable[[], None]] = []
        self.ready = False
        self.run: Run | None = None  # until it is saved
        self.run_id: str | None = None
        self.saved = 0  # runs so far
        self.heard: float | None = None  # by `time.monotonic`
        self.refusal: tuple[float, str] | None = None

    def show(self, run: Run) -> None:
        if run is not self.run:
            self.clear_alerts()
            with self._lock:
                self._open |= {alert.id: alert for alert in run.alerts if not alert.acknowledged}
            self.run, self.run_id, self.heard = run, run.id, time.monotonic()
            self.changed()

    def observe(self, message: Outbound) -> None:
        """Follow what is published."""
        run = self.run
        match message:
            case Alert():
                with self._lock:
                    self._open.pop(message.id, None)
                    if not message.acknowledged:
                        self._open[message.id] = message
                    if len(self._open) > _MOST_OPEN:
                        del self._open[next(iter(self._open))]
            case Quality() if run and message.run == run.name:
                self.heard = time.monotonic()
            case RunState(state="refused"):
                self.refusal = time.monotonic(), message.reason or ""
            case RunState(state="saved"):
                self.saved += 1
                if run and run.id == message.id and not message.reason:
                    self.run = None
            case RunState():
                pass
            case _:
                return
        self.changed()

    def open_alerts(self) -> list[Alert]:
        with self._lock:
            return list(self._open.values())

    def clear_alerts(self) -> None:
        """Close those of earlier runs."""
        with self._lock:
            self._open = {id: alert for id, alert in self._open.items() if alert.run is None}

    def notify(self, rule: str, message: str) -> None:
        """Raise an alert that belongs to no run, unless the same is still open."""
        with self._lock:
            if any(alert.message == message for alert in self._open.values()):
                return
            id = next(self._ids)
        self._emit(Alert(None, None, id, rule, "warn", message))

    def acknowledge(self, id: str) -> bool:
        if alert := self._open.get(id):
            self._emit(replace(alert, acknowledged=True))
        return alert is not None

    def changed(self) -> None:
        for listener in list(self.listeners):
            listener()
