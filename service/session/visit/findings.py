"""What a visit notes of a run: the facts by which it is later judged."""

import hashlib
import re
from collections.abc import Iterable, Mapping

import numpy as np

from boldstream.service.inputs.settings import listed
from boldstream.service.pipeline.run import Run
from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.service.storage.visit_record import Findings, RunRecord
from boldstream.streaming import Alert, Map

_FEWEST_CONFIRMED = 5  # voxels; fewer may be the rim of a neighbouring region
MOSTLY = 0.9  # of its planned length makes a run complete
GLOBAL_EFFECT = "The whole brain changed with the task."
_SHORTEST = 1.0  # minutes, where no length is planned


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
    """Runs are alike if they have the same protocol, conditions and contrasts."""
    protocol = run.setup.protocol
    record.protocol = run.setup.name
    record.picked_by_plan &= not run.alerts.has("redesigned")
    record.expect = listed(protocol.detection.expect)
    record.goal_minutes = protocol.quality.goal_minutes
    # One protocol can serve several tasks, whose events are then announced.
    setup = run.setup if run.setup.name else run.current_setup()
    contrasts = sorted((n, "".join(e.split())) for n, e in setup.protocol.contrasts.items())
    # Different tasks often share their conditions' names, so without a protocol more must agree.
    task = setup.name or (re.sub(r"\d+", "", run.series_name or ""), setup.events)
    digest = hashlib.sha256(repr((task, setup.conditions, contrasts)).encode())
    record.design = digest.hexdigest()[:12]


def note_progress(record: RunRecord, run: Run) -> None:
    """Note what changes with each volume."""
    record.state, record.has_reference = "running", run.brain is not None
    record.minutes = (run.index + 1) * run.tr / 60
    record.usable_minutes = run.latest.usable_minutes if run.latest and run.is_bold else 0.0
    record.planned_minutes = run.planned * run.tr / 60 if run.planned else None
    record.fault = _fault(run.alerts)


def note_end(record: RunRecord, run: Snapshot) -> None:
    """Note what an ended run has found, alone and pooled, and what went wrong in it."""
    record.state, record.has_reference = "repeat", run.brain is not None  # until it is judged
    record.minutes = (run.index + 1) * run.tr / 60
    record.usable_minutes = run.rows[-1].quality.usable_minutes if run.rows and run.brain else 0.0
    enough = MOSTLY * run.planned * run.tr / 60 if run.planned else _SHORTEST
    advised = any(alert.action == "stop" for alert in run.alerts)
    record.cut_short = record.minutes < enough and not advised
    record.fault = _fault(run.alerts)
    if run.maps:
        record.found = _findings(run, run.maps)
    elif run.events or run.protocol.contrasts:  # a task was meant, but no map came of it
        record.found = Findings([], list(run.protocol.contrasts) or ["task"])
    record.pooled = _findings(run, run.maps | run.pooled) if run.pooled else None
    record.after = list(run.after)


def _fault(alerts: Iterable[Alert]) -> str | None:
    for alert in alerts:
        if alert.action == "repeat":
            return alert.message
        if alert.rule == "global_effect":
            return GLOBAL_EFFECT
    return None


def _findings(run: Snapshot, maps: Mapping[str, Map]) -> Findings:
    confirmed = [m.confirmed_mask.T[run.brain.mask.T] for m in maps.values()] if run.brain else []
    regions = [
        name
        for name, voxels in run.regions.items()
        if len(voxels)
        and any(
            np.count_nonzero(each[voxels]) >= min(_FEWEST_CONFIRMED, len(voxels) / 2)
            for each in confirmed
        )
    ]
    return Findings(regions, [name for name, found in maps.items() if not found.confirmed])
