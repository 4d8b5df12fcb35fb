"""What is known of runs that have not begun, and of those that have just ended."""

import logging
import time
from pathlib import Path
from typing import Self

import msgspec
from msgspec import Struct

from boldstream.service.runs.trace import Trace
from boldstream.streaming import Event, RunStart

log = logging.getLogger(__name__)

ANY = ""  # the name under which a run is announced that may come under any name
_KEPT = 8
_LAPSES = 3600.0  # seconds; a forgotten announcement must not meet the next subject


class Announcement(Struct):
    start: RunStart
    at: float
    added: list[Event] = []


class Agenda(Struct):
    """It is saved at each change, so that a restart forgets none of it."""

    announced: dict[str, Announcement] = {}
    chosen: str | None = None  # the operator's protocol for the next run
    ended: list[Trace] = []  # newest first
    senders: dict[str, int] = {}

    @classmethod
    def load(cls, path: Path) -> Self:
        try:
            return msgspec.json.decode(path.read_bytes(), type=cls)
        except FileNotFoundError:
            pass
        except (OSError, msgspec.DecodeError) as error:
            log.warning("%s cannot be read (%s); announce the next run again", path, error)
        return cls()

    def save(self, path: Path) -> None:
        try:
            path.with_suffix(".new").write_bytes(msgspec.json.encode(self))
            path.with_suffix(".new").replace(path)
        except OSError as error:
            log.warning("%s cannot be written: %s", path, error.strerror)

    def announce(self, start: RunStart) -> None:
        others = [(n, a) for n, a in self.announced.items() if n not in (start.run, ANY)]
        self.announced = dict([*others[1 - _KEPT :], (start.run, Announcement(start, time.time()))])

    def expects(self, name: str) -> Announcement | None:
        found = self.announced.get(name)
        return found if found and time.time() - found.at < _LAPSES else None

    def remember(self, trace: Trace, reason: str) -> None:
        trace.ended_by, trace.ended_at = reason, time.time()
        self.ended = [trace, *(t for t in self.ended if t is not trace and not t.stale)][:_KEPT]
