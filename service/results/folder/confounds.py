"""The table of confounds, with fMRIPrep's names and meanings, so that nilearn can read it."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from boldstream.algorithms.core.arrays import F64
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.preprocessing.preprocessor import UNREADABLE
from boldstream.service.pipeline.confounds import MOTION, ConfoundTable
from boldstream.service.pipeline.snapshot import FinalState
from boldstream.service.results.folder.tables import Cell, Exact, write_table
from boldstream.service.storage.aligned_series import AlignedSeries
from boldstream.streaming import Quality
from boldstream.streaming.files.text import unreadable

_PLAIN = (
    *("framewise_displacement", "dvars", "global_signal", "filtered_displacement"),
    *("drift_mm", "tsnr", "ghost_ratio", "task_motion"),
)
_MOST_SETTLING = 32  # columns of one volume each; a blank run never settles
_BLOCK = 1024  # voxels
_MOST_VALUES = 2**24  # beyond this, blocks from all over the brain stand for the rest
_IQR_PER_SD = 1.349


def write_confounds(path: Path, final: FinalState, fill: bool = False) -> None:
    """A row for each volume up to the last, so that rows match the scan even across a gap.

    With ``fill``, a missing volume repeats the motion and the global signal of the one before,
    because a regression cannot take n/a.
    """
    known = final.quality
    figures = [
        known.get(index) or Quality("", index, excluded="missing")
        for index in range(max(known, default=-1) + 1)
    ]
    table: dict[str, list[Cell]] = {
        name: [q.motion[axis] if q.motion else None for q in figures]
        for axis, name in enumerate(MOTION)
    }
    table |= {name: [getattr(q, name) for q in figures] for name in _PLAIN}
    settling = [q.index for q in figures if q.excluded == "settling"]
    absent = {q.index for q in figures if q.excluded in ("missing", *UNREADABLE)}
    table["non_steady_state"] = [int(q.excluded == "settling") for q in figures]
    table["censored"] = [int(not q.fitted) for q in figures]
    table["usable"] = [int(q.usable) for q in figures]

    steady = sorted(known.keys() - absent - set(settling))
    usual = _expected_dvars(final.series, steady) if final.series else None
    table["std_dvars"] = [
        q.dvars / usual if usual and q.dvars is not None else None for q in figures
    ]
    for name in (*MOTION, "global_signal"):
        values = np.array(table[name], np.float64)
        held = _held(values)
        change = np.diff(held, prepend=np.nan)
        if fill:
            values = held
        change[np.isnan(values)] = np.nan
        table[name], table[f"{name}_power2"] = values.tolist(), (values**2).tolist()
        table[f"{name}_derivative1"] = change.tolist()
        table[f"{name}_derivative1_power2"] = (change**2).tolist()
    # nilearn leaves out the volumes that are marked in any column with such a name.
    for number, index in enumerate(settling[:_MOST_SETTLING]):
        table[f"non_steady_state_outlier{number:02d}"] = [int(q.index == index) for q in figures]
    if absent:
        table["non_steady_state_missing"] = [int(q.index in absent) for q in figures]
    # The model's own columns keep every digit, so that a later fit gives the same numbers.
    indices, modelled = final.run.confounds.up_to(final.run.index)
    for name, column in zip(final.run.confounds.columns, modelled.T.tolist(), strict=True):
        cells = table.setdefault(name, [None] * len(figures))
        for index, value in zip(indices.tolist(), column, strict=True):
            cells[index] = Exact(value)
    rows = (dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True))
    write_table(path, list(table), rows)


def read_confounds(path: Path, columns: Sequence[str]) -> ConfoundTable:
    """The fitted volumes' values in these columns of a run folder's table."""
    table = ConfoundTable(columns)
    try:
        with path.open(encoding="utf-8", newline="") as file:
            for index, row in enumerate(csv.DictReader(file, delimiter="\t")):
                if row["censored"] == "0":
                    table.add(index, np.array([float(row[name]) for name in columns]))
    except OSError as error:
        raise unreadable(path, error) from None
    except (KeyError, TypeError, ValueError, csv.Error) as error:
        raise InputError(f"{path}: damaged ({error})") from None
    return table


def _held(values: F64) -> F64:
    """Replace each NaN by the number before it, or at the start by the first number."""
    given = np.flatnonzero(~np.isnan(values))
    if not len(given):
        return values
    before = np.searchsorted(given, np.arange(len(values)), side="right") - 1
    return values[given[np.maximum(before, 0)]]


def _expected_dvars(series: AlignedSeries, steady: list[int]) -> float | None:
    """The DVARS that each voxel's robust spread and autocorrelation predict (Nichols 2017)."""
    indices = np.array([index for index in steady if index not in series.lost], np.intp)
    if len(indices) < 3:
        return None
    count = len(series.reference)
    spreads, seen = [], 0
    for start in range(0, count, _BLOCK * -(-count * len(indices) // _MOST_VALUES)):
        block = series.block(indices, slice(start, start + _BLOCK))
        low, high = np.percentile(block, [25, 75], axis=0, method="lower")
        varies = high > low
        centred = block[:, varies] - block[:, varies].mean(axis=0, dtype=np.float64)
        lag_1 = (centred[1:] * centred[:-1]).sum(axis=0) / (centred**2).sum(axis=0)
        spreads.append(np.sqrt(2 * (1 - lag_1)) * (high - low)[varies] / _IQR_PER_SD)
        seen += len(varies)
    spread = np.concatenate(spreads)
    # Our DVARS is a mean over the voxels that never vary too.
    return float(spread.mean() * np.sqrt(len(spread) / seen)) if len(spread) else None
