"""What the session knows of runs that have not begun, and of those that have just ended."""

import logging
import time
from pathlib import Path
from typing import Literal

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from boldstream.service.session.matching import RunIdentity
from boldstream.service.storage.visit_record import RunRecord
from boldstream.streaming import Event, RunStart, RunUpdate
from boldstream.streaming.messages import checks
from boldstream.streaming.transport.delivery import Stamp

log = logging.getLogger(__name__)

ANY = ""  # the name under which a run is announced that may come under any name
_KEPT = 8
_SENDERS_KEPT = 16
_LAPSES = 3600.0  # seconds; an old announcement must not be applied to the next subject


class Announcement(Struct):
    """A ``run.start``, its time by the wall clock, and the events that were added since."""

    start: RunStart
    at: float
    added: list[Event] = []


class PulseClock(Struct):
    """When a run's volume 0 began, by the wall clock; a guess until a pulse has ``fixed`` it."""

    run: str
    tr: float
    zero: float
    fixed: bool = False
    last_pulse: float | None = None


class TimedMarker(Struct):
    """A marker, whose event has its onset by the wall clock."""

    event: Event
    block: Literal["begin", "end"] | None


class Reports(Struct):
    """The latest run's clock, and the pulses and markers whose run is not known yet.

    A pulse is a time and a volume's number. ``offset`` takes the reporter's clock to the wall's.
    """

    clock: PulseClock | None = None
    offset: float | None = None
    pulses: list[tuple[float, int]] = []
    markers: list[TimedMarker] = []


class _Stored(Struct):
    announced: dict[str, Announcement] = {}
    chosen: str | None = None
    ended: list[RunIdentity] = []
    senders: dict[str, int] = {}
    unplaced: list[RunRecord] = []
    reports: Reports = msgspec.field(default_factory=Reports)


class SessionState:
    """The announcements, the operator's choice and the recent runs.

    Kept in a file, so that a restart forgets none of it. Call `save` after a change.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._stored = path, _Stored()
        try:
            self._stored = msgspec.json.decode(path.read_bytes(), type=_Stored)
        except FileNotFoundError:
            pass
        except (OSError, ValueError, msgspec.DecodeError) as error:
            log.warning("%s cannot be read (%s); announce the next run again", path, error)

    def save(self) -> None:
        draft = self._path.with_suffix(".new")
        try:
            draft.write_bytes(msgspec.json.encode(self._stored))
            draft.replace(self._path)
        except OSError as error:
            log.warning("%s cannot be written: %s", self._path, error.strerror)

    @property
    def announced(self) -> dict[str, Announcement]:
        """The announcements that still hold, by run name, oldest first."""
        stored, now = list(self._stored.announced.items()), time.time()
        return {name: each for name, each in stored if now - each.at < _LAPSES}

    @property
    def chosen(self) -> str | None:
        """The operator's protocol for the next run."""
        return self._stored.chosen

    @property
    def ended(self) -> list[RunIdentity]:
        """Recent runs, newest first."""
        return self._stored.ended

    @property
    def senders(self) -> dict[str, int]:
        """The number of the message that is due from each recent sender."""
        return self._stored.senders

    @property
    def unplaced(self) -> list[RunRecord]:
        """The runs whose visit is not known yet, oldest first."""
        return self._stored.unplaced

    @property
    def reports(self) -> Reports:
        return self._stored.reports

    def announcement_for(self, name: str) -> Announcement | None:
        announced = self.announced
        return announced.get(name) or announced.get(ANY)

    def announce(self, start: RunStart) -> None:
        others = [(n, a) for n, a in self.announced.items() if n not in (start.run, ANY)]
        newest = start.run, Announcement(start, time.time())
        self._stored.announced = dict([*others[1 - _KEPT :], newest])

    def amend(self, update: RunUpdate) -> None:
        """Add events to an announced run, or change its planned length."""
        old = self._stored.announced[update.run]
        checks.check_events([*(old.start.events or ()), *old.added, *update.events])
        start = replace(old.start, volumes=update.volumes or old.start.volumes)
        self._stored.announced[update.run] = Announcement(start, old.at, old.added + update.events)

    def withdraw(self, name: str) -> Announcement | None:
        return self._stored.announced.pop(name, None)

    def choose(self, protocol: str | None) -> None:
        self._stored.chosen = protocol

    def run_began(self, name: str) -> None:
        """A BOLD run has taken its announcement and the operator's choice."""
        if self.withdraw(name) is None:
            self.withdraw(ANY)
        self.choose(None)

    def run_ended(self, run: RunIdentity) -> None:
        others = [other for other in self.ended if other.id != run.id and not other.stale]
        self._stored.ended = [run, *others][:_KEPT]

    def forget(self, id: str) -> None:
        self._stored.ended = [run for run in self.ended if run.id != id]

    def note_sender(self, stamp: Stamp | None) -> None:
        if stamp:
            recent = list(self.senders.items())[-_SENDERS_KEPT:]
            self._stored.senders = {**dict(recent), stamp.sender: stamp.seq + 1}
