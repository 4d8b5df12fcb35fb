"""The current visit: which runs join it, and what the operator decides about it."""

import logging
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from datetime import UTC, datetime
from typing import Literal

from msgspec.structs import replace

from boldstream.algorithms.errors import InputError
from boldstream.service.inputs.settings import require
from boldstream.service.pipeline.run import Run
from boldstream.service.protocols.schema import MAX_REGIONS
from boldstream.service.protocols.visit_plan import VisitPlan
from boldstream.service.results.folder.reader import read_snapshot
from boldstream.service.session.announcements import Problem
from boldstream.service.session.state import SessionState
from boldstream.service.session.visit import findings, progress
from boldstream.service.session.visit.membership import HeadComparer, is_another_sitting
from boldstream.service.storage.data_folder import DataFolder
from boldstream.service.storage.visit_record import (
    Decision,
    RegionRecord,
    RunRecord,
    StepRecord,
    VisitRecord,
)
from boldstream.service.storage.visit_store import VisitStore
from boldstream.streaming import Visit
from boldstream.streaming.messages.series_kinds import BOLD

log = logging.getLogger(__name__)

_RECENT = 4  # visits in memory, since a run of an earlier one can still go on


class NotNow(InputError):
    """The request is sound, but does not fit the visit as it stands."""


class RunInProgress(NotNow):
    """The request must wait until the run has ended."""


class Visits:
    """Keeps the visits. Hold the session's lock for every call; any thread may read `message`.

    There is always a `current` visit, which may have no run yet. A run waits in the session's
    state until its visit is known. ``plans`` are by name, and the first is the default.
    """

    def __init__(self, data: DataFolder, state: SessionState, plans: Sequence[VisitPlan]) -> None:
        self._data, self._state, self.store = data, state, VisitStore(data.root)
        self.plans = {plan.name: plan for plan in plans}
        self.default_plan = next(iter(self.plans), None)
        self._recent = self.store.recent(_RECENT)
        self._heads = HeadComparer(data.root)
        self._problems: list[Problem] = []
        self._seen: object = None
        self._trouble: str | None = None
        self._unpublished = False
        if not self._recent or self.current.ended:
            self._begin(plans[0] if plans else None)
        data.reserve(self.run_ids())
        self.message = progress.as_message(self.current, bool(state.unplaced))

    @property
    def current(self) -> VisitRecord:
        return self._recent[-1]

    def visit_of(self, run: Run) -> VisitRecord | None:
        """A run's visit; None while that is undecided, or if it has none."""
        return self._find(run)[0]

    def picked_by_plan(self, run: Run) -> bool:
        record = self._find(run)[1]
        return bool(record and record.picked_by_plan)

    def earlier_runs(self, run: Run) -> list[str] | None:
        """The ids of the runs that this one may be pooled with, oldest first; None if undecided."""
        visit, record = self._find(run)
        if visit is None or record is None:
            return None if record else []
        if record.left_out:
            return []
        if record.state == "running":
            findings.note_design(record, run)  # its events may have come since it began
        return [
            other.id
            for other in visit.runs[: visit.runs.index(record)]
            if other.design == record.design and other.kind == BOLD and other.has_reference
            if other.state != "running" and not other.left_out
        ]

    def run_ids(self) -> set[str]:
        """The runs of the current visit and of the last that had any, and the undecided ones."""
        latest = next((visit.runs for visit in reversed(self._recent) if visit.runs), [])
        return {run.id for run in (*latest, *self._state.unplaced)}

    def pick(self, study: str | None) -> StepRecord | None:
        """The plan's step for a run that begins now, before its head is known."""
        with self._guarded():
            return self._pick(study) if self.current.steps or self.plans else None
        return None

    # What happens to runs. None of it may stop a run from being recorded.

    def run_opened(self, run: Run, picked_by_plan: bool = False) -> None:
        """A run has begun, or is taken up again."""
        with self._guarded():
            visit, record = self._find(run)
            if record is None:
                self._state.unplaced.append(findings.first_record(run, picked_by_plan))
            else:
                findings.note_progress(record, run)
            self._changed(visit)

    def run_closed(self, run: Run) -> None:
        """A run has ended, or is set aside."""
        with self._guarded():
            visit, record = self._find(run)
            if record:
                self._heads.keep(run)
                findings.note_design(record, run)
                findings.note_end(record, run.snapshot())
                if run.ended_by == "error" or run.alerts.has("failed"):
                    record.fault, record.has_reference = "Its analysis failed.", False
                self._changed(visit)

    def reconcile(self, open_runs: Collection[str]) -> None:
        """After a restart, settle the runs whose end had not been written."""
        for visit in (*self._recent, None):
            for record in visit.runs if visit else self._state.unplaced:
                if record.state == "running" and record.id not in open_runs:
                    try:
                        findings.note_end(record, read_snapshot(self._data.root / record.id))
                    except InputError:
                        record.state, record.fault = "repeat", "It was not saved."
                        record.has_reference = False
                    self._changed(visit)

    def poll(self, runs: Sequence[Run]) -> list[Visit | Problem]:
        """Follow the runs in progress, and return what is to be published. It never waits."""
        now = [(run.id, run.index, run.planned) for run in runs]
        if now != self._seen:
            for run in runs:
                if record := self._find(run)[1]:
                    findings.note_progress(record, run)
                    self._heads.keep(run)
        self._place_all()
        if not (runs or self._state.unplaced) and self._is_over():
            self._begin(self._following_plan(self.current))
        self._check_disk()
        news: list[Visit | Problem] = list(self._problems)
        self._problems.clear()
        if now != self._seen:
            self._seen = now
            self._refresh()
        if self._unpublished:
            self._unpublished = False
            mine = [run for run in runs if self.visit_of(run) is self.current]
            news.append(
                replace(self.message, run=mine[-1].name, index=mine[-1].index)
                if mine
                else self.message
            )
        return news

    # What the operator decides.

    def begin(self, plan: str | None) -> None:
        """Begin a new visit, with the plan of this name or with none."""
        if plan is not None:
            require(plan, self.plans, "plan")
        # It could be of either subject, and a wrong guess would mix two people's runs.
        if self._state.unplaced or any(run.state == "running" for run in self.current.runs):
            raise RunInProgress("a run is in progress; begin the new visit once it has ended")
        self._begin(self.plans.get(plan or ""))
        self._changed(self.current)

    def leave_out(self, id: str, left_out: bool) -> None:
        runs = {run.id: run for run in self.current.runs}
        require(id, runs, "run of this visit")
        runs[id].left_out = left_out
        self._changed(self.current)

    def decide(self, step: str, decision: Decision | None) -> None:
        """Accept a step as it is, skip it, or with None take that back."""
        steps = {each.name: each for each in self.current.steps}
        require(step, steps, "step")
        if decision == "accepted" and steps[step].state == "to do":
            raise InputError(f"{step} has no run to accept; skip it instead")
        steps[step].decision = decision
        self._changed(self.current)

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
        self._changed(visit)

    def remove_region(self, name: str) -> None:
        visit = self.current
        require(name, [region.name for region in visit.regions], "region of this visit")
        visit.regions = [region for region in visit.regions if region.name != name]
        self._changed(visit)

    def close(self) -> None:
        """Decide the last runs. One that takes too long stays undecided until the next start."""
        for _ in range(len(self._state.unplaced)):
            if self._heads.wait():
                self._place_all()
        self._heads.close()
        self.store.close()

    def _pick(self, study: str | None) -> StepRecord | None:
        visit = deepcopy(self.current)
        for run in deepcopy(self._state.unplaced):
            if is_another_sitting(visit, run.study, time.time()):
                visit = progress.new_visit("", _now(), self._following_plan(visit))
            progress.add_run(visit, run)
        known = bool(study) and study == visit.study
        done = visit.runs and visit.steps and not progress.is_unfinished(visit)
        # Once a plan is done, a run of no known study is most likely the next subject's.
        if is_another_sitting(visit, study, time.time()) or (done and not known):
            visit = progress.new_visit("", _now(), self._following_plan(visit))
        return progress.next_step(visit)

    def _place_all(self) -> None:
        while self._state.unplaced and self._place(self._state.unplaced[0]):
            del self._state.unplaced[0]
            self._changed(None)

    def _place(self, run: RunRecord) -> bool:
        """Decide a run's visit, or return False if that must wait."""
        if any(_same(run, other) for visit in self._recent for other in visit.runs):
            return True  # a crash came before the session's state was written
        visit, began = self.current, datetime.fromisoformat(run.started).timestamp()
        if is_another_sitting(visit, run.study, began):
            visit = self._begin(self._following_plan(visit), run.started)
        by_study = bool(run.study) and (run.study == visit.study or not visit.runs)
        if run.kind == BOLD and not run.has_reference and run.state == "running":
            return False
        if run.kind != BOLD or not run.has_reference:  # there is no head to compare
            if by_study:
                self._join(run, "study")
            return True
        if not visit.runs:
            self._join(run, "first")
            return True
        if (likeness := self._heads.compare(run, visit)) is None:
            return False
        if likeness == "same" or (by_study and likeness == "unknown"):
            self._join(run, "study" if by_study else "head")
            return True
        if by_study or progress.is_unfinished(visit):
            cause = "has the same study as the runs before, but " if by_study else ""
            message = (
                f"Run {run.id} {cause}does not seem to show the same head. A new visit has begun."
            )
            self._problems.append(Problem("visit", message))
        self._begin(self._following_plan(visit), run.started)
        self._join(run, "first")
        return True

    def _join(self, run: RunRecord, by: Literal["first", "study", "head"]) -> None:
        visit, run.joined_by = self.current, by
        only_one = {step.protocol for step in visit.steps} == {run.protocol}
        due = progress.next_step(visit)
        if run.picked_by_plan and not only_one and not (due and due.protocol == run.protocol):
            run.left_out = True
            message = (
                f"The plan gave run {run.id} the protocol {run.protocol}, which is not what this "
                "subject has next. If the scanner ran another task, its maps are wrong. The run is "
                "left out of the visit; take it back if the protocol is right."
            )
            self._problems.append(Problem("visit", message))
        if not visit.runs:
            visit.started = run.started
        progress.add_run(visit, run)
        self._changed(visit)

    def _find(self, run: Run) -> tuple[VisitRecord | None, RunRecord | None]:
        for visit in (*reversed(self._recent), None):
            for record in visit.runs if visit else self._state.unplaced:
                if _same(record, run):
                    return visit, record
        return None, None

    def _is_over(self) -> bool:
        """Whether the break has grown too long for the visit to go on."""
        return is_another_sitting(self.current, None, time.time())

    def _following_plan(self, visit: VisitRecord) -> VisitPlan | None:
        """A plan that the operator picked stays until a subject has had it."""
        used = any(run.has_reference for run in visit.runs)
        return self.plans.get((self.default_plan if used else visit.plan) or "")

    def _begin(self, plan: VisitPlan | None, started: str | None = None) -> VisitRecord:
        if self._recent and not (old := self.current).ended:
            if old.runs:
                old.ended = _now()
                self.store.save(old)
            else:
                self.store.discard(self._recent.pop().id)
        started = started or _now()
        visit = progress.new_visit(self.store.new_id(started), started, plan)
        self._recent, self._seen = [*self._recent[1 - _RECENT :], visit], None
        return visit

    def _changed(self, visit: VisitRecord | None) -> None:
        """Store a visit, or with None the runs that wait for theirs."""
        if visit:
            progress.update_states(visit)
            self.store.save(visit)
        else:
            self._state.save()
        self._refresh()

    def _refresh(self) -> None:
        message = progress.as_message(self.current, bool(self._state.unplaced))
        self._unpublished |= message != self.message
        self.message = message

    def _check_disk(self) -> None:
        self.store.retry()
        if (trouble := self.store.trouble) and not self._trouble:
            message = f"The visit's state cannot be written ({trouble}); that is tried again."
            self._problems.append(Problem("visit", message))
        self._trouble = trouble

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            log.exception("could not bring the visit up to date")
            self._problems.append(Problem("visit", f"The visit's state may be wrong ({error})."))


def _same(record: RunRecord, other: RunRecord | Run) -> bool:
    return (record.id, record.started) == (other.id, other.started)


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
