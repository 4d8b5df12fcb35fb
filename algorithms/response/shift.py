"""The shift of the design that fits the data best.

Each contrast's regressor is moved by up to 12 s either way, and correlated with every cell. A
shift's score is the mean z of the best cells, and the best score gives the shift.

Noise has a best shift too, since any slow regressor matches some resting network. So the response
is also mapped with the brain's strongest time courses damped, and so are random regressors of the
same spectrum. Only a map that stands well above theirs is a clear response.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from boldstream.algorithms.core.arrays import F32, F64, Bools, Ints
from boldstream.algorithms.core.smoothing import Blur
from boldstream.algorithms.glm.batch import contrast_rows, task_columns
from boldstream.algorithms.glm.contrasts import DEFAULT, Contrast
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.glm.hrf import HrfName
from boldstream.algorithms.response.history import CellSeries, lengths, top_count

MOST_SHIFT = 12.0  # seconds

_STEP = 0.5  # seconds
_SHIFTS = np.arange(-MOST_SHIFT, MOST_SHIFT + _STEP, _STEP)
_UNSHIFTED = len(_SHIFTS) // 2
_TOP_SHARE = 0.005  # of the brain's cells, by which a shift is scored
_SURROGATES = 64
_DAMPING = 0.3  # times a sample's mean power; weaker time courses are left as they are
_BAND = 16.0  # seconds of a regressor's autocorrelation that its surrogates share
_POOLING_CELLS = 3.0  # FWHM over which the surrogates' variance is pooled
_FEWEST_DOF = 25
_REPEATS = 0.6  # the autocorrelation at which a lag is the design's period
HAS_REST = 0.7  # of the strongest condition's swing, which all together must have
_AS_GOOD = 0.85  # of the best score
_RESPONDS = 2.0  # z, from which a cell has a lag of its own
_FAR = 8.0  # seconds between two shifts
_SAME = 0.9  # the correlation of their regressors


@dataclass(frozen=True)
class BestShift:
    """``seconds`` is positive if the response comes later than the design.

    ``gain`` is the log likelihood ratio over no shift, in a typical best cell. ``clarity`` works
    out how many times the surrogates' mean score the best score is.

    ``opposite_s`` is a shift at which the opposite response fits about as well. For a difference
    of conditions that is their swap, and else a fall of the signal. ``has_rival`` says that the
    response itself does so at a far shift. ``lags`` has each cell's own best shift, or NaN.
    """

    seconds: float
    gain: float
    clarity: Callable[[], float]
    opposite_s: float | None
    is_difference: bool
    has_rival: bool
    lags: F64


def best_shift(
    series: CellSeries,
    events: Sequence[Event],
    contrasts: Sequence[Contrast],
    hrf: HrfName,
    within: Bools,
) -> BestShift | None:
    """Judge by the cells ``within``. None if no contrast can be estimated yet."""
    basis = series.nuisance
    dof = len(series.times) - basis.shape[1]
    if dof < _FEWEST_DOF or not within.any():
        return None
    scorer = _Scorer(series, basis, dof, within)
    fits = [
        _ShiftFit(scorer, columns, series.times, is_difference)
        for columns, is_difference in _regressors(series.times, events, contrasts, hrf, basis)
    ]
    if not fits:
        return None
    return _best_of(fits)


class _Scorer:
    """Correlates regressors with the cells, once the nuisance ``basis`` is out of both."""

    def __init__(self, series: CellSeries, basis: F64, dof: int, within: Bools) -> None:
        self._basis = basis.astype(np.float32)
        self._dof = dof
        self._within = within
        self._cells = self._unit(series.percent)
        self._pooling = Blur(series.cells, np.ones(3), _POOLING_CELLS)
        self._count = top_count(within, _TOP_SHARE)

    def z(self, columns: F64) -> F32:
        """``[column, cell]``, without what the whole brain shares."""
        r = self._unit(columns.astype(np.float32)).T @ self._cells
        z = np.arctanh(np.clip(r, -0.999, 0.999)) * np.float32(np.sqrt(self._dof))
        return np.asarray(z - _middle(z))

    def score(self, z: F32) -> F32:
        """The mean of the best cells of each map."""
        best = np.partition(z[..., self._within], -self._count, axis=-1)[..., -self._count :]
        return np.asarray(best.mean(axis=-1))

    def best_cells(self, z: F32) -> Ints:
        return np.argsort(np.where(self._within, z, -np.inf), kind="stable")[-self._count :]

    def clarity(self, column: F64, surrogates: F64) -> float:
        """The column's score over the surrogates' mean, with the strongest time courses damped."""
        cells = self._cells - _middle(self._cells)
        gram = (cells @ cells.T).astype(np.float64)
        gram += _DAMPING * max(gram.diagonal().mean(), 1e-12) * np.eye(len(gram))
        regressors = self._unit(np.column_stack([column, surrogates]).astype(np.float32))
        maps = np.linalg.solve(gram, regressors).astype(np.float32).T @ cells
        maps -= _middle(maps)
        maps /= np.maximum(_middle(np.abs(maps)), 1e-20)
        variance = self._pooling.mean((maps[1:] ** 2).mean(axis=0))
        maps /= np.sqrt(np.maximum(variance, np.float32(0.1)))
        scores = self.score(np.asarray(maps, np.float32))
        return float(scores[0] / max(scores[1:].mean(), 1e-6))

    def _unit(self, columns: F32) -> F32:
        left = columns - self._basis @ (self._basis.T @ columns)
        return np.asarray(left / lengths(left), np.float32)


class _ShiftFit:
    """One contrast, whose regressor at each of `_SHIFTS` is a column of ``columns``."""

    def __init__(self, scorer: _Scorer, columns: F64, times: F64, is_difference: bool) -> None:
        self.is_difference = is_difference
        self._scorer = scorer
        self._columns = columns
        self._times = times
        self._z = scorer.z(columns)
        self.scores = np.where(np.abs(_SHIFTS) <= _reach(columns), scorer.score(self._z), 0)
        self.best = int(self.scores.argmax())

    def clarity(self) -> float:
        column = self._columns[:, self.best]
        return self._scorer.clarity(column, _surrogates(column, self._times))

    def has_rival(self) -> bool:
        """Whether a far shift, which is not the same one a period on, fits nearly as well."""
        unit = self._columns / lengths(self._columns)
        is_other = (np.abs(_SHIFTS - _SHIFTS[self.best]) >= _FAR) & (
            unit[:, self.best] @ unit < _SAME
        )
        return bool((self.scores[is_other] >= _AS_GOOD * self.scores[self.best]).any())

    def lags(self) -> F64:
        responds = self._z.max(axis=0) >= _RESPONDS
        return np.where(responds, _SHIFTS[self._z.argmax(axis=0)], np.nan)

    def course(self) -> F32:
        """The mean z of the best shift's best cells, at every shift."""
        cells = self._scorer.best_cells(self._z[self.best])
        return np.asarray(self._z[:, cells].mean(axis=1))


def _best_of(fits: Sequence[_ShiftFit]) -> BestShift:
    fit = max(fits, key=lambda each: each.scores.max())
    seconds = float(_SHIFTS[fit.best])
    score = float(fit.scores[fit.best])
    unshifted = max(float(each.scores[_UNSHIFTED]) for each in fits)
    course = fit.course()
    opposite_s = None
    if -course.min() >= _AS_GOOD * score:
        nearest = np.argmin(course + 1e-3 * score * np.abs(_SHIFTS))
        opposite_s = float(_SHIFTS[nearest])
    return BestShift(
        seconds,
        (score**2 - max(unshifted, 0) ** 2) / 2,
        fit.clarity,
        opposite_s,
        fit.is_difference,
        fit.has_rival(),
        fit.lags(),
    )


def _regressors(
    times: F64, events: Sequence[Event], contrasts: Sequence[Contrast], hrf: HrfName, basis: F64
) -> Iterator[tuple[F64, bool]]:
    """Each contrast's regressor ``[sample, shift]``, and whether it is a difference."""
    fine = np.arange(times[0] - MOST_SHIFT, times[-1] + MOST_SHIFT + _STEP, _STEP / 2)
    names, responses = task_columns(events, fine, hrf)
    if not names:
        return
    moved = times[:, None] - _SHIFTS
    shifted = np.stack([np.interp(moved, fine, column) for column in responses.T], axis=-1)
    shifted -= np.tensordot(basis, np.tensordot(basis.T, shifted, 1), 1)
    swings = np.linalg.norm(shifted[:, _UNSHIFTED], axis=0)
    begun = swings > 0.1 * swings.max()
    if not begun.any():
        return
    # All conditions against rest is the surest guide to timing, whatever is mapped.
    together = shifted.sum(axis=-1)
    if np.linalg.norm(together[:, _UNSHIFTED]) >= HAS_REST * swings.max():
        yield together, False
    names = [name for name, has_begun in zip(names, begun, strict=True) if has_begun]
    if len(names) < 2:
        return
    inverses = np.linalg.pinv(shifted[..., begun].transpose(1, 0, 2), 1e-3)
    for contrast in contrasts:
        rows = contrast_rows(contrast, names)
        if rows is not None and not contrast.is_f and contrast.rows != DEFAULT.rows:
            yield np.einsum("c,sct->ts", rows[0], inverses), bool(rows.min() < 0)


def _reach(columns: F64) -> float:
    """Half the design's period, since a further shift is a nearer one the other way."""
    unit = columns / lengths(columns)
    alike = unit[:, 0] @ unit
    has_fallen = np.minimum.accumulate(alike) < 0
    is_peak = np.r_[False, (alike[1:-1] >= alike[:-2]) & (alike[1:-1] > alike[2:]), False]
    periods = np.flatnonzero(has_fallen & is_peak & (alike > _REPEATS)) * _STEP
    return float(periods[0] / 2) if len(periods) else MOST_SHIFT


def _surrogates(column: F64, times: F64) -> F64:
    """Random series ``[sample, surrogate]`` whose spectrum is a little wider than the column's."""
    count = len(column)
    lags = min(max(round(_BAND / float(np.median(np.diff(times)))), 2), count - 1)
    taper = np.cos(np.pi / 2 * np.arange(lags + 1) / (lags + 1))
    alike = np.correlate(column, column, "full")[count - 1 : count + lags] * taper
    power = np.maximum(2 * np.fft.rfft(alike, 2 * count).real - alike[0], 0)
    white = np.random.default_rng(2).standard_normal((2 * count, _SURROGATES))
    spectra = np.fft.rfft(white, axis=0) * np.sqrt(power)[:, None]
    return np.fft.irfft(spectra, axis=0)[:count]


def _middle(maps: F32) -> F32:
    """Each map's median, from a sample of its cells."""
    return np.median(maps[:, :: maps.shape[1] // 1000 + 1], axis=1, keepdims=True)
