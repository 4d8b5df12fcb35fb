"""The voxelwise model of a run."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.linalg import eigh, orth

from boldstream.algorithms.core.arrays import F32, F64, Bools, Ints
from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.glm.contrasts import ALL, Contrast
from boldstream.algorithms.glm.design import Drift, TaskDesign
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.glm.fixed_effects import Estimate
from boldstream.algorithms.glm.hrf import BASES, HrfName
from boldstream.algorithms.glm.lags import HISTORY, LaggedDesign
from boldstream.algorithms.glm.least_squares import Factors, Projections, Rotations
from boldstream.algorithms.glm.noise import NoiseModel
from boldstream.algorithms.glm.tails import to_z

MIN_DOF = 8  # with fewer, a variance and its serial correlation are mostly guesswork
_MEMORY = 2.5  # seconds of the past that the autoregression uses
_REACH = 16.0  # seconds over which serial correlation is followed

FittedVolume = tuple[int, F32, F64, Bools | None]  # the arguments of `RecursiveGlm.update`


@dataclass(frozen=True)
class ModelSettings:
    """The choices that make up a model."""

    hrf: HrfName = "spm"
    derivatives: int = 0  # 1 adds the time derivative, 2 also the dispersion derivative
    high_pass: float | None = 128.0  # seconds
    noise: Literal["ar", "white"] = "ar"
    ar_order: int | None = None  # by default enough to span 2.5 s


@dataclass(frozen=True)
class Statistic:
    """A contrast's maps after some volume, with a value per lattice voxel."""

    z: F32
    scores: F32  # [q, voxels]: t, or for an F contrast the t of q orthogonal parts
    parts: F32  # the scores' numerators
    precision: F32  # and their factors
    dof: float
    is_f: bool
    directions: F64  # [q, columns], orthonormal: the scores' axes in the middle slice's design
    autocorrelation: F64  # [q, lags + 1] of the filters over time that yield the scores
    variance: float  # of the contrast's estimate for white noise of variance 1


class RecursiveGlm:
    """Fits drift, confounds and task to every voxel, at a fixed cost per volume.

    ``slice_times`` (s) has an entry per z slice; without it all are taken at mid-volume.
    ``ridge`` has a size for each confound, which is hardly fitted until the root of its sum of
    squares exceeds that. So a confound that barely varies cannot absorb the task by chance.
    """

    def __init__(
        self,
        lattice: Lattice,
        tr: float,
        settings: ModelSettings,
        confounds: int = 0,
        slice_times: F64 | None = None,
        ridge: F64 | None = None,
    ) -> None:
        self._confounds, self._slice_times = confounds, slice_times
        self._ridge = ridge
        self._shrunk = ridge is not None and bool(ridge.any())
        self.lattice, self.tr, self.settings = lattice, tr, settings
        offsets, bounds = np.array([tr / 2]), np.array([0, lattice.count])
        if slice_times is not None:
            offsets, bounds = slice_times, lattice.slice_bounds()
        self._middle = int(np.argmin(np.abs(offsets - offsets.mean())))
        self.design = TaskDesign(tr, offsets, settings.hrf, BASES[: settings.derivatives + 1])
        self._drift = Drift(settings.high_pass)
        self._nuisance = self._columns = self._drift.columns + confounds
        order = settings.ar_order or int(np.clip(round(_MEMORY / tr), 1, 4))
        order = order if settings.noise == "ar" else 0
        self.lags = max(order + 1, int(np.clip(round(_REACH / tr), 4, 32)))
        self._factors = Factors(len(offsets), self._columns)
        if ridge is not None:
            self._factors.shrink(self._drift.columns + np.arange(confounds), ridge)
        self._slice_sizes = np.diff(bounds)
        self._voxels = Projections(bounds, self._columns)
        self._probes: list[Projections] = []
        self._lagged = LaggedDesign(self._columns, order, self.lags)
        self.noise = NoiseModel(lattice, order)
        self._rotations: Rotations | None = None
        self._total = np.zeros(lattice.count)
        self._first: int | None = None
        self.index = -1
        self.fitted = 0

    @property
    def dof(self) -> int:
        """Residual degrees of freedom."""
        return int(self._factors.dof.min())

    def twin(self, ridge: F64 | None) -> "RecursiveGlm":
        """A model like this one, but for ``ridge``, that has had no events and no volumes."""
        return RecursiveGlm(
            self.lattice, self.tr, self.settings, self._confounds, self._slice_times, ridge
        )

    def plain_twin(self) -> "RecursiveGlm":
        """A `twin` that is only good for `percent_change`, and costs less."""
        settings = replace(self.settings, derivatives=0, noise="white")
        return RecursiveGlm(
            self.lattice, self.tr, settings, self._confounds, self._slice_times, self._ridge
        )

    def mean(self) -> F32:
        """Each voxel's mean over the fitted volumes."""
        return self._total.astype(np.float32) / np.float32(max(self.fitted, 1))

    def add_events(self, events: Iterable[Event]) -> None:
        """Add events that begin after the volumes fitted so far."""
        self.design.add(events)

    def update(self, index: int, values: F32, confounds: F64, lost: Bools | None = None) -> F64:
        """Fit volume ``index`` and return its recursive residuals.

        Skipped indices are censored. ``lost`` voxels get no statistic.
        """
        if self._first is None:
            self._first = index
        for _ in range(min(index - self.index - 1, HISTORY) if self.fitted else 0):
            self._lagged.add(np.zeros(self._columns), np.zeros(self._columns), 0.0)
        for _ in range(min(index - self.index - 1, self.noise.order) if self.fitted else 0):
            self.noise.add(np.zeros(self.lattice.count))
        rows = self._rows(index, confounds)
        row = rows[self._middle]
        gain = self._factors.gain(self._middle, row)
        self._rotations = self._factors.add(rows)
        alpha = float(self._rotations.cosines[self._middle].prod())
        self._lagged.add(row, -alpha * gain, alpha)
        residuals = self._voxels.add(self._rotations, values)
        self.noise.add(residuals)
        self._total += values
        self.index, self.fitted = index, self.fitted + 1
        self.noise.settle(self._lagged.bias, self.dof, self._total, self.fitted, lost)
        return residuals

    def statistic(self, contrast: Contrast) -> Statistic | None:
        """The contrast's maps, or None while it cannot be estimated."""
        return self.statistics([contrast])[contrast.name]

    def statistics(self, contrasts: Collection[Contrast]) -> dict[str, Statistic | None]:
        """`statistic` for several, by name. They share the costly work on the noise model."""
        found: dict[str, Statistic | None] = dict.fromkeys(c.name for c in contrasts)
        filters = [(c, each) for c in contrasts if (each := self._filters(c)) is not None]
        if not filters:
            return found
        all_parts = self._voxels.along(np.concatenate([f[0] for _, f in filters], 1), np.float32)
        precisions, end = self.noise.precision(np.vstack([f[1] for _, f in filters])), 0
        for contrast, (directions, weights, variance) in filters:
            rows = slice(end, end := end + len(weights))
            parts, precision = all_parts[rows], precisions[rows]
            scores, dof = parts * precision, self.noise.effective_dof(weights)
            if contrast.is_f:
                z = to_z(np.sqrt((scores**2).mean(axis=0)), dof, len(scores))
            else:
                z = to_z(scores[0], dof)
            axes = directions[self._middle]
            found[contrast.name] = Statistic(
                z, scores, parts, precision, dof, contrast.is_f, axes, weights, variance
            )
        return found

    def autocorrelation(self, contrast: Contrast) -> F64 | None:
        """The `Statistic.autocorrelation` alone, which takes no work on the voxels."""
        found = self._filters(contrast)
        return None if found is None else found[1]

    def estimate(self, contrast: Contrast) -> F64 | None:
        """A t contrast's value in image units."""
        directions = self._directions(contrast, heights=False)
        return None if directions is None else self._voxels.along(directions)[0]

    def percent_change(self, contrast: Contrast, voxels: Ints | None = None) -> F32 | None:
        """A t contrast of response heights, in percent of each voxel's mean.

        ``voxels``, in rising order, limits it to those.
        """
        if (directions := self._directions(contrast, heights=True)) is None:
            return None
        voxels = np.arange(self.lattice.count) if voxels is None else voxels
        change, total = self._voxels.at(directions[:, 0], voxels), self._total[voxels]
        return (100 * self.fitted * change / np.where(total > 0, total, np.inf)).astype(np.float32)

    def percent_with_error(self, contrast: Contrast, real: Statistic) -> Estimate | None:
        """`percent_change` with its standard error. An F contrast has none."""
        if (directions := self._directions(contrast, heights=True)) is None:
            return None
        lengths = np.linalg.norm(directions[:, 0], axis=1).astype(np.float32)
        mean, precision = self.mean(), real.precision[0]
        known = (precision > 0) & (mean > 0)
        percent = 100 / np.where(known, mean, np.inf)
        error = percent * np.repeat(lengths, self._slice_sizes) / np.where(known, precision, 1)
        effect = percent * self._voxels.along(directions, np.float32)[0]
        return Estimate(effect, error, real.z, real.dof)

    def probe(self, count: int) -> Projections:
        """Room for ``count`` more series, to be fitted with the middle slice's design."""
        self._probes.append(Projections(np.array([0, count]), self._columns))
        return self._probes[-1]

    def fit_probe(self, probe: Projections, values: F32) -> F64:
        """Fit a probe's samples for the latest volume, and return their recursive residuals."""
        assert self._rotations is not None
        middle = slice(self._middle, self._middle + 1)
        cosines, sines = self._rotations.cosines[middle], self._rotations.sines[middle]
        return probe.add(Rotations(cosines, sines), values)

    def probe_residuals(self, probe: Projections, samples: F64) -> F64:
        """What the present fit leaves of a probe's ``samples[HISTORY, series]``, newest first."""
        projections = probe.along(np.eye(self._columns)[None]).T
        fits = np.array([self._factors.coefficients(self._middle, z) for z in projections])
        residuals: F64 = samples - np.einsum("tc,sc->ts", self._lagged.rows, fits)
        return residuals

    def _rows(self, index: int, confounds: F64) -> F64:
        assert self._first is not None
        ended, drift = self._drift.row((index - self._first) * self.tr)
        for _ in range(min(ended, len(drift))):
            self._lagged.absorb_first(self._factors.r[self._middle, 0])
            self._rearrange(np.r_[1 : len(drift), -1, len(drift) : self._columns])
        task = self.design.rows(index)
        if new := self._nuisance + task.shape[1] - self._columns:
            self._rearrange(np.r_[: self._columns, [-1] * new])
        return np.hstack([np.tile(np.r_[drift, confounds], (len(task), 1)), task])

    def _rearrange(self, sources: Ints) -> None:
        self._columns = len(sources)
        self._factors.rearrange(sources)
        self._lagged.rearrange(sources)
        for part in (self._voxels, *self._probes):
            part.rearrange(sources)

    def _filters(self, contrast: Contrast) -> tuple[F64, F64, float] | None:
        """A contrast's unit directions, their autocorrelations, and its variance."""
        matrix = self._matrix(contrast)
        if matrix is None or self.dof < MIN_DOF:
            return None
        directions = self._factors.directions(matrix)
        if directions is None:
            return None
        variance = float((directions[self._middle] ** 2).sum()) / len(matrix)
        if contrast.is_f:
            directions = self._separated(directions)
        else:
            directions /= np.linalg.norm(directions, axis=2, keepdims=True)
        weights = np.einsum("lii->il", self._lag_products(directions[self._middle]))
        # Shrinking makes a filter a little shorter than its direction.
        return directions, weights / weights[:, :1] if self._shrunk else weights, variance

    def _directions(self, contrast: Contrast, heights: bool) -> F64 | None:
        matrix = None if contrast.is_f else self._matrix(contrast, heights)
        return None if matrix is None else self._factors.directions(matrix)

    def _matrix(self, contrast: Contrast, heights: bool = False) -> F64 | None:
        """Weights ``[q, columns]``, or None while a condition that they need is unseen."""
        now = (self.index + 1) * self.tr
        seen = {name: c for name, c in self.design.conditions.items() if c.seen_at <= now}
        matrix = np.zeros((len(contrast.rows), self._columns))
        for row, weights in zip(matrix, contrast.rows, strict=True):
            for term, weight in weights.items():
                named = [name for name in seen if term in (ALL, name)]
                if not named:
                    return None
                for name in named:
                    scale = self.design.height(name) if heights else 1.0
                    row[self._nuisance + seen[name].column] += weight * scale / len(named)
        if not matrix.any():
            return None
        if not contrast.is_f:
            return matrix
        shifts = range(len(self.design.bases))
        basis: F64 = orth(np.vstack([np.roll(matrix, shift, axis=1) for shift in shifts]).T).T
        return np.where(np.abs(basis) < 1e-12, 0.0, basis)

    def _lag_products(self, directions: F64) -> F64:
        coefficients = [self._factors.coefficients(self._middle, w) for w in directions]
        return self._lagged.products(np.array(coefficients))

    def _separated(self, directions: F64) -> F64:
        """Orthonormal parts of an F contrast that serial correlation leaves nearly independent."""
        parts = np.linalg.qr(directions.transpose(0, 2, 1))[0].transpose(0, 2, 1)
        one_apart = self._lag_products(parts[self._middle])[1]
        wanted = eigh(one_apart + one_apart.T)[1].T @ parts[self._middle]
        # Each slice takes the basis of its own parts that lies nearest to the middle slice's.
        left, _, right = np.linalg.svd(wanted @ parts.transpose(0, 2, 1))
        separated: F64 = left @ right @ parts
        return separated
