"""The visit's report: each task's result, what was repeated, and the quality of each run."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from boldstream.service.pipeline.verdict import (
    RESTLESS,
    doubts,
    is_restless,
    judge,
    reservations,
    short_of_goal,
)
from boldstream.service.results.report import page, words
from boldstream.service.results.visit import CountedRun, counted_runs, is_unsaved, results_of
from boldstream.service.storage.layout import REPORT
from boldstream.service.storage.visit_record import RunRecord, StepRecord, VisitRecord, read_visit
from boldstream.streaming.files.atomic import write_whole
from boldstream.streaming.messages.series_kinds import BOLD


@dataclass
class _Task:
    """A step of the plan, or else the runs of one design. ``runs`` has none that is left out."""

    name: str
    step: StepRecord | None = None
    runs: list[RunRecord] = field(default_factory=list)

    @property
    def outcome(self) -> str:
        states = {run.state for run in self.runs}
        if "done" in states:
            return "done"
        if self.step and self.step.decision:
            return self.step.decision
        return "in progress" if "running" in states else "not done"


def keep_report(folder: Path) -> None:
    """Bring report.html in a visit's folder up to date. This reads all the visit's runs."""
    visit = None
    while visit != (latest := read_visit(folder)):  # it can change while the page is made
        visit = latest
        write_whole(folder / REPORT, render_visit(folder, visit).encode())


def render_visit(folder: Path, visit: VisitRecord) -> str:
    """The page. ``folder`` is the visit's, which need not have been written yet."""
    counted = {each.record.id: each for each in counted_runs(folder, visit, lambda _: None)}
    unsaved = {r.id for r in visit.runs if r.id not in counted and is_unsaved(folder, r)}
    tasks = _tasks(visit, counted)
    task_of = {run.id: task.name for task in tasks for run in task.runs}
    results = [
        _result(each, visit, task_of)
        for each in results_of(list(counted.values()), lambda _: None)
        if each.run.brain
    ]
    shown = {id for result in results for id in result["ids"]}
    # A run that was repeated with success no longer speaks for its task.
    done = {task.name for task in tasks if task.outcome == "done"}
    standing = [
        result
        for result in results
        if result["record"].state != "repeat" or task_of.get(result["run"].id) not in done
    ]
    faults = [line for result in standing for line in _doubts(result, counted)]
    faults += [
        f"The results of run {run.id} cannot be read, so they are not in this report."
        for task in tasks
        for run in task.runs
        if run.has_reference and run.id not in {*shown, *counted, *unsaved}
    ]
    mapped = [result for result in results if result["contrasts"]]
    methods = [result["methods"] for result in mapped]
    return page.fill(
        "visit.html",
        visit=visit,
        verdict=_verdict(visit, tasks, faults, sorted(unsaved)),
        tasks=[
            (task, [r for r in results if {run.id for run in task.runs} & {*r["ids"]}])
            for task in tasks
        ],
        mapped=mapped,
        repeats=_repeats(visit, results),
        runs=[_run(run, counted.get(run.id), task_of, run.id in unsaved) for run in visit.runs],
        shared_methods=[s for s in (methods or [[]])[0] if all(s in other for other in methods)],
    )


def _tasks(visit: VisitRecord, counted: dict[str, CountedRun]) -> list[_Task]:
    tasks: dict[tuple[str | None, str], _Task] = {
        (step.name, ""): _Task(step.name, step) for step in visit.steps
    }
    for run in visit.runs:
        if run.kind == BOLD and not run.left_out:
            name = run.protocol or (run.id in counted and counted[run.id].run.series_name) or run.id
            if any(task.name == name for task in tasks.values()):
                name = run.id
            key = run.step, "" if run.step else run.design
            tasks.setdefault(key, _Task(name)).runs.append(run)
    return list(tasks.values())


def _result(found: CountedRun, visit: VisitRecord, task_of: dict[str, str]) -> dict[str, Any]:
    """One run's maps, which may be pooled with those of earlier runs."""
    run, summary = found.run, found.summary
    ids = [*run.after, run.id]
    contrasts = summary.contrasts | {name: summary.pooled[name] for name in run.pooled}
    maps = run.maps | run.pooled
    return {
        "title": ", ".join(dict.fromkeys(task_of[id] for id in ids if id in task_of)),
        "ids": ids,
        "run": run,
        "record": found.record,
        "replaced_by": _repeat_of(found.record, visit) if found.record.state == "repeat" else None,
        "contrasts": [
            page.contrast_view(run, summary, name, each, maps[name], provisional=False)
            | {"ids": ids if name in run.pooled else [run.id]}
            for name, each in contrasts.items()
        ],
        "verdict": judge(run),
        "notes": list(filter(None, [page.timing(run), *words.changes(run)])),
        "strip": page.strip(run),
        "methods": words.methods(run, summary),
    }


def _doubts(result: dict[str, Any], counted: dict[str, CountedRun]) -> list[str]:
    """A result's verdict, and the faults that the earlier runs in its pooled maps bring along."""
    last = result["run"]
    earlier = [counted[id].run for id in last.after if id in counted]
    reasons = judge(last).reasons
    if not all(map(is_restless, earlier)):
        reasons = [reason for reason in reasons if reason != RESTLESS]
    if result["record"].goal_minutes and result["record"].state == "done":
        reasons = [reason for reason in reasons if reason != short_of_goal(last)]
    lines = [f"Run {last.id}: {line}" for line in reasons]
    for run in earlier:
        lines += [f"Run {run.id}: {line}" for line in (*doubts(run), *reservations(run))]
    return lines + [
        f"Run {id} is in a pooled map, but its folder cannot be read, so its faults are not known."
        for id in result["ids"]
        if id not in counted
    ]


def _verdict(
    visit: VisitRecord, tasks: Sequence[_Task], faults: list[str], unsaved: list[str]
) -> tuple[str, str, list[str]]:
    """A tone (good, unsure or bad), a headline and its reasons."""
    lines = [f"Run {id} is not saved yet, so its maps are not in this report." for id in unsaved]
    for task in tasks:
        reason = task.runs[-1].reason if task.runs else "It has no run that counts."
        if task.outcome in ("accepted", "skipped"):
            lines.append(f"“{task.name}” was {task.outcome} by the operator. {reason or ''}")
        elif task.outcome != "done":
            lines.append(f"“{task.name}” is {task.outcome}. {reason or ''}")
    lines += [fault for fault in faults if not any(fault.partition(": ")[2] in n for n in lines)]
    done, accepted = map([task.outcome for task in tasks].count, ("done", "accepted"))
    if unsaved:
        return "unsure", "The visit is still in progress.", lines
    if not any(task.runs for task in tasks):
        return "unsure", "There are no results." if visit.runs else "Nothing is scanned yet.", lines
    if not (done or accepted):
        return "bad", "No task is done.", lines
    if done < len(tasks):
        besides = f", and {accepted} accepted" if accepted else ""
        return "unsure", f"Tasks done: {done} of {len(tasks)}{besides}.", lines
    headline = "Every task is done" if len(tasks) > 1 else "The task is done"
    if lines:
        return "unsure", f"{headline}, with reservations.", lines
    return "good", f"{headline}.", []


def _repeat_of(run: RunRecord, visit: VisitRecord) -> str | None:
    return next((other.id for other in visit.runs if other.repeats == run.id), None)


def _repeats(visit: VisitRecord, results: Sequence[dict[str, Any]]) -> list[tuple[str, str, str]]:
    """Each run that fell short or was left out, why, and what came of it."""
    pooled = {id for result in results if result["run"].pooled for id in result["ids"]}
    rows = []
    for run in visit.runs:
        if run.state == "repeat" or run.left_out:
            again = _repeat_of(run, visit)
            sequel = [f"It was repeated as {again}." if again else "It was not repeated."]
            if run.left_out:
                sequel.append("It is left out, and no map in this report holds it.")
            elif run.id in pooled:
                sequel.append("Its fitted volumes are part of the pooled map.")
            elif again and not run.may_be_pooled:
                sequel.append("It is doubtful, so it is not pooled.")
            rows.append((run.id, run.reason or "It was left out.", " ".join(sequel)))
    return rows


def _run(
    record: RunRecord, found: CountedRun | None, task_of: dict[str, str], unsaved: bool
) -> dict[str, Any]:
    outcome = {"running": "in progress", "done": "done", "repeat": "fell short"}[record.state]
    if record.left_out or record.kind != BOLD:
        outcome = "left out" if record.left_out else f"{record.kind}, not analysed"
    elif unsaved and record.state != "running":
        outcome = "being saved"
    run = found.run if found and found.run.brain else None
    return {
        "record": record,
        "task": task_of.get(record.id) or record.step or record.protocol,
        "outcome": outcome,
        "level": judge(found.run).level if found else record.verdict and record.verdict.level,
        "shift": found and found.run.response.shift,
        "figures": words.figures(run) if run else {},
        "plot": run and page.displacement_plot(run, f"FD (mm) in {run.id}"),
    }
