"""Which visit a run joins, and which step of the plan it is likely to be."""

import time
from copy import deepcopy
from datetime import datetime
from typing import Literal

from boldstream.service.session.state import SessionState
from boldstream.service.session.visit import progress
from boldstream.service.session.visit.membership import HeadComparer, is_another_sitting
from boldstream.service.session.visit.recent import RecentVisits, is_same, now
from boldstream.service.storage.visit_record import RunRecord, StepRecord
from boldstream.streaming.messages.series_kinds import BOLD


class Placer:
    """Moves the runs that wait in the session's state into their visits."""

    def __init__(self, recent: RecentVisits, state: SessionState, heads: HeadComparer) -> None:
        self._recent, self._state, self._heads = recent, state, heads

    def pick(self, study: str | None) -> StepRecord | None:
        """The plan's step for a run that begins now, before its head is known."""
        visit = deepcopy(self._recent.current)
        for run in deepcopy(self._state.unplaced):
            if is_another_sitting(visit, run.study, time.time()):
                visit = progress.new_visit("", now(), self._recent.following_plan(visit))
            progress.add_run(visit, run)
        known = bool(study) and study == visit.study
        done = visit.runs and visit.steps and not progress.is_unfinished(visit)
        # Once a plan is done, a run of no known study is most likely the next subject's.
        if is_another_sitting(visit, study, time.time()) or (done and not known):
            visit = progress.new_visit("", now(), self._recent.following_plan(visit))
        return progress.next_step(visit)

    def place_all(self) -> None:
        """Decide the waiting runs in their order, as far as that can be done without waiting."""
        while self._state.unplaced and self._place(self._state.unplaced[0]):
            del self._state.unplaced[0]
            self._recent.changed(None)

    def _place(self, run: RunRecord) -> bool:
        """Decide a run's visit, or return False if that must wait."""
        if any(is_same(run, other) for visit in self._recent.visits for other in visit.runs):
            return True  # a crash came before the session's state was written
        visit, began = self._recent.current, datetime.fromisoformat(run.started).timestamp()
        if is_another_sitting(visit, run.study, began):
            visit = self._recent.begin(self._recent.following_plan(visit), run)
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
            self._recent.alerts.warn("visit", message)
        self._recent.begin(self._recent.following_plan(visit), run)
        self._join(run, "first")
        return True

    def _join(self, run: RunRecord, by: Literal["first", "study", "head"]) -> None:
        visit, run.joined_by = self._recent.current, by
        only_one = {step.protocol for step in visit.steps} == {run.protocol}
        due = progress.next_step(visit)
        if run.picked_by_plan and not only_one and not (due and due.protocol == run.protocol):
            run.left_out = True
            message = (
                f"The plan gave run {run.id} the protocol {run.protocol}, which is not what this "
                "subject has next. If the scanner ran another task, its maps are wrong. The run is "
                "left out of the visit; take it back if the protocol is right."
            )
            self._recent.alerts.warn("visit", message)
        if not visit.runs:
            visit.started = run.started
        progress.add_run(visit, run)
        self._recent.t1s.run_joined(visit, run)
        self._recent.changed(visit)
