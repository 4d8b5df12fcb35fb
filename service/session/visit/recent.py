"""The latest visits: beginning one, storing each change, and the message that follows from it."""

import time
from collections.abc import Sequence
from datetime import UTC, datetime

from boldstream.service.pipeline.run import Run
from boldstream.service.protocols.visit_plan import VisitPlan
from boldstream.service.session.alerting import ServiceAlerts
from boldstream.service.session.state import SessionState
from boldstream.service.session.visit import progress
from boldstream.service.session.visit.membership import is_another_sitting
from boldstream.service.session.visit.structurals import Structurals
from boldstream.service.storage.visit_record import RunRecord, VisitRecord
from boldstream.service.storage.visit_store import VisitStore

_RECENT = 4  # visits in memory, since a run of an earlier one can still go on


class RecentVisits:
    """``visits`` is oldest first. If ``unpublished``, ``message`` must go out."""

    def __init__(
        self,
        store: VisitStore,
        state: SessionState,
        plans: Sequence[VisitPlan],
        alerts: ServiceAlerts,
    ) -> None:
        self._store, self._state, self.t1s = store, state, Structurals(store)
        self.plans = {plan.name: plan for plan in plans}
        self.default_plan = next(iter(self.plans), None)
        self.visits, fault = store.recent(_RECENT)
        self.alerts = alerts
        if fault:
            message = (
                "The last visit's record cannot be read, so its plan starts afresh. The runs are "
                f"still in their folders; skip the steps that are done. {fault}"
            )
            alerts.warn("visit", message)
        if not self.visits or self.current.ended:
            self._open(plans[0] if plans else None, None)
        self.message = progress.as_message(self.current, bool(state.unplaced))
        self.unpublished = False
        if self.t1s.drop_unstored(self.current):
            message = "The T1 had not been stored when the service stopped. Send it again."
            alerts.warn("anatomy", message)
            self.changed(self.current)

    @property
    def current(self) -> VisitRecord:
        return self.visits[-1]

    def find(self, run: Run) -> tuple[VisitRecord | None, RunRecord | None]:
        """A run's visit and its record. One that waits for its visit has only the record."""
        for visit in (*reversed(self.visits), None):
            for record in visit.runs if visit else self._state.unplaced:
                if is_same(record, run):
                    return visit, record
        return None, None

    def following_plan(self, visit: VisitRecord) -> VisitPlan | None:
        """A plan that the operator picked stays until a subject has had it."""
        used = any(run.has_reference for run in visit.runs)
        return self.plans.get((self.default_plan if used else visit.plan) or "")

    def begin(self, plan: VisitPlan | None, first: RunRecord | None = None) -> VisitRecord:
        """End the current visit, and begin the next, perhaps because of its ``first`` run."""
        old = self.current
        visit = self._open(plan, first)
        self.t1s.visit_ended(old, visit, first)
        if old.runs:
            old.ended = now()
            self._store.save(old)
        else:
            self.visits = [each for each in self.visits if each is not old]
            self._store.discard(old.id)
        # An empty visit must survive a restart too, if it holds a T1 or the operator's choice.
        if visit.new_t1 or visit.plan != self.default_plan:
            self._store.save(visit)
        self.refresh()
        return visit

    @property
    def previous(self) -> VisitRecord | None:
        """The visit before the current one, if it could still go on. Any thread may ask."""
        *earlier, current = self.visits
        if not (earlier and current.is_by_operator):
            return None
        if is_another_sitting(earlier[-1], current.study, time.time()):
            return None
        return earlier[-1]

    def go_back(self) -> None:
        """Drop the current visit for the `previous`. Its runs wait to be placed again."""
        *self.visits, mistaken = self.visits
        self.current.ended = None
        self.t1s.hand_back(mistaken, self.current)
        self._state.unplaced.extend(mistaken.runs)
        self.changed(None)
        self.changed(self.current)
        self._store.discard(mistaken.id)

    def changed(self, visit: VisitRecord | None) -> None:
        """Store a visit, or with None the runs that wait for theirs."""
        if visit:
            progress.update_states(visit)
            self._store.save(visit)
        else:
            self._state.save()
        self.refresh()

    def refresh(self) -> None:
        message = progress.as_message(self.current, bool(self._state.unplaced))
        self.unpublished |= message != self.message
        self.message = message

    def _open(self, plan: VisitPlan | None, first: RunRecord | None) -> VisitRecord:
        started = first.started if first else now()
        visit = progress.new_visit(self._store.new_id(started), started, plan)
        self.visits = [*self.visits[1 - _RECENT :], visit]
        return visit


def is_same(record: RunRecord, other: RunRecord | Run) -> bool:
    return (record.id, record.started) == (other.id, other.started)


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
