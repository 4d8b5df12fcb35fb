"""Time courses from a run's aligned series, fitted in one go with the run's own model."""

from dataclasses import dataclass

import numpy as np

from boldstream.algorithms.core.arrays import F64, Ints
from boldstream.algorithms.glm.batch import drift_columns, task_columns
from boldstream.algorithms.glm.hrf import BASES
from boldstream.service.pipeline.snapshot import Snapshot


@dataclass(frozen=True)
class DesignMatrix:
    """Rows for the fitted volumes ``indices``.

    ``task`` has a column for each of ``conditions``, and then the same for each derivative.
    """

    indices: Ints
    nuisance: F64
    task: F64
    conditions: list[str]

    @classmethod
    def of(cls, run: Snapshot, voxels: Ints | None = None) -> "DesignMatrix":
        """Build the design at the mean slice time of these brain voxels, or else at mid-volume."""
        (indices, confounds), settings = run.fitted, run.protocol.design
        starts = indices.astype(np.float64) * run.tr
        nuisance = np.hstack([drift_columns(starts, settings.high_pass_s or None), confounds])
        offsets, counts = np.unique(slice_offsets(run, voxels), return_counts=True)
        times = (starts[:, None] + offsets).ravel()
        bases = BASES[: settings.derivatives + 1]
        found = [task_columns(run.events, times, settings.hrf, basis) for basis in bases]
        columns = np.hstack([columns for _, columns in found])
        by_offset = columns.reshape(len(starts), len(offsets), columns.shape[1])
        return cls(indices, nuisance, np.average(by_offset, 1, counts), found[0][0])

    def fit(self, signals: F64) -> tuple[F64, F64]:
        """``signals[volumes, ...]`` less their nuisance, and the task's part of that."""
        whole = np.hstack([self.task, self.nuisance])
        weights = np.linalg.lstsq(whole, signals)[0]
        model = self.task @ weights[: self.task.shape[1]]
        return signals - whole @ weights + model, model


def slice_offsets(run: Snapshot, voxels: Ints | None) -> F64:
    """When in a volume each of these brain voxels is acquired; mid-volume if that is unknown."""
    if not (run.brain and run.slice_times) or voxels is None:
        return np.array([run.tr / 2])
    slices = run.brain.lattice.coordinates(voxels)[:, run.slice_axis]
    return np.asarray(np.array(run.slice_times)[slices], np.float64)


def course(run: Snapshot, voxels: Ints) -> tuple[Ints, F64, F64]:
    """Volumes, and at each the mean of these brain voxels and its model, in percent."""
    design = DesignMatrix.of(run, voxels)
    # With hardly more volumes than columns, any signal would seem to follow the model.
    if (
        run.brain is None
        or len(design.indices) < design.nuisance.shape[1] + design.task.shape[1] + 8
    ):
        return np.zeros(0, np.int64), np.zeros(0), np.zeros(0)
    signal = run.brain.series.mean(voxels, design.indices).astype(np.float64)
    return design.indices, *design.fit(100 * signal / (signal.mean() or 1.0))
