"""One scanner's messages and runs. `Session._process` is the way of a volume."""

import logging
import threading
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from time import perf_counter

from boldstream.algorithms.errors import InputError
from boldstream.service.jobs import Jobs
from boldstream.service.pipeline.run import Timing
from boldstream.service.plugins.installed import Plugin
from boldstream.service.protocols.library import ProtocolLibrary
from boldstream.service.protocols.visit_plan import VisitPlan
from boldstream.service.runtime import steady_time
from boldstream.service.session import matching
from boldstream.service.session.alerting import ServiceAlerts
from boldstream.service.session.announcements import OverdueCheck, announced_setup
from boldstream.service.session.live_run import LiveRun
from boldstream.service.session.markers import Markers
from boldstream.service.session.matching import Match
from boldstream.service.session.needs import Needs
from boldstream.service.session.needs.corrections import Corrections
from boldstream.service.session.needs.need import Surroundings
from boldstream.service.session.runs import Runs
from boldstream.service.session.secondary import SecondaryAnalyses
from boldstream.service.session.state import Change, SessionState
from boldstream.service.session.status import Status
from boldstream.service.session.syncer import Syncer
from boldstream.service.session.visit.visits import Visits
from boldstream.service.storage.data_folder import DataFolder
from boldstream.service.storage.journal.writer import JournalWriter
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
)
from boldstream.streaming.transport.delivery import Stamp

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    """What became of a volume. ``reordered`` means that it came again, or after a later one."""

    duplicate: bool = False
    reordered: bool = False
    timing: Timing | None = None


class Session:
    """Takes a scanner's messages, and gives the results to ``publish``.

    A run ends after ``silence`` seconds without a volume, and an announced run is reported after
    ``patience`` seconds without one. Hold ``lock`` for every call; only its holder publishes.
    """

    def __init__(
        self,
        data: DataFolder,
        library: ProtocolLibrary,
        publish: Callable[[Outbound], None],
        silence: float,
        patience: float,
        plans: Sequence[VisitPlan] = (),
        plugins: Sequence[Plugin] = (),
    ) -> None:
        self._data, self._sink, self._silence = data, publish, silence
        self.lock, self.library = threading.Lock(), library
        self.status, self.state = Status(), SessionState(data.state_file)
        self.alerts = alerts = ServiceAlerts()
        self._jobs = jobs = Jobs()
        self.visits = Visits(data, self.state, plans, jobs, alerts)
        self.runs = Runs(data, library, self.state, self.status, self.visits, alerts, plugins)
        self._syncer = Syncer(data, self.state, lambda: self._journals().values())
        self._is_synced: Callable[[], bool] = lambda: True
        self.state.journal_sizes, self.state.after_save = self._journal_sizes, self.sync
        self.secondary = SecondaryAnalyses(self.runs.snapshot, self.status.changed)
        self.markers = Markers(self.state, self.runs)
        around = Surroundings(jobs, alerts, data, library, self.state, self.visits, self.runs)
        self._needs = Needs(around)
        self.corrections = self._needs.get(Corrections)
        self._overdue = OverdueCheck(self.state, alerts, patience)
        self._odd: tuple[Volume, Stamp | None] | None = None

    def handle(
        self, message: Inbound, arrived: float, stamp: Stamp | None = None, held_back: bool = False
    ) -> Outcome | None:
        """Act on a message that came at this `perf_counter` time, or raise InputError."""
        match message:
            case Volume():
                return self._process(message, arrived, stamp, held_back)
            case RunStart():
                self._announce(message)
            case RunUpdate():
                self._update(message, stamp)
            case RunEnd():
                self._finish(message.run)
            case Structural():
                self._overdue.heard_scanner()
            case Notice():
                self.alerts.warn("source", message.message)
        self._needs.heard(message)
        self.state.note_sender(stamp)
        self._state_changed()
        self._publish([])
        # After a power cut, the sender's next volume in the journal would pass for this too.
        senders = (sender for live in self.runs.open.values() for sender in live.identity.senders)
        if stamp and message.run in self.state.announced and stamp.sender in senders:
            self.wait_for_disk()
        return None

    def sync(self) -> Callable[[], bool]:
        """Have the messages so far brought onto the disk. The result tells when they are."""
        self._is_synced = is_synced = self._syncer.request()
        return is_synced

    def wait_for_disk(self) -> None:
        """Return once all that was done so far would survive a crash. It needs no lock."""
        self._syncer.wait(self._is_synced)

    def _process(
        self, volume: Volume, arrived: float, stamp: Stamp | None, held_back: bool
    ) -> Outcome:
        """The way of a volume, from top to bottom."""
        earlier_are_synced = self._is_synced

        # Take: find the volume's run, or begin one.
        live, volume = self._take(volume, stamp)
        if live is None:
            return Outcome(duplicate=True)
        is_first, too_late = not live.identity.fingerprints, live.is_too_late(volume)
        reordered = volume.index < live.identity.next or bool(stamp and stamp.resent)
        timing = None

        # Journal: the volume is written while it is analysed, and no result goes out before that.
        if is_first and stamp and self.runs.unsaved:
            self._syncer.wait(earlier_are_synced)  # a run must not reach the disk before the last
        live.journal_volume(volume, arrived, stamp, held_back)

        # This is just the one volume, unless it leaves a gap or closes one.
        for arrival in live.due():
            # Analyse (motion, model, detection), and publish each map as soon as it is ready.
            self._publish(live.analyse(arrival), live)
            # Judge (quality, rules), and publish the alerts and the figures.
            self._publish(live.judge(arrival), live)
            live.mark_published()
            timing = live.run.timing

        # Only now can the journal replace an announcement.
        if timing is None:
            live.journal.wait()
        if is_first:
            self._first_volume_journalled(live, volume)
        self._publish([*live.check_disk(), *live.check_pace()])
        self._publish(
            self.markers.follow(live, volume, is_first, steady_time() - perf_counter() + arrived)
        )

        # Slow work is only asked for here. `tick` publishes what comes of it.
        self._publish(self._needs.after_volume(live))
        if live.run is self.status.run:
            self.secondary.follow(live.run)
        self.runs.checkpoints.take_if_due(live)
        if too_late:
            raise InputError(f"volume {volume.index} came too late for the maps; it is journalled")
        return Outcome(reordered=reordered, timing=timing)

    def _publish(self, results: Iterable[Outbound], of: LiveRun | None = None) -> None:
        """Publish messages, and then the service's alerts that have come up.

        Results ``of`` a run wait for its journal, so that a recovery can make them again.
        """
        for result in chain(results, self.alerts.take(self.status)):
            if of:
                of.journal.wait()
            self._sink(result)
            self.status.observe(result)

    def recover(self) -> dict[str, int]:
        """Take up the runs that a crash left. Returns the message that is due from each sender."""
        due = dict(self.state.senders)
        self._data.secure_unfinished()
        for id in self._data.unfinished():
            try:
                self._publish(self.runs.resume(id, "restart"))
                if live := self.runs.open.get(id):
                    due |= {s: max(n, due.get(s, 0)) for s, n in live.identity.senders.items()}
                    if reason := live.run.ended_by:
                        self.end(live, reason)
            except Exception as error:  # it would stop the service at every start
                self._publish(self.runs.set_aside(id, error))
        self.visits.reconcile(self.runs.open)
        self.sync()
        self.wait_for_disk()
        return due

    def tick(self) -> None:
        """Do what the passing of time calls for. Call it often while no message is waiting."""
        for live in list(self.runs.open.values()):
            try:
                self._publish([*live.check_disk(), *self._needs.after_volume(live)])
                if live.gap_is_overdue:
                    self._publish(live.skip_gap(), live)
                elif live.is_silent(self._silence):
                    self.end(live, "silence")
            except Exception as error:
                self._publish(self.runs.set_aside(live.run.id, error))
        self._overdue.check()
        if self.state.is_behind and self._is_synced():
            self.sync()
        self.runs.release_expired()
        self._publish([])

    def publish_background(self) -> None:
        """Publish what the visit, the jobs and the saves have come up with."""
        try:
            self._publish(self.runs.poll())
            self.publish_visit()
            self._jobs.sweep()
        finally:
            self._publish(self.secondary.take_results())

    def publish_visit(self) -> None:
        self._publish(self.visits.poll([live.run for live in self.runs.open.values()]))
        self._publish(self._needs.poll())

    def in_use(self) -> set[str]:
        """The ids of the runs and visits that may still be read or changed, and so must stay."""
        runs = {*self.runs.open, *self.runs.unsaved, *self.visits.run_ids()}
        runs.update(self.corrections.pending)
        recent = {run.id for run in self.state.ended if not run.stale}
        return {*runs, *recent, self.visits.current.id}

    def refuse(self, run: str | None, index: int | None, reason: str) -> None:
        """Say that a message was turned down."""
        self._publish([RunState(run, index, "refused", reason)])

    def end(self, live: LiveRun, reason: str, by_operator: bool = False) -> None:
        self._publish(self.runs.end(live, reason, by_operator), live)

    def choose(self, protocol: str | None) -> None:
        """Set the next run's protocol."""
        if protocol is not None:
            self.library.choose(protocol)
        self.state.choose(protocol)
        self._state_changed()

    def redesign(self, live: LiveRun, protocol: str) -> None:
        """Give a run in progress another protocol. Its maps catch up in the background."""
        setup = self.library.choose(protocol)
        live.redesign(setup.overridden(tr=setup.protocol.tr or live.run.setup.protocol.tr))
        self.status.changed()

    def correct(self, id: str, change: Change) -> None:
        """Correct a run in progress, or a finished one of the current visit, in the background."""
        if live := self.runs.open.get(id):
            live.correct(change.as_record(live.coming_setup))
        else:
            self.corrections.ask(id, change)
        self.status.changed()

    def pool_again(self, id: str) -> None:
        """After the operator has changed whether a run counts, remake the pooled maps."""
        self.corrections.pool_again(self.visits.current, id)

    def undo_visit(self) -> None:
        """Take back a new visit that was begun by mistake."""
        self.corrections.pool_afresh(self.visits.undo())

    def acknowledge(self, alert: str, is_saved: bool = False) -> bool:
        """Acknowledge an alert that is open or ``is_saved``; else return False."""
        id, _, number = alert.rpartition(":")
        if live := self.runs.open.get(id) or self.runs.closing.get(id):
            if known := any(each.id == alert for each in live.run.alerts):
                self._publish(live.acknowledge(int(number)))
            return known
        closed = self.status.acknowledged(lambda each: each.id == alert)
        if not (closed or is_saved):
            return False
        self.runs.finaliser.acknowledge(id, alert)
        self._publish(closed)
        return True

    def close(self) -> None:
        """End and save the runs in progress. This takes the lock itself."""
        self.secondary.close()
        with self.lock:
            for live in list(self.runs.open.values()):
                try:
                    self.end(live, "shutdown")
                except Exception:  # its journal stays, for the next start
                    log.exception("could not end run %r", live.run.name)
            self._publish(self.runs.finish_closing())
        self.runs.finaliser.close()
        with self.lock:
            self._publish(self.runs.poll())
            self.publish_visit()
            self.visits.close()
            self._jobs.close()
        self.runs.close_checkpoints()
        self._syncer.close()

    def _journals(self) -> dict[str, JournalWriter]:
        unsaved = self.runs.open.copy() | self.runs.unsaved
        return {id: live.journal for id, live in unsaved.items()}

    def _journal_sizes(self) -> dict[str, int]:
        return {id: journal.size for id, journal in self._journals().items()}

    def _take(self, volume: Volume, stamp: Stamp | None) -> tuple[LiveRun | None, Volume]:
        """The run of a volume, or None for a duplicate; and the volume as that run counts it."""
        self._overdue.heard_scanner()
        runs = self.runs
        if earlier := runs.paused_by_sender(volume):
            self._publish(runs.continue_as(earlier, volume.run))
        volume = matching.renumbered(runs.identities, volume)
        announced = runs.is_announced(volume)
        found, identity = matching.match(runs.identities, volume, stamp, announced)
        if found is Match.DUPLICATE:
            return None, volume
        if found is Match.AFTER_END:
            raise InputError(matching.AFTER_END)
        if identity and found is Match.RESUME:
            self._publish(runs.resume(identity.id, "more volumes"))
        live = runs.open.get(identity.id) if identity and found is not Match.NEW_RUN else None
        if live is None:
            self._publish(runs.begin(volume))
            live = runs.newest
        elif found is Match.CONFLICT:
            self._publish(runs.second_sender(live))
            raise InputError(f"volume {volume.index} came before, with other voxels")
        elif change := live.identity.grid_change(volume):
            live = self._split_run(live, volume, stamp, change)
        elif announced and volume.index == live.identity.next:
            self._announced_late(live)
        self._odd = None
        return live, volume

    def _split_run(
        self, live: LiveRun, volume: Volume, stamp: Stamp | None, change: str
    ) -> LiveRun:
        """One odd volume is refused. With a second like it, the rest becomes a run of its own."""
        odd, self._odd = self._odd, (volume, stamp)
        if odd is None or odd[0].index >= volume.index or not matching.same_grid(odd[0], volume):
            raise InputError(f"{change}; if the next volume agrees, a new run begins")
        self._publish(self.runs.begin(odd[0], replacing=live))
        rest = self.runs.newest
        rest.journal_volume(odd[0], perf_counter(), odd[1])
        self._publish(rest.skip_gap(), rest)
        message = (
            f"At volume {odd[0].index} {change}. What came before is saved, and the maps start "
            "afresh with the same timing."
        )
        self._publish(rest.alert("geometry", message))
        return rest

    def _first_volume_journalled(self, live: LiveRun, first: Volume) -> None:
        self._overdue.run_began()
        if live.run.is_bold:
            self.state.run_began(first.run)
            self._state_changed()

    def _announce(self, start: RunStart) -> None:
        self.library.announced(start, None, None)  # refuses what cannot work
        self.state.announce(start)
        if not self.runs.open:
            self.status.close_run_alerts()

    def _announced_late(self, live: LiveRun) -> None:
        """The run went on, so a ``run.start`` in its name was a repeat, or came too late."""
        run = live.run
        announcement = self.state.withdraw(run.name)
        planned = run.setup.name if self.visits.picked_by_plan(run) else None
        setup, problems = announced_setup(
            announcement, run.series_name, self.state, self.library, planned
        )
        for problem in problems:
            self._publish(live.alert(*problem))
        if setup != run.setup:
            message = "The run was announced after its first volume, so that had no effect."
            try:
                if setup.events and not run.setup.events:
                    live.update(RunUpdate(run.name, setup.events, setup.protocol.volumes), None)
                    message = "The run was announced late. Its events are used, but nothing else."
            except InputError:
                pass
            self._publish(live.alert("setup", message))
        self._state_changed()

    def _update(self, update: RunUpdate, stamp: Stamp | None) -> None:
        live = self.runs.named(update.run)
        if update.run in self.state.announced and not (live and live.run.is_bold):
            return self.state.amend(update)
        if live is None and (paused := self.runs.paused(update.run)):
            self._publish(self.runs.resume(paused.id, "an update"))
            live = self.runs.open.get(paused.id)
        if live is None:
            raise InputError(f"no run named {update.run!r} is in progress")
        live.update(update, stamp)

    def _finish(self, name: str) -> None:
        live = self.runs.named(name)
        announced = None if live and not live.run.is_bold else self.state.withdraw(name)
        if live:
            self.end(live, "run.end")
        elif known := [run for run in self.state.ended if run.is_named(name)]:
            known[0].confirm_end()
        elif announced is None:
            raise InputError(f"no run named {name!r} is in progress")

    def _state_changed(self) -> None:
        self.state.save()
        self.status.changed()
