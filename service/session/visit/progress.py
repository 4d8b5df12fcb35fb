"""From a visit's record to what is done, what comes next and how long that will take."""

from collections import defaultdict
from collections.abc import Sequence

from boldstream.service.inputs.settings import listed
from boldstream.service.pipeline.verdict import MOSTLY
from boldstream.service.protocols.visit_plan import VisitPlan
from boldstream.service.storage.visit_record import (
    GLOBAL_EFFECT,
    Findings,
    RunRecord,
    StepRecord,
    VisitRecord,
)
from boldstream.streaming import Visit, VisitRun, VisitStep
from boldstream.streaming.messages.series_kinds import BOLD

_MOST_TRIES = 3  # runs after which the plan no longer picks a step by itself
_LEAST_SHARE = 0.2  # of usable volumes, so that a forecast stays finite
_SETTLED = 0.5  # minutes of scanning before the usable share is believed


def new_visit(id: str, started: str, plan: VisitPlan | None) -> VisitRecord:
    steps = [
        StepRecord(
            name=run.name or run.protocol,
            protocol=run.protocol,
            expect=listed(run.expect or []),
            goal_minutes=run.usable_minutes,
            minutes=run.minutes,
        )
        for run in (plan.runs if plan else ())
    ]
    return VisitRecord(id=id, started=started, plan=plan.name if plan else None, steps=steps)


def add_run(visit: VisitRecord, run: RunRecord) -> None:
    run.step = _step_for(visit, run.protocol) if run.kind == BOLD else None
    visit.study = visit.study or run.study
    visit.runs.append(run)
    update_states(visit)


def update_states(visit: VisitRecord) -> None:
    """Work out the state of each run and step from the facts that the runs hold."""
    steps = {step.name: step for step in visit.steps}
    groups: dict[tuple[str | None, str], list[RunRecord]] = defaultdict(list)
    for run in visit.runs:
        if run.kind != BOLD:
            run.state = "running" if run.state == "running" else "done"
            continue
        if run.step not in steps or steps[run.step].protocol != run.protocol:  # its design changed
            run.step = _step_for(visit, run.protocol)
        earlier = groups[run.step, "" if run.step else run.design]
        counted = [each for each in earlier if not each.left_out]
        again = earlier and (earlier[-1].state == "repeat" or earlier[-1].left_out)
        run.repeats, run.reason = earlier[-1].id if again else None, None
        if run.state != "running":
            run.reason = _shortfall(run, counted, steps.get(run.step or "", run))
            run.state = "repeat" if run.reason else "done"
        earlier.append(run)
    for step in visit.steps:
        runs = _counted(visit, step)
        states = {run.state for run in runs}
        step.state, step.reason = "to do", None
        if "done" in states:
            step.state = "done"
        elif "running" in states:
            step.state = "running"
        elif runs:
            step.state, step.reason = "repeat", runs[-1].reason
        elif step.decision == "accepted":  # what was accepted has been left out since
            step.decision = None


def _step_for(visit: VisitRecord, protocol: str | None) -> str | None:
    """The step that a new run of this protocol counts for."""
    steps = [step for step in visit.steps if step.protocol == protocol]
    due = [step for step in steps if _is_due(visit, step)] or list(filter(_is_open, steps))
    return due[0].name if due else steps[-1].name if steps else None


def next_step(visit: VisitRecord) -> StepRecord | None:
    return next((step for step in visit.steps if _is_due(visit, step)), None)


def is_unfinished(visit: VisitRecord) -> bool:
    """Whether a step of the plan is neither done, accepted nor skipped."""
    return any(map(_is_open, visit.steps))


def as_message(visit: VisitRecord, undecided: bool = False) -> Visit:
    """``undecided`` says that there is a run whose visit is not known yet."""
    left = [_minutes_left(visit, step) for step in visit.steps]
    steps = [
        VisitStep(
            *(step.name, step.protocol, step.state, step.reason, step.decision),
            _tenths(_usable(_counted(visit, step))),
            step.goal_minutes,
            None if minutes is None else round(minutes, 1),
        )
        for step, minutes in zip(visit.steps, left, strict=True)
    ]
    runs = [_as_run_message(visit, run) for run in visit.runs]
    busy = undecided or any(run.state == "running" for run in visit.runs)
    finished = bool(steps) and not busy and not is_unfinished(visit)
    return Visit(
        *(None, None, visit.id, visit.started, visit.ended, visit.plan, steps, runs),
        advice="Checking whose run this is." if undecided and steps else _advice(visit, busy),
        next_protocol=due.protocol if (due := next_step(visit)) else None,
        usable_minutes=_tenths(_usable([run for run in visit.runs if not run.left_out])),
        minutes_left=None if None in left or not left else round(sum(filter(None, left)), 1),
        can_come_out=finished,
    )


def poolable(visit: VisitRecord, run: RunRecord) -> list[RunRecord]:
    """The earlier runs that this one may be pooled with, oldest first."""
    if run.left_out or not run.may_be_pooled:
        return []
    return [
        other
        for other in _alike(visit.runs[: _place(visit, run)], run)
        if other.state != "running" and other.may_be_pooled and other.has_the_timing_of(run)
    ]


def _place(visit: VisitRecord, run: RunRecord) -> int:
    return [(each.id, each.started) for each in visit.runs].index((run.id, run.started))


def _alike(runs: Sequence[RunRecord], run: RunRecord) -> list[RunRecord]:
    return [
        other
        for other in runs
        if other.design == run.design and other.kind == BOLD and other.has_reference
        if not other.left_out
    ]


def _as_run_message(visit: VisitRecord, run: RunRecord) -> VisitRun:
    later = _alike(visit.runs[_place(visit, run) + 1 :], run)
    kept_apart = None
    if not run.may_be_pooled:
        kept_apart = "It is doubtful."
    elif not all(map(run.has_the_timing_of, later)):
        kept_apart = "The protocol's timing was edited after it."
    return VisitRun(
        id=run.id,
        protocol=run.protocol,
        step=run.step,
        state=run.state,
        reason=run.reason,
        left_out=run.left_out,
        usable_minutes=_tenths(run.usable_minutes),
        verdict=run.verdict.level if run.verdict else None,
        kept_apart=kept_apart,
        pool_anyway=run.vouched_for,
        started=run.started,
    )


def _shortfall(
    run: RunRecord, earlier: Sequence[RunRecord], goal: StepRecord | RunRecord
) -> str | None:
    """Why an ended run, with the ``earlier`` ones that count, does not give what is wanted."""
    if run.doubt and run.fault in (None, GLOBAL_EFFECT):
        return run.doubt
    if run.fault:
        return run.fault
    if not run.has_reference:
        return "It ended before it could be analysed."
    usable, found = _usable([*earlier, run]), run.found
    pooled = [each for each in earlier if each.id in run.after]
    # A few more volumes must not make up for a restless run.
    is_padded = run.cut_short and any(each.fault for each in pooled)
    sound = not is_padded and all(each.may_be_pooled for each in pooled)
    if run.pooled and len(pooled) == len(run.after) and sound:
        found = run.pooled
    else:
        pooled = []
    if unplaced := [name for name in goal.expect if name in run.unplaced]:
        return f"Never placed, so not tested: {', '.join(unplaced)}."
    if missing := [name for name in goal.expect if name not in (found or Findings()).regions]:
        return f"Not confirmed: {', '.join(missing)}."
    if goal.goal_minutes and usable < goal.goal_minutes - 1e-6:
        return f"Only {_tenths(usable):g} of {goal.goal_minutes:g} minutes are usable."
    if goal.expect or goal.goal_minutes:
        return None
    if found and found.empty:
        return f"Nothing is confirmed for {', '.join(found.empty)}."
    scanned, short = sum(each.minutes for each in (*pooled, run)), run.cut_short
    if run.planned_minutes:
        short = short and scanned < MOSTLY * run.planned_minutes
    elif isinstance(goal, StepRecord) and goal.minutes:
        short = scanned < MOSTLY * goal.minutes
    return "It ended early." if short else None


def _advice(visit: VisitRecord, busy: bool) -> str:
    if not visit.steps:
        last = visit.runs[-1] if visit.runs else None
        return f"{last.id}: {last.reason}" if last and last.reason and not last.left_out else ""
    for step in visit.steps:
        if step.state == "running" and not step.decision:
            return _while_running(visit, step)
    if busy:
        return "A run that the plan does not need is in progress."
    stuck = " ".join(
        f"{step.name} is not done after {_tries(visit, step)} runs: accept it or skip it."
        for step in visit.steps
        if _is_open(step) and not _is_due(visit, step)
    )
    if due := next_step(visit):
        told = f"Repeat {due.name}. {due.reason}" if due.reason else f"Next: {due.name}."
        return f"{told} {stuck}".strip()
    if stuck:
        return stuck
    waived = [f"{s.name} was {s.decision}" for s in visit.steps if s.state != "done"]
    summary = f"Nothing is left, but {', '.join(waived)}" if waived else "The plan is done"
    return f"{summary}. The subject can come out.{_on_reservations(visit)}"


def _on_reservations(visit: VisitRecord) -> str:
    """For a task that is done with a run that is not good."""
    return "".join(
        f" Run {run.id} is {run.verdict.level}: {run.verdict.reasons[0]}"
        for run in visit.runs
        if run.state == "done" and run.step and not run.left_out
        if run.verdict and run.verdict.reasons
    )


def _while_running(visit: VisitRecord, step: StepRecord) -> str:
    if _counted(visit, step)[-1].fault:
        return f"Scanning {step.name}, but this run is spoiled and will need a repeat."
    if not step.goal_minutes:
        return f"Scanning {step.name}."
    usable = _usable(_counted(visit, step))
    figures = f"Scanning {step.name}: {_tenths(usable):g} of {step.goal_minutes:g} usable minutes"
    if usable >= step.goal_minutes - 1e-6:
        return f"{figures}, which is enough{' time' * bool(step.expect)}."
    return f"{figures}, about {max(_to_goal(visit, step), 0.1):.1f} more to scan."


def _minutes_left(visit: VisitRecord, step: StepRecord) -> float | None:
    if not _is_open(step):
        return 0.0
    runs = _counted(visit, step)
    to_goal = _to_goal(visit, step)
    if step.goal_minutes and not step.expect and (to_goal or step.state == "running"):
        return to_goal
    length = (runs[-1].planned_minutes if runs else None) or step.minutes
    if step.state == "running":
        return max(length - runs[-1].minutes, to_goal) if length else to_goal or None
    return max(length or 0.0, to_goal) or None


def _to_goal(visit: VisitRecord, step: StepRecord) -> float:
    """The minutes of scanning that the goal needs, if the subject goes on as so far."""
    runs = _counted(visit, step)
    if (scanned := sum(run.minutes for run in runs)) < _SETTLED:
        share = 1.0
    else:
        share = max(_usable(runs) / scanned, _LEAST_SHARE)
    return max((step.goal_minutes or 0.0) - _usable(runs), 0.0) / share


def _counted(visit: VisitRecord, step: StepRecord) -> list[RunRecord]:
    return [run for run in visit.runs if run.step == step.name and not run.left_out]


def _tries(visit: VisitRecord, step: StepRecord) -> int:
    return sum(run.has_reference for run in _counted(visit, step))


def _is_open(step: StepRecord) -> bool:
    return step.state != "done" and not step.decision


def _is_due(visit: VisitRecord, step: StepRecord) -> bool:
    return _is_open(step) and step.state != "running" and _tries(visit, step) < _MOST_TRIES


def _usable(runs: Sequence[RunRecord]) -> float:
    return sum(run.usable_minutes for run in runs)


def _tenths(minutes: float) -> float:
    """Rounded down, so that a goal never seems to be met before it is."""
    return int(10 * minutes + 1e-5) / 10
