"""A run's life: its states, and every step from one to another.

==========  ===========================  ====================================================
State       Who holds it                 How it leaves
==========  ===========================  ====================================================
open        `Runs.open`                  `end`, to closing or saving; or `set_aside`
closing     `Runs.closing`               `poll`, to saving, once its maps are level; `resume`
saving      the finaliser                its folder is written; `resume`; or it is given up
saved       its folder                   `resume`, if it only broke off
set aside   its folder, with no results  never
==========  ===========================  ====================================================

`begin` opens a run. A run is closing if it has ended while it was still being analysed again, or
must be. That goes on in the background, so the next run need not wait. Until it is saved, a run
has its folder under ``.active``, and a restart takes it up from its journal. A disk that takes
nothing keeps runs closing or saving, and the oldest is given up only when memory runs short.
"""

import logging
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from time import monotonic

from msgspec.structs import replace

from boldstream.algorithms.errors import InputError
from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.service.plugins.installed import Plugin
from boldstream.service.protocols.library import ProtocolLibrary
from boldstream.service.results.folder.reader import read_snapshot
from boldstream.service.session import matching
from boldstream.service.session.alerting import ServiceAlerts
from boldstream.service.session.announcements import choose_setup, plan_applies
from boldstream.service.session.checkpoints import Checkpoints
from boldstream.service.session.finaliser import Finaliser
from boldstream.service.session.live_run import LiveRun
from boldstream.service.session.matching import RunIdentity
from boldstream.service.session.recovery import Recovered, replay
from boldstream.service.session.state import SessionState
from boldstream.service.session.status import Status
from boldstream.service.session.visit.visits import Visits
from boldstream.service.storage import layout, summary
from boldstream.service.storage.data_folder import CURRENT, DataFolder
from boldstream.streaming import Outbound, Volume
from boldstream.streaming.messages.series_kinds import BOLD, kind_of

log = logging.getLogger(__name__)

News = Iterator[Outbound]

_MOST_OPEN = 4
_LAST_REFIT = 5.0  # seconds for which a shutdown waits for a refit
_FEWEST_HELD = 3  # ended runs in memory, for a disk that takes none
_MOST_HELD_BYTES = 2**30  # beyond those
_BYTES_A_VOXEL = 2500  # of the brain, that a run's analysis takes


class NoSuchRun(InputError):
    """No run has the id that was asked for."""


class Runs:
    """The runs in progress, and their starts and ends.

    A method that yields does its work as the caller takes the messages, and publishes them.

    ``open`` has the runs in progress by id, oldest first; several only with two senders.
    """

    def __init__(
        self,
        data: DataFolder,
        library: ProtocolLibrary,
        state: SessionState,
        status: Status,
        visits: Visits,
        alerts: ServiceAlerts,
        plugins: Sequence[Plugin] = (),
    ) -> None:
        self._data, self._library, self._state, self._status = data, library, state, status
        self._visits, self._plugins = visits, plugins
        self.open: dict[str, LiveRun] = {}
        self.closing: dict[str, LiveRun] = {}
        self._alerts = alerts
        self.finaliser = Finaliser(data, alerts)
        self.checkpoints = Checkpoints(data.checkpoints)
        self.replayed = 0  # volumes read back from journals so far
        self._concurrent: set[str] = set()  # runs that a new one does not end
        self._held_up: set[str] = set()  # closing runs whose failing disk has been told of

    @property
    def newest(self) -> LiveRun:
        return next(reversed(self.open.values()))

    @property
    def unsaved(self) -> dict[str, LiveRun]:
        """The runs that are closing or saving, by id. Any thread may ask."""
        return self.closing.copy() | self.finaliser.unsaved

    @property
    def identities(self) -> list[RunIdentity]:
        """The identities of the open runs and then of the recent ones, newest first."""
        return [live.identity for live in reversed(self.open.values())] + self._state.ended

    def named(self, name: str) -> LiveRun | None:
        newest_first = reversed(self.open.values())
        return next((live for live in newest_first if live.identity.is_named(name)), None)

    def paused(self, name: str) -> RunIdentity | None:
        """The run of this name that has fallen silent, and can go on."""
        ended = self._state.ended
        return next((run for run in ended if run.is_named(name) and run.resumable), None)

    def paused_by_sender(self, volume: Volume) -> RunIdentity | None:
        """The run that goes on with this volume, although its sender began a new one."""
        if not volume.follows or any(run.is_named(volume.run) for run in self.identities):
            return None
        earlier = matching.interrupted(self._state.ended, volume)
        if self.open or earlier is None or not earlier.may_be_paused:
            return None
        # A design that has been set since shows that the operator has moved on.
        coming = self._state.announcement_for(volume.run)
        moved_on = (coming and coming.at > earlier.ended_at) or self._state.chosen
        return None if moved_on else earlier

    def is_announced(self, volume: Volume) -> bool:
        return volume.run in self._state.announced and kind_of(volume) == BOLD

    def snapshot(self, id: str) -> Snapshot:
        """A run by its id; "current" is the one on show. Any thread may ask. May read a folder."""
        id = (self._status.run_id or "") if id == CURRENT else id
        live = self.open.get(id) or self.unsaved.get(id)
        if live is None and (folder := self._data.folder(id)):
            stamps = [(folder / name).stat().st_mtime_ns for name in (summary.FILE, layout.ALERTS)]
            return _read_saved(folder, *stamps)
        if (run := live.run if live else self._status.run) and run.id == id:
            return run.snapshot()
        raise NoSuchRun("there is no such run")

    def begin(self, first: Volume, replacing: LiveRun | None = None) -> News:
        """Open the `newest` run. One that is ``replacing`` another keeps that one's design."""
        for id, live in list(self.open.items()):
            if live is replacing or id not in self._concurrent:
                yield from self.end(live, "geometry change" if live is replacing else "next run")
        if len(self.open) >= _MOST_OPEN:
            raise InputError(f"{_MOST_OPEN} runs are in progress; stop the other senders")
        self.finaliser.release()
        step, planned = self._visits.pick(first.study), None
        if step and not replacing and plan_applies(step, first, self._state, self._library):
            planned = step.protocol
        setup, problems = choose_setup(first, self._state, self._library, planned)
        if replacing:
            setup, problems = replacing.run.current_setup(), []
        folder = self._data.workspace(self._data.new_id(first.run))
        live = LiveRun.begin(folder, first, setup, self._plugins)
        self._add(live, planned is not None)
        yield replace(live.state("started"), index=first.index)
        for problem in problems:
            yield from live.alert(*problem)

    def end(self, live: LiveRun, reason: str, by_operator: bool = False) -> News:
        yield from live.end(reason, by_operator)
        # A run is always in one of the places where readers look.
        self.closing[live.run.id] = live
        if live.is_level or live.journal.trouble:  # the plan must not wait for the disk
            self._visits.run_closed(live.run)
        self._state.run_ended(live.identity)
        self._state.save()
        if live.is_level:
            self._save(live)
        self._remove(live.run.id)
        yield live.state("ended", reason)
        yield from self._make_room()

    def poll(self) -> News:
        """Move on the runs that are being analysed again, and tell of those that were saved."""
        for live in (*self.open.values(), *self.closing.values()):
            live.refit_if_due()
            if live.can_finish_catch_up():
                yield from self._finish_catch_up(live)
        for live in list(self.closing.values()):
            yield from live.check_disk()
            if live.is_level:
                self._visits.run_closed(live.run)
                self._save(live)
            elif (trouble := live.journal.trouble) and live.run.id not in self._held_up:
                self._held_up.add(live.run.id)
                yield self.finaliser.held_up(live, trouble)
        self._held_up.intersection_update(self.closing)
        yield from self.finaliser.take_results()
        for live in self.finaliser.take_given_up():
            yield from self._lost(live)

    def finish_closing(self) -> News:
        """For a shutdown. It waits for a new design, but not long for a refit."""
        until = monotonic() + _LAST_REFIT
        for live in list(self.closing.values()):
            while not (live.is_level or live.journal.trouble):
                live.refit_if_due()
                if live.can_finish_catch_up(0.1):
                    yield from self._finish_catch_up(live)
                elif monotonic() > until and not (live.catch_up and not live.catch_up.is_refit):
                    break
            if not live.is_level:
                yield from live.give_up_catch_up()
            self._visits.run_closed(live.run)
            self._save(live)

    def resume(self, id: str, cause: str) -> News:
        """Open a run again, from memory if it is still there. If that fails, it is set aside."""
        try:
            if kept := self.closing.pop(id, None) or self.finaliser.take_back(id):
                found = Recovered(kept, [], [])
            else:
                found = replay(self._data.reopen(id), self.checkpoints, self._plugins)
                self.replayed += found.replayed
        except Exception as error:
            yield from self.set_aside(id, error)
            return
        live, rivals = found.live, list(self.open.values()) if cause != "restart" else []
        self._state.forget(id)
        if cause != "restart":
            live.reopen()
        self._add(live)
        yield live.state("resumed", "; ".join([f"after {cause}", *found.faults]))
        yield from found.unpublished
        live.mark_published()
        for each in [live, *rivals] if rivals else ():
            self._concurrent.add(each.run.id)
            yield from self.second_sender(each)

    def continue_as(self, earlier: RunIdentity, name: str) -> News:
        """Take up a run whose sender goes on with it under another name."""
        pause = earlier.age
        yield from self.resume(earlier.id, "a pause")
        if live := self.open.get(earlier.id):
            live.join(name)
            yield from live.alert(
                "continued",
                f"The sender broke off before volume {live.identity.next} and began again "
                f"{pause:.0f} s later, so this is taken to be the same run. If the scan was "
                "started afresh, the maps are wrong: stop it, end this run, and repeat it.",
            )

    def second_sender(self, live: LiveRun) -> list[Outbound]:
        message = "Two programs are sending volumes at once. Stop one of them."
        return live.alert_once("second_sender", message)

    def set_aside(self, id: str, error: Exception) -> News:
        """Give up a run that cannot go on, and keep its journal where it is not tried again."""
        if not isinstance(error, InputError | OSError):
            log.error("set run %r aside", id, exc_info=error)
        self._state.forget(id)
        if live := self.open.get(id):
            self._remove(id)
            live.journal.flush(timeout=1.0)
            live.close()
            live.run.end("error")
            self._visits.run_closed(live.run)
            yield live.state("failed", f"set aside: {error}")
        folder = self._data.set_aside(id)
        self._alerts.warn(
            "recovery",
            f"Run {id} could not go on ({error}), and is set aside in {folder}. "
            "`boldstream export` gets its volumes out.",
        )

    def close_for_good(self, id: str) -> None:
        """Take no more volumes for a run that has ended."""
        for run in self._state.ended:
            if run.id == id and (run.resumable or run.may_be_paused):
                run.confirm_end()
                self._state.save()

    def release_expired(self) -> None:
        """Let go of a saved run that can no longer go on, and of its checkpoint."""
        self.finaliser.release(_may_go_on)
        paused = (run.id for run in self._state.ended if run.resumable or run.may_be_paused)
        self.checkpoints.keep_only({*self.open, *self.unsaved, *paused})

    def close_checkpoints(self) -> None:
        """Keep only those of runs that broke off, as nothing removes any until the next start."""
        ended = (run for run in self._state.ended if run.resumable)
        self.checkpoints.keep_only({*self.open, *(run.id for run in ended if _broke_off(run))})
        self.checkpoints.close()

    def _finish_catch_up(self, live: LiveRun) -> list[Outbound]:
        old = live.run
        alerts = live.finish_catch_up()
        if live.run is not old:
            self._visits.run_opened(live.run)
            self.checkpoints.renew(live.run.id)
            if self._status.run is old:
                self._status.show(live.run)
        return alerts

    def _save(self, live: LiveRun) -> None:
        self.finaliser.save(live, keep=live.run.ended_by != "next run" and _may_go_on(live))
        del self.closing[live.run.id]

    def _make_room(self) -> News:
        held = sorted(self.unsaved.values(), key=lambda live: live.run.started)
        if not any(live.journal.trouble for live in held) and not self.finaliser.is_failing:
            return
        while sum(map(_bytes_of, held[:-_FEWEST_HELD])) > _MOST_HELD_BYTES:
            live = held.pop(0)
            if self.closing.pop(live.run.id, None) or self.finaliser.take_back(live.run.id):
                live.close()
                yield from self._lost(live)

    def _lost(self, live: LiveRun) -> News:
        run = live.run
        self._state.forget(run.id)
        self._visits.run_lost(run)
        yield live.state("failed", "given up, as the disk would not take it")
        self._alerts.warn(
            "disk",
            f"Run {run.id} is lost, as the disk would not take it, and it no longer counts for the "
            "visit. Take its images from the scanner, or repeat it.",
        )

    def _add(self, live: LiveRun, picked_by_plan: bool = False) -> None:
        self._visits.run_opened(live.run, picked_by_plan)
        if self.open:
            self._concurrent.add(live.run.id)
        self.open[live.run.id] = live
        self._show_oldest()

    def _remove(self, id: str) -> None:
        del self.open[id]
        self._concurrent.discard(id)
        self._show_oldest()

    def _show_oldest(self) -> None:
        if self.open:
            oldest = min(self.open.values(), key=lambda live: live.run.started)
            self._status.show(oldest.run)


def _may_go_on(live: LiveRun) -> bool:
    return live.identity.resumable or live.identity.may_be_paused


def _bytes_of(live: LiveRun) -> int:
    voxels = live.run.brain.lattice.count if live.run.brain else 0
    return live.journal.waiting_bytes + _BYTES_A_VOXEL * voxels


def _broke_off(run: RunIdentity) -> bool:
    return run.ended_by == "shutdown" or (run.ended_by == "silence" and run.cut_short)


@lru_cache(maxsize=3)
def _read_saved(folder: Path, *_stamps: int) -> Snapshot:
    return read_snapshot(folder)
