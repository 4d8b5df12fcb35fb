"""Which run each message belongs to, and when runs begin, pause and end."""

import logging
import threading
from time import perf_counter

from msgspec.structs import replace

from boldstream.algorithms.errors import InputError
from boldstream.service.anatomy.anatomist import Anatomist
from boldstream.service.board import Board
from boldstream.service.metrics import Metrics
from boldstream.service.protocols.library import Library
from boldstream.service.protocols.setup import Setup
from boldstream.service.runs.agenda import ANY, Agenda, Announcement
from boldstream.service.runs.live import LiveRun
from boldstream.service.runs.run import Emit
from boldstream.service.runs.saved import read_alerts
from boldstream.service.runs.saver import Saver
from boldstream.service.runs.store import Store
from boldstream.service.runs.trace import Trace, likeliest
from boldstream.streaming import (
    Inbound,
    Notice,
    Outbound,
    RunEnd,
    RunStart,
    RunState,
    RunUpdate,
    Structural,
    Volume,
    checks,
)
from boldstream.streaming.delivery import Stamp

log = logging.getLogger(__name__)

_MOST_OPEN = 4


class Session:
    """One scanner's runs. A run ends after ``silence`` seconds, or 4 TR if that is longer.

    Hold ``lock`` for every call. A message that is refused raises InputError.
    """

    def __init__(
        self,
        store: Store,
        library: Library,
        emit: Emit,
        board: Board,
        metrics: Metrics,
        silence: float,
    ) -> None:
        self._store, self.library, self._emit = store, library, emit
        self._board, self._metrics, self._silence = board, metrics, silence
        self.lock = threading.Lock()
        self.open: dict[str, LiveRun] = {}  # by id, oldest first; several only with two senders
        self.agenda = Agenda.load(store.agenda)
        self.saver = Saver(store, emit, board.notify)
        self.anatomist = Anatomist()
        self._odd: tuple[Volume, Stamp | None] | None = None

    def recover(self) -> dict[str, int]:
        """Take up the runs that a crash left. Returns the message that is due from each sender."""
        due = dict(self.agenda.senders)
        for id in self._store.unfinished():
            if live := self._resume(id, "restart"):
                due |= {s: max(n, due.get(s, 0)) for s, n in live.trace.senders.items()}
                live.contested = len(self.open) > 1
                if reason := live.run.ended_by:
                    self.end(live, reason)
        return due

    def handle(self, message: Inbound, arrived: float, stamp: Stamp | None = None) -> None:
        match message:
            case Volume():
                return self._volume(message, arrived, stamp)
            case RunStart():
                self.library.announced(message, None, None)  # refuses what cannot work
                self.agenda.announce(message)
                if not self.open:
                    self._board.clear_alerts()
            case RunUpdate():
                self._update(message, stamp)
            case RunEnd():
                self._finish(message.run)
            case Structural():
                self.anatomist.offer(message, self.library)
            case Notice():
                self._board.notify("source", message.message)
        if stamp:
            recent = list(self.agenda.senders.items())[-16:]
            self.agenda.senders = {**dict(recent), stamp.sender: stamp.seq + 1}
        self.remember()

    def remember(self) -> None:
        """Call after changing the agenda."""
        self.agenda.save(self._store.agenda)
        self._board.changed()

    def tick(self) -> None:
        """Call often while no message is waiting."""
        for live in list(self.open.values()):
            tr, now = live.run.pipeline.geometry.tr, perf_counter()
            live.check_disk()
            self.anatomist.attend(live)
            # Two volumes that swapped places are a TR apart.
            if live.order.held and now - max(live.advanced, live.held_since) > max(1.0, 1.25 * tr):
                live.skip()
            elif now - live.heard > max(self._silence, 4 * tr):
                self.end(live, "silence")

    def end(self, live: LiveRun, reason: str) -> None:
        run = live.run
        live.end(reason)
        del self.open[run.id]
        self.agenda.remember(live.trace, reason)
        self.remember()
        self._emit(RunState(run.name, run.pipeline.index, "ended", reason, id=run.id))
        self.saver.save(live)
        self._show()

    def acknowledge(self, alert: str) -> bool:
        """False if there is no such alert."""
        id, _, number = alert.rpartition(":")
        if live := self.open.get(id):
            if known := any(each.id == alert for each in live.run.alerts):
                live.acknowledge(int(number))
            return known
        self.saver.acknowledge(id, alert)
        folder = self._store.folder(id)
        return self._board.acknowledge(alert) or bool(
            folder and any(a.id == alert for a in read_alerts(folder))
        )

    def close(self) -> None:
        with self.lock:
            for live in list(self.open.values()):
                self.end(live, "shutdown")
        self.saver.close()

    def named(self, name: str) -> LiveRun | None:
        return next((live for live in reversed(self.open.values()) if live.run.name == name), None)

    def _paused(self, name: str) -> Trace | None:
        return next((t for t in self.agenda.ended if t.run == name and t.resumable), None)

    def _update(self, update: RunUpdate, stamp: Stamp | None) -> None:
        if (coming := self.agenda.expects(update.run)) and not self.named(update.run):
            checks.check_events([*(coming.start.events or ()), *coming.added, *update.events])
            coming.added += update.events
            coming.start = replace(coming.start, volumes=update.volumes or coming.start.volumes)
            return
        live = self.named(update.run)
        if live is None and (trace := self._paused(update.run)):
            live = self._resume(trace.id, "an update")
        if live is None:
            raise InputError(f"no run named {update.run!r} is in progress")
        live.update(update, stamp)

    def _finish(self, name: str) -> None:
        announced = self.agenda.announced.pop(name, None)
        if live := self.named(name):
            self.end(live, "run.end")
        elif known := [trace for trace in self.agenda.ended if trace.run == name]:
            known[0].ended_by = "run.end"
        elif announced is None:
            raise InputError(f"no run named {name!r} is in progress")

    def _volume(self, volume: Volume, arrived: float, stamp: Stamp | None) -> None:
        traces = [live.trace for live in reversed(self.open.values())] + self.agenda.ended
        trace = likeliest(traces, volume, stamp)
        live = self._continued(trace, volume) if trace else None
        if isinstance(live, str):
            self._metrics.duplicates.inc()
            return
        if live is None:
            live = self._begin(volume)
        elif change := live.trace.change(volume):
            live = self._moved(live, volume, stamp, change)
        elif volume.index == live.trace.next and self.agenda.expects(volume.run):
            self._announced_late(live)
        self._odd = None
        self._take(live, volume, arrived, stamp)

    def _continued(self, trace: Trace, volume: Volume) -> LiveRun | str | None:
        """The run that a volume goes on, "duplicate", or None if it begins another."""
        relation, live = trace.relation(volume), self.open.get(trace.id)
        announced = self.agenda.expects(volume.run) is not None
        if live and relation in ("new", "elsewhere"):
            return live
        if live:
            if relation == "duplicate" and not (announced and volume.index == 0):
                return relation
            if volume.index == 0 or announced or volume.index < min(4, trace.next - 8):
                return None
            self._two_senders(live)
            raise InputError(f"volume {volume.index} came before, with other voxels")
        if relation == "duplicate" and trace.ended_by == "shutdown" and trace.resumable:
            return relation  # after a restart, the watcher reads the series from its start
        if announced or volume.index == 0 or trace.stale or relation in ("conflict", "elsewhere"):
            return None
        if relation == "duplicate":
            return relation
        if trace.ended_by == "run.end":
            raise InputError("the run has been ended; a new one needs index 0 or another name")
        return self._resume(trace.id, "more volumes") if trace.resumable else None

    def _begin(self, first: Volume, like: LiveRun | None = None) -> LiveRun:
        for live in list(self.open.values()):
            if not live.contested or live is like:
                self.end(live, "geometry change" if live is like else "next run")
        if len(self.open) >= _MOST_OPEN:
            raise InputError(f"{_MOST_OPEN} runs are in progress; stop the other senders")
        agenda = self.agenda
        if like:
            plan = like.run.pipeline.plan
            setup = like.run.pipeline.setup.overridden(plan.events, volumes=plan.announced)
        else:
            setup = self._setup(agenda.expects(first.run) or agenda.expects(ANY), first.series)
        folder = self._store.workspace(self._store.new_id(first.run))
        live = self.open[folder.name] = LiveRun.begin(folder, first, setup, self._emit)
        live.contested = len(self.open) > 1
        self._show()
        planned = live.run.pipeline.plan.volumes
        self._emit(RunState(first.run, first.index, "started", volumes=planned, id=folder.name))
        return live

    def _setup(self, coming: Announcement | None, series: str | None) -> Setup:
        if coming is None:
            return self.library.unannounced(series, self.agenda.chosen)
        try:
            setup = self.library.announced(coming.start, series, self.agenda.chosen)
        except InputError as error:  # the protocol went with a restart
            self._board.notify("setup", f"The announcement of the run is ignored: {error}.")
            return self._setup(None, series)
        return setup.overridden([*(setup.events or ()), *coming.added]) if coming.added else setup

    def _take(self, live: LiveRun, volume: Volume, arrived: float, stamp: Stamp | None) -> None:
        too_late, fresh = volume.index < live.order.next, not live.trace.fingerprints
        if not too_late and (volume.index < live.trace.next or (stamp and stamp.resent)):
            self._metrics.recovered.inc()
        before, run = len(live.run.rows), live.run
        live.take(volume, arrived, stamp)
        self.anatomist.attend(live)
        if len(run.rows) > before:
            latency = (run.rows[-1].quality.latency_ms or 0.0) / 1000
            self._metrics.timed(latency, run.pipeline.geometry.tr, run.pipeline.stopwatch.laps)
        if fresh:  # only now does the journal stand in for the announcement
            agenda = self.agenda
            if agenda.announced.pop(volume.run, None) is None:
                agenda.announced.pop(ANY, None)
            agenda.chosen = None
            self.remember()
        if too_late:
            raise InputError(f"volume {volume.index} came too late for the maps; it is journalled")

    def _moved(self, live: LiveRun, volume: Volume, stamp: Stamp | None, change: str) -> LiveRun:
        """One odd volume is refused. With a second like it, the rest becomes a run of its own."""
        odd, self._odd = self._odd, (volume, stamp)
        if odd is None or odd[0].index >= volume.index or Trace.of("", odd[0]).change(volume):
            raise InputError(f"{change}; if the next volume agrees, a new run begins")
        rest = self._begin(odd[0], like=live)
        rest.take(odd[0], perf_counter(), odd[1])
        rest.skip()
        rest.alert(
            "geometry",
            f"At volume {odd[0].index} {change}. What came before is saved, and the maps start "
            "afresh with the same timing.",
        )
        return rest

    def _announced_late(self, live: LiveRun) -> None:
        """The run went on, so a ``run.start`` in its name was a repeat, or came too late."""
        name, own = live.run.name, live.run.pipeline.setup
        setup = self._setup(self.agenda.announced.pop(name), live.run.pipeline.geometry.series)
        if setup != own:
            message = "The run was announced after its first volume, so that had no effect."
            try:
                if setup.events and not own.events:
                    live.update(RunUpdate(name, setup.events, setup.protocol.volumes), None)
                    message = "The run was announced late. Its events are used, but nothing else."
            except InputError:
                pass
            live.alert("setup", message)
        self.remember()

    def _resume(self, id: str, cause: str) -> LiveRun | None:
        unsent: list[Outbound] = []
        faults: list[str] = []
        try:
            if (live := self.saver.take_back(id)) is None:
                live, unsent, faults = LiveRun.recover(self._store.reopen(id), self._emit)
        except (InputError, OSError) as error:
            self._board.notify("recovery", f"Run {id} could not be taken up again: {error}.")
            self._store.set_aside(id)
            return None
        finally:
            self.agenda.ended = [trace for trace in self.agenda.ended if trace.id != id]
        run, live.trace.ended_by = live.run, None
        rivals = list(self.open.values()) if cause != "restart" else []
        self.open[id] = live
        self._show()
        self._metrics.replayed.inc(len(run.rows))
        reason = "; ".join([f"after {cause}", *faults])
        planned = run.pipeline.plan.volumes
        self._emit(RunState(run.name, run.pipeline.index, "resumed", reason, planned, id=id))
        for result in unsent:
            self._emit(result)
        live.answered()
        for each in [live, *rivals] if rivals else ():
            each.contested = True
            self._two_senders(each)
        return live

    def _two_senders(self, live: LiveRun) -> None:
        if not any(alert.rule == "second_sender" for alert in live.run.alerts):
            live.alert(
                "second_sender", "Two programs are sending volumes at once. Stop one of them."
            )

    def _show(self) -> None:
        if self.open:
            self._board.show(
                min((live.run for live in self.open.values()), key=lambda r: r.started)
            )
