"""What can be known of a protocol before there is a scan."""

import math
from dataclasses import dataclass

import numpy as np

from boldstream.algorithms.core.arrays import F64
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.batch import contrast_rows, drift_columns, task_columns
from boldstream.service.inputs.events import check_onsets
from boldstream.service.protocols.setup import Setup
from boldstream.streaming.messages import limits

_AFTER = 12.0  # seconds that a run is taken to last past its events
_FILTERED, _CONFUSED = 0.5, 10.0


@dataclass(frozen=True)
class DesignCheck:
    """What a design is expected to give, before any volume is scanned.

    ``responses`` has a row for each volume and a column for each of ``conditions``.
    """

    tr: float
    conditions: list[str]
    responses: F64
    doubts: list[str]


def check_design(setup: Setup, tr: float) -> DesignCheck:
    """Raises InputError for a design that can give no map."""
    events, protocol = setup.events or [], setup.protocol
    end = max(event.onset + event.duration for event in events)
    volumes = protocol.volumes or min(math.ceil((end + _AFTER) / tr), limits.MAX_VOLUMES)
    check_onsets(events, volumes * tr, "the events")
    starts = np.arange(max(volumes, 1), dtype=np.float64) * tr
    conditions, task = task_columns(events, starts + tr / 2, protocol.design.hrf)
    doubts = []
    if late := sum(event.onset >= volumes * tr for event in events):
        doubts.append(f"{late} event(s) begin after the run's end at {volumes * tr:g} s")
    drift = drift_columns(starts, protocol.design.high_pass_s or None)
    kept = task - drift @ np.linalg.lstsq(drift, task)[0]
    centred = task - task.mean(axis=0)
    for contrast in setup.contrasts():
        rows = contrast_rows(contrast, conditions)
        if rows is None or not np.allclose(
            rows @ np.linalg.pinv(kept, 1e-6) @ kept, rows, atol=1e-4
        ):
            raise InputError(
                f"contrast {contrast.name!r} cannot be estimated: its conditions do not all occur "
                "in the run, always coincide, or leave no baseline"
            )
        variance, unfiltered = (
            np.trace(rows @ np.linalg.pinv(x.T @ x) @ rows.T) for x in (kept, centred)
        )
        alone = np.sum((rows**2).sum(axis=0) / np.maximum((kept**2).sum(axis=0), 1e-12))
        if unfiltered < _FILTERED * variance:
            doubts.append(
                f"contrast {contrast.name!r} loses {1 - unfiltered / variance:.0%} of its power to "
                "the drift model; raise high_pass_s, or shorten the blocks"
            )
        elif variance > _CONFUSED * alone:
            doubts.append(
                f"contrast {contrast.name!r} is weak, as its conditions nearly coincide or fill "
                "the whole run; leave the baseline out of the events"
            )
    return DesignCheck(tr, conditions, task, doubts)
