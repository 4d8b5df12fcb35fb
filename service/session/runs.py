"""The runs in progress, and how each begins, ends and is taken up again."""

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
from boldstream.service.session.announcements import Problem, choose_setup, plan_applies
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

News = Iterator[Outbound | Problem]

_MOST_OPEN = 4
_LAST_REFIT = 5.0  # seconds for which a run's end, and so the next run, may wait for a refit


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
        plugins: Sequence[Plugin] = (),
    ) -> None:
        self._data, self._library, self._state, self._status = data, library, state, status
        self._visits, self._plugins = visits, plugins
        self.open: dict[str, LiveRun] = {}
        self.finaliser, self.checkpoints = Finaliser(data), Checkpoints(data.checkpoints)
        self.replayed = 0  # volumes read back from journals so far
        self._concurrent: set[str] = set()  # runs that a new one does not end

    @property
    def newest(self) -> LiveRun:
        return next(reversed(self.open.values()))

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
        live = self.open.get(id) or self.finaliser.unsaved.get(id)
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
        if live.catch_up and not live.catch_up.is_refit:
            yield from self.finish_catch_up(live)
        # After any other reason, something is already waiting for us.
        yield from self._last_refit(live, _LAST_REFIT if reason in ("run.end", "silence") else 0.0)
        yield from live.end(reason, by_operator)
        self._visits.run_closed(live.run)
        self._state.run_ended(live.identity)
        self._state.save()
        # It enters the finaliser before it leaves here, so that readers always find it.
        self.finaliser.save(live, keep=reason != "next run" and _may_go_on(live))
        self._remove(live.run.id)
        yield live.state("ended", reason)

    def finish_catch_up(self, live: LiveRun) -> list[Outbound]:
        """Put a run's new design in use, if it has been given one."""
        old, alerts = live.run, live.finish_catch_up()
        if live.run is not old:
            self._visits.run_opened(live.run)
            self.checkpoints.renew(live.run.id)
            self._show_oldest()
        return alerts

    def resume(self, id: str, cause: str) -> News:
        """Open a run again, from memory if it is still there. If that fails, it is set aside."""
        try:
            if kept := self.finaliser.take_back(id):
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
        yield Problem(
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
        self.checkpoints.keep_only({*self.open, *self.finaliser.unsaved, *paused})

    def close_checkpoints(self) -> None:
        """Keep only those of runs that broke off, as nothing removes any until the next start."""
        ended = (run for run in self._state.ended if run.resumable)
        self.checkpoints.keep_only({*self.open, *(run.id for run in ended if _broke_off(run))})
        self.checkpoints.close()

    def _last_refit(self, live: LiveRun, seconds: float) -> News:
        until = monotonic() + seconds
        while live.needs_refit and monotonic() < until:
            live.refit_if_due(is_last_chance=True)
            if live.catch_up and live.catch_up.is_nearly_level(until - monotonic()):
                yield from self.finish_catch_up(live)
        if live.needs_refit:
            yield from live.alert(
                "setup",
                "There was no time to fit the run again, so its maps lack the start of events that "
                "were reported late. For exact maps, export the run and analyze it.",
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


def _broke_off(run: RunIdentity) -> bool:
    return run.ended_by == "shutdown" or (run.ended_by == "silence" and run.cut_short)


@lru_cache(maxsize=3)
def _read_saved(folder: Path, *_stamps: int) -> Snapshot:
    return read_snapshot(folder)
