"""What can be known of a design without any image."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from boldstream.algorithms.core.arrays import F64
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.batch import contrast_rows, drift_columns, task_columns
from boldstream.algorithms.glm.contrasts import ALL, DEFAULT, Contrast
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.glm.trains import end_of, trains
from boldstream.service.inputs.events import check_onsets
from boldstream.service.inputs.settings import listed
from boldstream.service.protocols.map_names import misnomer
from boldstream.service.protocols.schema import Blocks, Design
from boldstream.service.protocols.setup import Setup
from boldstream.streaming.messages import limits

_AFTER = 12.0  # seconds that a run is taken to last past its events
_FEW = 0.2  # of the events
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
    events = setup.events or []
    volumes = setup.protocol.volumes or volumes_for(events, tr)
    check_onsets(events, volumes * tr, "the events")
    model = DesignModel(events, volumes, tr, setup.protocol.design)
    doubts = [past_the_end(events, volumes, tr), *overlaps(setup.protocol.design)]
    if not setup.protocol.design.blocks:
        doubts.append(_listed_twice(events))
    for contrast in setup.contrasts():
        if fault := model.why_inestimable(contrast):
            raise InputError(fault)
        doubts.append(model.why_weak(contrast) or _no_rest(contrast, events, volumes * tr))
        if not contrast.is_f and ALL not in contrast.rows[0]:
            doubts.append(misnomer(contrast.name, contrast.rows[0], model.conditions))
    return DesignCheck(tr, model.conditions, model.responses, list(filter(None, doubts)))


def overlaps(design: Design) -> Iterator[str]:
    """Doubts about blocks that lie on others of their own condition."""
    for name, blocks in design.blocks.items():
        if fault := stacked(name, blocks):
            yield fault
        elif blocks.every and blocks.every < blocks.duration:
            yield (
                f"the blocks of {name!r} overlap: they repeat from one start to the next, so "
                "that time must include the rest between them"
            )


def stacked(name: str, blocks: Blocks) -> str | None:
    """The fault of listed starts that run into one another, as they do if each is repeated too."""
    onsets = listed(blocks.onsets)
    count = blocks.count or 1
    starts = sorted(onset + n * (blocks.every or 0) for onset in onsets for n in range(count))
    gaps = (later - earlier for earlier, later in pairwise(starts))
    if len(onsets) < 2 or not any(gap < blocks.duration or gap == 0 for gap in gaps):
        return None
    if count == 1:
        return f"the blocks of {name!r} overlap; check when they start and how long they last"
    return (
        f"each of the {len(onsets)} starts of {name!r} is repeated {count} times, so "
        f"{len(starts)} blocks lie on top of one another; give one start, or no repeats"
    )


def _listed_twice(events: Sequence[Event]) -> str | None:
    """A doubt, if many events begin before the last of their condition is half over."""
    stacked = [
        later
        for train in trains(events)
        for earlier, later in pairwise(train)
        if later.onset - earlier.onset <= earlier.duration / 2
    ]
    if len(stacked) <= _FEW * len(events):
        return None
    return (
        f"{len(stacked)} events lie on top of another of their condition, such as that at "
        f"{stacked[0].onset:g} s; check that the file does not list them twice"
    )


def _no_rest(contrast: Contrast, events: Sequence[Event], seconds: float) -> str | None:
    """For a short design, whose only baseline would be the few seconds after it."""
    task = [replace(event, trial_type=ALL) for event in events]
    busy = sum(end_of(train) - train[0].onset for train in trains(task))
    is_blocked = sum(event.duration for event in events if event.amplitude) >= busy
    if contrast.rows != DEFAULT.rows or not is_blocked or busy < (1 - _FEW) * seconds:
        return None
    return "the conditions leave almost no rest to compare with; leave the rest out of the events"


def volumes_for(events: Sequence[Event], tr: float) -> int:
    """How long a run with these events is likely to be."""
    return min(math.ceil((end_of(events) + _AFTER) / tr), limits.MAX_VOLUMES)


def past_the_end(events: Sequence[Event], volumes: int, tr: float, share: float = 0) -> str | None:
    """A doubt, if more than this ``share`` of the events begins after the run."""
    late = sum(event.onset >= volumes * tr for event in events)
    if late <= share * len(events):
        return None
    return (
        f"{late} event(s) begin after the run's end at {volumes * tr:g} s; check that the TR is "
        f"{tr:g} s, and that the events are this run's"
    )


class DesignModel:
    """The task's regressors for a run of so many ``volumes``, and what the drift leaves of them."""

    def __init__(self, events: Sequence[Event], volumes: int, tr: float, design: Design) -> None:
        starts = np.arange(max(volumes, 1), dtype=np.float64) * tr
        self.conditions, self.responses = task_columns(events, starts + tr / 2, design.hrf)
        drift = drift_columns(starts, design.high_pass_s or None)
        self._kept = self.responses - drift @ np.linalg.lstsq(drift, self.responses)[0]

    def why_inestimable(self, contrast: Contrast) -> str | None:
        rows = contrast_rows(contrast, self.conditions)
        kept = self._kept
        if rows is not None and np.allclose(
            rows @ np.linalg.pinv(kept, 1e-6) @ kept, rows, 0, 1e-4
        ):
            return None
        return (
            f"contrast {contrast.name!r} cannot be estimated: its conditions do not all occur "
            "in the run, always coincide, or leave no baseline"
        )

    def why_weak(self, contrast: Contrast) -> str | None:
        """For a contrast that can be estimated."""
        rows = contrast_rows(contrast, self.conditions)
        assert rows is not None
        kept = self._kept
        centred = self.responses - self.responses.mean(axis=0)
        variance = np.trace(rows @ np.linalg.pinv(kept.T @ kept) @ rows.T)
        unfiltered = np.trace(rows @ np.linalg.pinv(centred.T @ centred) @ rows.T)
        alone = np.sum((rows**2).sum(axis=0) / np.maximum((kept**2).sum(axis=0), 1e-12))
        if unfiltered < _FILTERED * variance:
            return (
                f"contrast {contrast.name!r} loses {1 - unfiltered / variance:.0%} of its power to "
                "the drift model; shorten the blocks, or raise high_pass_s"
            )
        if variance > _CONFUSED * alone:
            return (
                f"contrast {contrast.name!r} is weak, as its conditions nearly coincide or fill "
                "the whole run; leave the baseline out of the events"
            )
        return None
