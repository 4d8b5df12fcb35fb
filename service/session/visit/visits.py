"""The current visit: what happens to its runs, and what the operator decides about it."""

import logging
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager

from msgspec.structs import replace

from boldstream.algorithms.errors import InputError
from boldstream.service.inputs.settings import require
from boldstream.service.jobs import Jobs
from boldstream.service.pipeline.run import Run
from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.service.protocols.schema import MAX_REGIONS
from boldstream.service.protocols.visit_plan import VisitPlan
from boldstream.service.results.folder.reader import read_snapshot
from boldstream.service.session.alerting import ServiceAlerts
from boldstream.service.session.state import SessionState
from boldstream.service.session.visit import findings, progress
from boldstream.service.session.visit.membership import HeadComparer, is_another_sitting
from boldstream.service.session.visit.placing import Placer
from boldstream.service.session.visit.recent import RecentVisits
from boldstream.service.storage.data_folder import DataFolder
from boldstream.service.storage.visit_record import (
    Decision,
    RegionRecord,
    RunRecord,
    StepRecord,
    T1Record,
    VisitRecord,
)
from boldstream.service.storage.visit_store import VisitStore
from boldstream.streaming import Structural, Visit

log = logging.getLogger(__name__)


class NotNow(InputError):
    """The request is sound, but does not fit the visit as it stands."""


class RunInProgress(NotNow):
    """The request must wait until the run has ended."""


class Visits:
    """Keeps the visits. Hold the session's lock for every call; any thread may read `message`.

    There is always a `current` visit, which may have no run yet. A run waits in the session's
    state until its visit is known. ``plans`` are by name, and the first is the default.
    """

    def __init__(
        self,
        data: DataFolder,
        state: SessionState,
        plans: Sequence[VisitPlan],
        jobs: Jobs,
        alerts: ServiceAlerts,
    ) -> None:
        self._data, self._state, self.store = data, state, VisitStore(data.root)
        self._recent = recent = RecentVisits(self.store, state, plans, alerts)
        self.plans, self.default_plan, self.t1s = recent.plans, recent.default_plan, recent.t1s
        self._heads = HeadComparer(data.root, jobs)
        self._placer = Placer(recent, state, self._heads)
        self._seen: object = None
        self._alerts = alerts
        data.reserve(self.run_ids())

    @property
    def current(self) -> VisitRecord:
        return self._recent.current

    @property
    def previous(self) -> VisitRecord | None:
        """The visit that `undo` would go back to."""
        return self._recent.previous

    @property
    def message(self) -> Visit:
        return self._recent.message

    def is_undecided(self, run: Run) -> bool:
        visit, record = self._recent.find(run)
        return visit is None and record is not None

    def visit_of(self, run: Run) -> VisitRecord | None:
        """A run's visit; None while that is undecided, or if it has none."""
        return self._recent.find(run)[0]

    def picked_by_plan(self, run: Run) -> bool:
        record = self._recent.find(run)[1]
        return bool(record and record.picked_by_plan)

    def earlier_runs(self, run: Run) -> list[str] | None:
        """The ids of the runs that this one may be pooled with, oldest first; None if undecided."""
        visit, record = self._recent.find(run)
        if visit is None or record is None:
            return None if record else []
        if record.state == "running":
            findings.note_design(record, run)  # its events may have come since it began
        return [other.id for other in progress.poolable(visit, record)]

    def record_of(self, id: str) -> RunRecord:
        """A run of the current visit, or InputError."""
        runs = {run.id: run for run in self.current.runs}
        require(id, runs, "run of this visit")
        return runs[id]

    def with_id(self, id: str) -> list[tuple[VisitRecord, RunRecord]]:
        """The recent runs of this id, each with its visit, oldest first."""
        return [(v, run) for v in self._recent.visits for run in v.runs if run.id == id]

    def run_ids(self) -> set[str]:
        """The runs of the current visit and of the last that had any, and the undecided ones."""
        latest = next((visit.runs for visit in reversed(self._recent.visits) if visit.runs), [])
        return {run.id for run in (*latest, *self._state.unplaced)}

    def pick(self, study: str | None) -> StepRecord | None:
        """The plan's step for a run that begins now, before its head is known."""
        with self._guarded():
            return self._placer.pick(study) if self.current.steps or self.plans else None
        return None

    # What happens to runs. None of it may stop a run from being recorded.

    def run_opened(self, run: Run, picked_by_plan: bool = False) -> None:
        """A run has begun, is taken up again, or has a new design."""
        with self._guarded():
            visit, record = self._recent.find(run)
            if record is None:
                self._state.unplaced.append(findings.first_record(run, picked_by_plan))
            else:
                findings.note_progress(record, run)
                findings.note_design(record, run)
            self._recent.changed(visit)

    def run_closed(self, run: Run) -> None:
        """A run has ended, or is set aside."""
        with self._guarded():
            visit, record = self._recent.find(run)
            if record:
                self._heads.keep(run)
                findings.note_design(record, run)
                findings.note_end(record, run.snapshot())
                if run.ended_by == "error" or run.alerts.has("failed"):
                    record.fault, record.has_reference = "Its analysis failed.", False
                self._recent.changed(visit)

    def run_remade(self, run: Run, saved: Snapshot) -> None:
        """A finished run has new results."""
        with self._guarded():
            visit, record = self._recent.find(run)
            if record:
                findings.note_design(record, run)
                findings.note_end(record, saved)
                self._recent.changed(visit)

    def run_lost(self, run: Run) -> None:
        """An ended run's results could not be kept, so it counts for nothing."""
        visit, record = self._recent.find(run)
        if record:
            findings.note_loss(record, "It was not saved.")
            self._recent.changed(visit)

    def reconcile(self, open_runs: Collection[str]) -> None:
        """After a restart, settle the runs whose end had not been written."""
        for record in list(self._state.unplaced):
            has_begun = record.has_reference or self._data.holds(record.id, record.started)
            if record.state == "running" and not has_begun:  # its sender will begin it again
                self._state.unplaced.remove(record)
                self._data.release(record.id)
                self._recent.changed(None)
        for visit in (*self._recent.visits, None):
            for record in visit.runs if visit else self._state.unplaced:
                if record.state == "running" and record.id not in open_runs:
                    try:
                        if (
                            run := read_snapshot(self._data.root / record.id)
                        ).started != record.started:
                            raise InputError("another run has its name")
                        findings.note_end(record, run)
                    except InputError:
                        findings.note_loss(record, "It was not saved.")
                    self._recent.changed(visit)
        for record in self.current.runs:
            is_here = record.id in open_runs or self._data.holds(record.id, record.started)
            if record.has_reference and not is_here:
                findings.note_loss(record, "Its folder is gone, or was never saved.")
                self._recent.changed(self.current)
                self._alerts.warn("visit", f"Run {record.id} no longer counts: its folder is gone.")

    def poll(self, runs: Sequence[Run]) -> list[Visit]:
        """Follow the runs in progress, and return what is to be published. It never waits."""
        now = [(run.id, run.index, run.planned) for run in runs]
        if now != self._seen:
            for run in runs:
                if record := self._recent.find(run)[1]:
                    findings.note_progress(record, run)
                    self._heads.keep(run)
        self._placer.place_all()
        if not (runs or self._state.unplaced) and is_another_sitting(
            self.current, None, time.time()
        ):
            self._recent.begin(self._recent.following_plan(self.current))
        self._check_disk()
        news = []
        if now != self._seen:
            self._seen = now
            self._recent.refresh()
        if self._recent.unpublished:
            self._recent.unpublished = False
            mine = [run for run in runs if self.visit_of(run) is self.current]
            news.append(
                replace(self.message, run=mine[-1].name, index=mine[-1].index)
                if mine
                else self.message
            )
        return news

    # The T1.

    def take_t1(self, sent: Structural) -> T1Record:
        t1 = self.t1s.take(sent, self.current, [run.id for run in self._state.unplaced])
        self._recent.changed(self.current)
        return t1

    def visit_with(self, t1: T1Record) -> VisitRecord | None:
        """The visit that has this T1 by now, if any."""
        return next((v for v in self._recent.visits if t1 is v.t1 or t1 is v.new_t1), None)

    def t1_tried(self, run: Run, t1: T1Record, fits: bool) -> None:
        """Note whether a T1 could be registered to a run whose visit is known."""
        if (visit := self.visit_with(t1)) and visit is self.visit_of(run):
            self.t1s.tried(visit, t1, fits)
            self._recent.changed(visit)

    # What the operator decides.

    def begin(self, plan: str | None) -> None:
        """Begin a new visit, with the plan of this name or with none."""
        if plan is not None:
            require(plan, self.plans, "plan")
        self._check_no_run("begin the new visit")
        self._recent.begin(self.plans.get(plan or "")).is_by_operator = True
        self._recent.changed(self.current)
        self._forget_choice()

    def undo(self) -> list[RunRecord]:
        """Go back to the previous visit. Gives the runs since, which join it if their head fits."""
        self._check_no_run("go back")
        if self.previous is None:
            raise NotNow("this visit is of another head, study or sitting than the one before")
        if self.current.regions or any(step.decision for step in self.current.steps):
            raise NotNow("first remove this visit's named regions, and undo its Skip and Accept")
        runs = self.current.runs
        self._recent.go_back()
        self._forget_choice()
        return runs

    def leave_out(self, id: str, left_out: bool) -> None:
        self.record_of(id).left_out = left_out
        self._recent.changed(self.current)

    def vouch_for(self, id: str, vouched_for: bool) -> None:
        """Have a run pooled although it is doubtful or has another timing, or take that back."""
        self.record_of(id).vouched_for = vouched_for
        self._recent.changed(self.current)

    def decide(self, step: str, decision: Decision | None) -> None:
        """Accept a step as it is, skip it, or with None take that back."""
        steps = {each.name: each for each in self.current.steps}
        require(step, steps, "step")
        if decision == "accepted" and steps[step].state == "to do":
            raise InputError(f"{step} has no run to accept; skip it instead")
        steps[step].decision = decision
        self._recent.changed(self.current)

    def add_region(self, region: RegionRecord) -> None:
        """Keep a region for the later runs of the current visit."""
        visit, drawn_on = self.current, (region.run, region.started)
        if drawn_on in [(run.id, run.started) for run in self._state.unplaced]:
            raise NotNow("it is not yet known whose run this is; try again in a few seconds")
        if drawn_on not in [(run.id, run.started) for run in visit.runs]:
            raise NotNow(f"run {region.run} is not of the current visit")
        if any(other.name == region.name for other in visit.regions):
            raise NotNow(f"this visit already has a region {region.name!r}; remove that first")
        if len(visit.regions) >= MAX_REGIONS:
            raise NotNow(f"a visit can have {MAX_REGIONS} regions; remove one first")
        visit.regions = [*visit.regions, region]
        self._recent.changed(visit)

    def remove_region(self, name: str) -> None:
        visit = self.current
        require(name, [region.name for region in visit.regions], "region of this visit")
        visit.regions = [region for region in visit.regions if region.name != name]
        self._recent.changed(visit)

    def close(self) -> None:
        """Decide the last runs. One that takes too long stays undecided until the next start."""
        for _ in range(len(self._state.unplaced)):
            if self._heads.wait():
                self._placer.place_all()
        self.store.close()

    def _check_no_run(self, action: str) -> None:
        # It could be of either subject, and a wrong guess would mix two people's runs.
        if self._state.unplaced or any(run.state == "running" for run in self.current.runs):
            raise RunInProgress(f"a run is in progress; {action} once it has ended")

    def _forget_choice(self) -> None:
        """The protocol for the next run was chosen for another subject."""
        self._state.choose(None)
        self._state.save()

    def _check_disk(self) -> None:
        self.store.retry()
        troubles = []
        if trouble := self.store.trouble:
            troubles.append(f"The visit's state cannot be written ({trouble}); it is tried again.")
        self._alerts.standing("visit", troubles)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            log.exception("could not bring the visit up to date")
            self._alerts.warn("visit", f"The visit's state may be wrong ({error}).")
