"""The design matrix of a whole run at once, for work that is not recursive."""

from collections.abc import Iterable, Sequence

import numpy as np

from boldstream.algorithms.core.arrays import F64
from boldstream.algorithms.glm.contrasts import ALL, Contrast
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.glm.hrf import LENGTH, Basis, HrfName, respond


def drift_columns(times: F64, cutoff: float | None) -> F64:
    """The hat functions of `Drift`, which hold the constant, at rising ``times`` (s)."""
    if not (cutoff and len(times)):
        return np.ones((len(times), 1))
    knots = (times - times[0]) / (cutoff / 2)
    hats: F64 = np.maximum(1 - np.abs(knots[:, None] - np.arange(np.ceil(knots[-1]) + 1)), 0)
    return hats


def task_columns(
    events: Iterable[Event], times: F64, hrf: HrfName, basis: Basis = "canonical"
) -> tuple[list[str], F64]:
    """The conditions that have begun by the last of the rising ``times``, and their responses."""
    columns: dict[str, F64] = {}
    for event in events:
        start, stop = np.searchsorted(times, [event.onset, event.onset + event.duration + LENGTH])
        if start < stop and event.amplitude:
            if event.trial_type not in columns:
                columns[event.trial_type] = np.zeros(len(times))
            response = respond(
                times[start:stop] - event.onset, np.array(event.duration), hrf, basis
            )
            columns[event.trial_type][start:stop] += event.amplitude * response
    return list(columns), np.array(list(columns.values())).reshape(len(columns), len(times)).T


def contrast_rows(contrast: Contrast, conditions: Sequence[str]) -> F64 | None:
    """A contrast's weights on the columns of ``conditions``; None if it needs another."""
    rows = np.zeros((len(contrast.rows), len(conditions)))
    for row, weights in zip(rows, contrast.rows, strict=True):
        for term, weight in weights.items():
            if not conditions or term not in (ALL, *conditions):
                return None
            row += weight * (
                1 / len(row) if term == ALL else np.array([c == term for c in conditions])
            )
    return rows
