"""What the session knows of runs that have not begun, and of those that have just ended."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Literal

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from boldstream.algorithms.glm.design import shifted
from boldstream.service import runtime
from boldstream.service.protocols.correction import Correction
from boldstream.service.protocols.setup import Setup
from boldstream.service.session.matching import RunIdentity
from boldstream.service.storage.data_folder import finished_folder
from boldstream.service.storage.journal import records
from boldstream.service.storage.visit_record import RunRecord
from boldstream.streaming import Event, RunStart, RunUpdate
from boldstream.streaming.files.atomic import write_whole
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
    """When a run's volume 0 began; a guess until a pulse has ``fixed`` it.

    ``offset`` is that of `Reports`, as of that pulse.
    """

    run: str
    tr: float
    zero: float
    fixed: bool = False
    last_pulse: float | None = None
    offset: float | None = None


class TimedMarker(Struct):
    """A marker, whose event has its onset by our clock. ``is_timed`` if it brought a time."""

    event: Event
    block: Literal["begin", "end"] | None
    is_timed: bool = False


class Reports(Struct):
    """The latest run's clock, and the pulses and markers whose run is not known yet.

    A pulse is a time and a volume's number. ``offset`` takes the reporter's clock to ours,
    which is `steady_time`.
    """

    clock: PulseClock | None = None
    offset: float | None = None
    pulses: list[tuple[float, int]] = []
    markers: list[TimedMarker] = []
    boot: str | None = None  # these two are those of the process that noted the times
    origin: float = 0.0

    def take_up(self) -> None:
        """Put the times on this process's clock. The wall's may have stepped since the last."""
        step = runtime.ORIGIN - self.origin if self.boot and self.boot == runtime.boot_id() else 0.0
        self.boot = runtime.boot_id()
        self.origin = runtime.ORIGIN
        self.offset = _moved(self.offset, step)
        self.pulses = [(at + step, volume) for at, volume in self.pulses]
        for marker in self.markers:
            (marker.event,) = shifted([marker.event], step)
        if clock := self.clock:
            clock.zero += step
            clock.last_pulse = _moved(clock.last_pulse, step)
            clock.offset = _moved(clock.offset, step)


def _moved(time: float | None, step: float) -> float | None:
    return None if time is None else time + step


class Change(Struct, frozen=True):
    """A correction that is asked for. None stays as it is; another ``setup`` starts uncorrected."""

    shift_s: float | None = None
    ignore: tuple[tuple[float, float], ...] | None = None
    setup: Setup | None = None

    def as_record(self, present: Setup) -> records.Corrected:
        made = Correction() if self.setup else present.correction
        shift_s = made.shift_s if self.shift_s is None else self.shift_s
        ignore = made.ignore if self.ignore is None else self.ignore
        setup = self.setup
        if setup:
            setup = setup.overridden(tr=setup.protocol.tr or present.protocol.tr)
        return records.Corrected(Correction(shift_s, ignore), setup)


class _Stored(Struct):
    announced: dict[str, Announcement] = {}
    chosen: str | None = None
    ended: list[RunIdentity] = []
    senders: dict[str, int] = {}
    unplaced: list[RunRecord] = []
    reports: Reports = msgspec.field(default_factory=Reports)
    journals: dict[str, int] = {}  # the size of each unsaved run's journal at the time
    changes: list[tuple[str, Change]] = []


class SessionState:
    """The announcements, the operator's choice and the recent runs.

    Kept in a file, so that a restart forgets none of it. Call `save` after a change, and the
    `Syncer` does the rest.

    `write` does not wait for the disk, so a power cut can tear the file, or keep it and lose the
    volumes that it counts on. The copy that `sync` made is then used instead.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._copy = path, path.with_suffix(".synced")
        self.journal_sizes: Callable[[], dict[str, int]] = dict
        self.after_save: Callable[[], object] = lambda: None
        self._stored = _Stored()
        self.content = self._written = self._synced = b""
        self.is_behind = False  # the disk did not take the last content
        if not self._load(path) or self._is_ahead_of_journals():
            self._load(self._copy)
            if self.content:
                self.write(self.content)
        self.reports.take_up()

    def save(self) -> None:
        self._stored.journals = self.journal_sizes()
        self.content = msgspec.json.encode(self._stored)
        self.after_save()

    def sync(self, content: bytes) -> None:
        """Make a ``content`` survive a power cut, once the journals have been synced."""
        if content != self._synced:
            with suppress(OSError):  # `write` and the journals report a failing disk
                write_whole(self._copy, content)
                self._synced = content

    def write(self, content: bytes) -> None:
        """Make a ``content`` survive the end of this process."""
        if content == self._written:
            return
        try:
            write_whole(self._path, content, durable=False)
            self._written = content
            self.is_behind = False
        except OSError as error:
            if not self.is_behind:
                log.warning("%s cannot be written: %s", self._path, error.strerror)
            self.is_behind = True

    def _load(self, path: Path) -> bool:
        self._stored, self.content = _Stored(), b""
        try:
            content = path.read_bytes()
            self._stored, self.content = msgspec.json.decode(content, type=_Stored), content
        except FileNotFoundError:
            pass
        except (OSError, ValueError, msgspec.DecodeError) as error:
            log.warning("%s cannot be read (%s); check the next run's design", path, error)
        return bool(self.content)

    def _is_ahead_of_journals(self) -> bool:
        for id, expected in self._stored.journals.items():
            size, workspace = 0, self._path.parent / id
            for folder in (finished_folder(workspace, id), workspace):
                with suppress(OSError):
                    size = (folder / records.FILE).stat().st_size
            if size < expected:
                return True
        return False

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
    def changes(self) -> list[tuple[str, Change]]:
        """The ids of the saved runs that are to be made again, and how; in the order asked."""
        return self._stored.changes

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
