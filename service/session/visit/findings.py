"""What a visit notes of a run: the facts by which it is later judged."""

import hashlib
import re
from collections.abc import Iterable, Mapping

from boldstream.algorithms.glm.cycles import Repeated
from boldstream.service.inputs.settings import listed
from boldstream.service.pipeline import verdict
from boldstream.service.pipeline.run import Run
from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.service.protocols.setup import Setup
from boldstream.service.storage.summary import RunVerdict
from boldstream.service.storage.visit_record import GLOBAL_EFFECT, Findings, RunRecord
from boldstream.streaming import Alert, Event, Map


def first_record(run: Run, picked_by_plan: bool) -> RunRecord:
    record = RunRecord(
        id=run.id,
        started=run.started,
        kind=run.snapshot().kind,
        study=run.study,
        picked_by_plan=picked_by_plan,
    )
    note_progress(record, run)
    note_design(record, run)
    return record


def note_design(record: RunRecord, run: Run) -> None:
    record.picked_by_plan &= not run.alerts.has("redesigned")
    # One protocol can serve several tasks, whose events are then announced.
    note_setup(record, run.setup if run.setup.name else run.current_setup(), run.series_name)


def note_setup(record: RunRecord, setup: Setup, series: str | None = None) -> None:
    """Runs are alike if they have the same protocol, conditions and contrasts."""
    protocol = setup.protocol
    record.protocol = setup.name
    record.expect = listed(protocol.detection.expect)
    record.goal_minutes = protocol.quality.goal_minutes
    contrasts = sorted((n, "".join(e.split())) for n, e in protocol.contrasts.items())
    # Different tasks often share their conditions' names, so without a protocol more must agree.
    task = setup.name or (re.sub(r"\d+", "", series or ""), _as_given(setup.events))
    record.design = _digest((task, setup.conditions, contrasts))
    is_timed = setup.name and setup.events and setup.has_own_events
    record.timing = _digest(setup.events) if is_timed else None


def note_progress(record: RunRecord, run: Run) -> None:
    """Note what changes with each volume."""
    record.state, record.has_reference = "running", run.brain is not None
    record.minutes = (run.index + 1) * run.tr / 60
    record.usable_minutes = run.latest.usable_minutes if run.latest and run.is_bold else 0.0
    record.planned_minutes = run.planned * run.tr / 60 if run.planned else None
    record.fault = _fault(run.alerts)
    record.verdict = record.doubt = None


def note_end(record: RunRecord, run: Snapshot) -> None:
    """Note what an ended run has found, alone and pooled, and what went wrong in it."""
    record.state, record.has_reference = "repeat", run.brain is not None  # until it is judged
    record.minutes = (run.index + 1) * run.tr / 60
    record.usable_minutes = run.rows[-1].quality.usable_minutes if run.rows and run.brain else 0.0
    record.revision = run.revision
    record.cut_short = verdict.is_cut_short(run)
    record.verdict = verdict.judge(run)
    record.doubt = " ".join(verdict.doubts(run)) or None
    record.unplaced = verdict.unplaced_regions(run)
    record.fault = _fault(run.alerts)
    if record.verdict.level == "failed" and run.brain:
        record.fault = record.fault or record.verdict.reasons[0]
    if run.maps:
        record.found = _findings(run, run.maps)
    elif run.events or run.protocol.contrasts:  # a task was meant, but no map came of it
        record.found = Findings([], list(run.protocol.contrasts) or ["task"])
    record.pooled = _findings(run, run.maps | run.pooled) if run.pooled else None
    record.after = list(run.after)


def note_loss(record: RunRecord, reason: str) -> None:
    record.state = "repeat"
    record.fault = reason
    record.has_reference = False
    record.usable_minutes = 0.0
    record.verdict = RunVerdict("failed", [reason])


def _fault(alerts: Iterable[Alert]) -> str | None:
    for alert in alerts:
        if alert.action == "repeat":
            return alert.message
        if alert.rule == "global_effect":
            return GLOBAL_EFFECT
    return None


def _findings(run: Snapshot, maps: Mapping[str, Map]) -> Findings:
    regions = [
        name for name, voxels in run.regions.items() if verdict.confirms(maps.values(), voxels)
    ]
    return Findings(regions, [name for name, found in maps.items() if not found.confirmed])


def _as_given(events: list[Event] | None) -> list[Event] | None:
    """An extension does not make a run another task."""
    return events and [event for event in events if not isinstance(event, Repeated)]


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:12]
