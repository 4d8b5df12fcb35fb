"""What the console shows of the service: the current run and the open alerts."""

import secrets
import time
from collections.abc import Callable, Collection
from itertools import count

from msgspec.structs import replace

from boldstream.service.inputs.file_names import readable
from boldstream.service.pipeline.run import Run
from boldstream.streaming import Alert, Feedback, Outbound, Quality, RunState, Visit

_MOST_OPEN = 200


class Status:
    """What the service is doing, and its open alerts.

    Changed only under the session's lock. Any thread may read it, and listen for changes.

    An alert is open until it is acknowledged, or another run is announced or begins.
    """

    def __init__(self) -> None:
        # Each change makes a new dictionary, so that readers need no lock.
        self._open: dict[str, Alert] = {}
        # No run's id begins with a dot.
        self._ids = map(f".service-{secrets.token_hex(3)}:{{}}".format, count(1))
        self._listeners: list[Callable[[], None]] = []
        self.ready = False
        self.dead_threads: list[str] = []  # their names
        self.run: Run | None = None  # until it is saved
        self.run_id: str | None = None
        self.saved = 0  # runs so far
        self.heard: float | None = None  # by `time.monotonic`
        self.refusal: tuple[float, str] | None = None

    def mark_ready(self) -> None:
        self.ready = True
        self.changed()

    def show(self, run: Run) -> None:
        if run is not self.run:
            self.close_run_alerts()
            self._open = self._open | {a.id: a for a in run.alerts if not a.acknowledged}
            self.run, self.run_id, self.heard = run, run.id, time.monotonic()
            self.changed()

    def observe(self, message: Outbound) -> None:
        """Follow what is published."""
        run = self.run
        match message:
            case Alert():
                others = [alert for alert in self._open.values() if alert.id != message.id]
                alerts = others if message.acknowledged else [*others, message]
                self._open = {alert.id: alert for alert in alerts[-_MOST_OPEN:]}
            case Quality() if run and message.run == run.name:
                self.heard = time.monotonic()
            case RunState(state="refused"):
                self.refusal = time.monotonic(), message.reason or ""
            case RunState(state="saved"):
                self.saved += 1
                if run and run.id == message.id and not message.reason:
                    self.run = None
            case RunState() | Visit() | Feedback():
                pass
            case _:
                return
        self.changed()

    def open_alerts(self) -> list[Alert]:
        return list(self._open.values())

    def close_run_alerts(self) -> None:
        self._open = {id: alert for id, alert in self._open.items() if alert.run is None}

    def service_alert(self, rule: str, message: str) -> Alert:
        """An alert to publish that belongs to no run. A repeat of an open one only counts up."""
        message = readable(message)  # it may name a file
        for alert in self._open.values():
            if alert.run is None and alert.message == message:
                return replace(alert, count=alert.count + 1)
        return Alert(None, None, next(self._ids), rule, "warn", message)

    def withdrawn(self, rule: str, messages: Collection[str]) -> list[Alert]:
        """The messages to publish in order to close these alerts of the service."""
        gone = {(None, rule, readable(message)) for message in messages}
        return self.acknowledged(lambda alert: (alert.run, alert.rule, alert.message) in gone)

    def acknowledged(self, which: Callable[[Alert], bool]) -> list[Alert]:
        """The messages to publish in order to close these open alerts."""
        return [replace(alert, acknowledged=True) for alert in self._open.values() if which(alert)]

    def listen(self, listener: Callable[[], None]) -> None:
        """``listener`` is called after each change, and must return at once."""
        self._listeners.append(listener)

    def stop_listening(self, listener: Callable[[], None]) -> None:
        self._listeners.remove(listener)

    def changed(self) -> None:
        for listener in list(self._listeners):
            listener()
