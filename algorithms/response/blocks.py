"""The response to each block.

Every block gets a regressor of its own. Other blocks, its guides, give the pattern in which it
should respond, so that noise cannot choose cells that flatter it. Its size is how much of that
pattern it has, once what the brain's spontaneous activity explains is taken off.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import orth

from boldstream.algorithms.core.arrays import F32, F64, Bools
from boldstream.algorithms.glm.contrasts import ALL, Contrast
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.glm.hrf import HrfName, regressor
from boldstream.algorithms.glm.trains import end_of, trains
from boldstream.algorithms.response.history import CellSeries, top_count
from boldstream.algorithms.response.shift import HAS_REST

SETTLED = 4.0  # seconds after a block's end, by when it can be judged

_TAIL = 12.0  # seconds by which a response outlasts its block
_SHORTEST = 5.0  # seconds; shorter events are judged a stretch at a time
_STRETCH = 40.0  # seconds
_MOST_BLOCKS = 40
_LEAST_SEEN = 0.6  # of a block's response, which the fitted volumes must hold
_PATTERN_SHARE = 0.06  # of the brain's cells
_RIDGE = 1.5  # times a sample's mean power; weaker parts of the noise are not taken off
_APART = 20.0  # seconds, after which noise is nearly independent
_FEWEST_DOF = 12


@dataclass(frozen=True)
class TaskBlock:
    """A train of one condition, or with the condition `ALL` a stretch of short events."""

    condition: str
    events: tuple[Event, ...]

    @property
    def start(self) -> float:
        return self.events[0].onset

    @property
    def end(self) -> float:
        return end_of(self.events)


@dataclass(frozen=True)
class Reading:
    """A block's ``size`` and its standard error, where its guides' usual response is 1."""

    size: float
    error: float
    guides: int
    spread: float  # the SD of the guides' own sizes, going by those below the usual
    is_new: bool  # whether no guide is of its condition


def blocks_of(events: Sequence[Event]) -> list[TaskBlock]:
    """A design's blocks, earliest first."""
    blocks = []
    stretches: list[list[Event]] = []
    for train in trains(events):
        if end_of(train) - train[0].onset >= _SHORTEST:
            blocks.append(TaskBlock(train[0].trial_type, tuple(train)))
            continue
        if not stretches or train[0].onset >= stretches[-1][0].onset + _STRETCH:
            stretches.append([])
        stretches[-1] += train
    blocks += [TaskBlock(ALL, tuple(stretch)) for stretch in stretches]
    return sorted(blocks, key=lambda block: block.start)


def is_task(block: TaskBlock, contrasts: Collection[Contrast]) -> bool:
    """Whether some contrast expects a response to it. A control condition is not judged."""
    return block.condition == ALL or any(
        row.get(block.condition, 0) + row.get(ALL, 0) > 0 for c in contrasts for row in c.rows
    )


class BlockFit:
    """Each block's response in every cell. ``seen`` has those that the series holds enough of."""

    def __init__(
        self, series: CellSeries, blocks: Sequence[TaskBlock], hrf: HrfName, within: Bools
    ) -> None:
        times = series.times
        blocks = [b for b in blocks if b.start < times[-1] and b.end + _TAIL > times[0]]
        self._within = within
        self._count = top_count(within, _PATTERN_SHARE)
        self._fits: dict[TaskBlock, _Fitted] = {}
        self._usual: dict[tuple[tuple[TaskBlock, ...], bool], list[float]] = {}
        columns = {block: _column(block, times, hrf) for block in blocks}
        for group in _fitted_together(columns):
            self._fit(series, {block: columns[block] for block in group}, hrf)
        self.seen = [block for block in blocks if block in self._fits][-_MOST_BLOCKS:]

    def reading(self, block: TaskBlock, others: Sequence[TaskBlock]) -> Reading | None:
        """Compare a block with ``others``; None if they do not say what to expect."""
        guides = _guides(block, others)
        if not guides:
            return None
        alike = [guide for guide in guides if guide.condition == block.condition]
        sizes = self._own_sizes(tuple(guides), by_condition=len(alike) < len(guides))
        usual = float(np.median(sizes))
        if usual <= 0:
            return None
        fit = self._fits[block]
        pattern = self._pattern(guides)
        return Reading(
            size=float(fit.cleaned @ pattern) / usual,
            error=fit.error * fit.noise.along(pattern) / usual,
            guides=len(guides),
            spread=float(np.sqrt(2 * np.mean(np.minimum(np.array(sizes) / usual - 1, 0) ** 2))),
            is_new=not alike,
        )

    def _fit(self, series: CellSeries, columns: dict[TaskBlock, F64], hrf: HrfName) -> None:
        task = np.column_stack(list(columns.values()))
        basis = series.nuisance
        dof = len(task) - basis.shape[1] - task.shape[1]
        if dof < _FEWEST_DOF:
            return
        kept = task - basis @ (basis.T @ task)
        inverse = np.linalg.pinv(kept, 1e-4)
        whole = orth(np.hstack([basis, kept]), 1e-4).astype(np.float32)
        left = series.percent - whole @ (whole.T @ series.percent)
        left *= np.float32(np.sqrt(len(task) / dof))
        spread = left.std(axis=0)
        spread[spread == 0] = np.inf
        sizes = inverse.astype(np.float32) @ series.percent
        sizes -= np.median(sizes, axis=1, keepdims=True)
        sizes /= spread
        noise = _Noise(left / spread, series.times)
        for block, size, cleaned, row in zip(
            columns, sizes, noise.taken_off(sizes), inverse, strict=True
        ):
            if _share_seen(block, series.times, hrf) >= _LEAST_SEEN:
                self._fits[block] = _Fitted(size, cleaned, float(np.linalg.norm(row)), noise)

    def _own_sizes(self, guides: tuple[TaskBlock, ...], by_condition: bool) -> list[float]:
        """Each guide's response, read without itself, or without its whole condition."""
        if (guides, by_condition) not in self._usual:
            sizes = []
            for guide in guides:
                rest = [each for each in guides if each != guide]
                if by_condition:
                    rest = [each for each in rest if each.condition != guide.condition]
                sizes.append(float(self._fits[guide].cleaned @ self._pattern(rest)))
            self._usual[guides, by_condition] = sizes
        return self._usual[guides, by_condition]

    def _pattern(self, guides: Sequence[TaskBlock]) -> F32:
        """Their mean response in its best cells, of length 1."""
        mean = np.mean([self._fits[guide].sizes for guide in guides], axis=0) * self._within
        least = max(np.partition(mean, -self._count)[-self._count], 0)
        pattern = mean * (mean >= least)
        return np.asarray(pattern / max(float(np.linalg.norm(pattern)), 1e-12), np.float32)


class _Noise:
    """The spontaneous activity in a fit's ``residuals[sample, cell]``, as a ridge regression."""

    def __init__(self, residuals: F32, times: F64) -> None:
        self._residuals = residuals
        gram = (residuals @ residuals.T).astype(np.float64)
        ridge = _RIDGE * max(float(gram.diagonal().mean()), 1e-12)
        self._inverse = np.linalg.inv(gram + ridge * np.eye(len(gram)))
        # The fit flatters its own samples, so each stretch is predicted from the others.
        stretch = times // _APART
        alike = np.equal.outer(stretch, stretch)
        self._left_out = np.linalg.solve(self._inverse * alike, self._inverse)

    def taken_off(self, maps: F32) -> F32:
        weights = (maps @ self._residuals.T) @ self._inverse.astype(np.float32)
        return np.asarray(maps - weights @ self._residuals)

    def along(self, pattern: F32) -> float:
        """The SD of white noise that would disturb a pattern's size as much as what is left."""
        series = self._left_out @ (self._residuals @ pattern)
        power = max(float(series @ series), 1e-12)
        rho = float(np.clip(series[1:] @ series[:-1] / power, 0, 0.8))
        return float(np.sqrt(power / len(series) * (1 + rho) / (1 - rho)))


@dataclass(frozen=True)
class _Fitted:
    """A block's response in each cell, over that cell's noise. ``error`` is for white noise."""

    sizes: F32
    cleaned: F32
    error: float
    noise: _Noise


def _guides(block: TaskBlock, others: Sequence[TaskBlock]) -> list[TaskBlock]:
    """The blocks that say where this one should respond: its own kind, or what all kinds share."""
    others = [each for each in others if each != block]
    alike = [each for each in others if each.condition == block.condition]
    if len(alike) >= 2:
        return alike
    return others if len({each.condition for each in others}) >= 2 else []


def _column(block: TaskBlock, times: F64, hrf: HrfName) -> F64:
    """The response to a block, scaled so that its size is in percent at its height."""
    grid = np.arange(block.start, block.end + _TAIL, 0.5)
    height = float(np.abs(regressor(block.events, grid, hrf)).max())
    return regressor(block.events, times, hrf) / height


def _share_seen(block: TaskBlock, times: F64, hrf: HrfName) -> float:
    step = float(np.median(np.diff(times)))
    grid = np.arange(block.start, block.end + _TAIL, step)
    seen, whole = (np.sum(regressor(block.events, at, hrf) ** 2) for at in (times, grid))
    return float(seen / max(whole, 1e-12))


def _fitted_together(columns: dict[TaskBlock, F64]) -> list[list[TaskBlock]]:
    """All blocks; or in a design without rest each condition's, against the others as baseline."""
    groups: dict[str, list[TaskBlock]] = {}
    for block in columns:
        groups.setdefault(block.condition, []).append(block)
    if not groups:
        return []
    sums = [np.sum([columns[block] for block in group], axis=0) for group in groups.values()]
    if np.sum(sums, axis=0).std() >= HAS_REST * max(each.std() for each in sums):
        return [list(columns)]
    return list(groups.values())
