"""The confirmed tier of one contrast: what to calibrate when, and the verdict in force."""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from boldstream.algorithms.clustering.calibration import Calibration, Verdict
from boldstream.algorithms.clustering.contextual import Clusterer
from boldstream.algorithms.clustering.null_maps import NullMaps, SurrogateSums
from boldstream.algorithms.clustering.permutation import RESAMPLES
from boldstream.algorithms.clustering.spending import Spending
from boldstream.algorithms.clustering.surrogates import POOL, Surrogates
from boldstream.algorithms.clustering.threshold import LOWEST
from boldstream.algorithms.core.arrays import F32, Bools
from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.glm.model import RecursiveGlm, Statistic

Result = TypeVar("Result")

_FIRST_LOOK_DOF = 15
_BATCH = 8  # volumes handed to the background at a time


class Defer(Protocol):
    """Starts a job, after all earlier ones, and gives back a function that waits for its result."""

    def __call__(self, job: Callable[[], Result], /) -> Callable[[], Result]: ...


def at_once(job: Callable[[], Result]) -> Callable[[], Result]:
    """The `Defer` that needs no thread."""
    result = job()
    return lambda: result


class ConfirmedTier:
    """Confirms voxels of ``search`` so that a run with no effect has any with chance ``alpha``.

    Calibration is deferred, and its verdict takes effect a fixed number of volumes later.
    ``rows`` is the most rows that the contrast can come to have.
    """

    def __init__(
        self, model: RecursiveGlm, search: Bools, alpha: float, s: float, rows: int, defer: Defer
    ) -> None:
        self._model, self._s, self._defer = model, s, defer
        self._spending = Spending(alpha, model.tr)
        pool = max(POOL, 4 * rows)
        self._surrogates = Surrogates(model, pool)
        self._sums = SurrogateSums(pool, model.lattice.count)
        self.search_in(search)
        self._coming: deque[tuple[int, Callable[[], Verdict]]] = deque()
        self._handed_over: Callable[[], None] = lambda: None
        self.verdict: Verdict | None = None

    def search_in(self, search: Bools) -> None:
        """Only while the tier is `held`, before its first look."""
        self._search, self.held = search, False
        self._clusterer = Clusterer(Lattice(self._model.lattice.image(search)), self._s)
        self._calibration = Calibration(
            self._sums, self._clusterer.lattice, search, self._s, self._spending.surrogates
        )

    def add(self, residuals: F32, real: Statistic | None, planned: int | None) -> None:
        """Follow the model's latest update."""
        self._surrogates.add(residuals, real)
        index = self._model.index
        ready = real is not None and not self.held and self._model.dof >= _FIRST_LOOK_DOF
        share = self._spending.share(index, planned) if ready else 0.0
        if share or self._surrogates.pending >= _BATCH:
            self._hand_over()
        if share and real is not None:
            rank = max(1, self._spending.shares // 4)
            job = partial(self._calibration.judge, self._surrogates.look(real), share, rank)
            self._coming.append((index + self._spending.delay, self._defer(job)))

    def confirm(self, index: int, real: Statistic | None) -> Bools:
        """The confirmed voxels at volume ``index``."""
        while self._coming and self._coming[0][0] <= index:
            self.verdict = self._coming.popleft()[1]()
        confirmed = np.zeros(len(self._search), bool)
        if real is not None and self.verdict is not None and self.verdict.passed:
            self._clusterer.load(real.z[self._search])
            confirmed[self._search] = self._clusterer.active(self.verdict.threshold)
        return confirmed

    def critical(self, real: Statistic) -> float:
        """The threshold below which the map would have a voxel."""
        self._clusterer.load(real.z[self._search])
        return self._clusterer.critical(LOWEST)

    def null_maps(self, real: Statistic) -> Callable[[], Iterator[F32]]:
        """A job for any thread that draws the resamples' z maps. A later volume spoils them."""
        self._hand_over()
        summed, look = self._handed_over, self._surrogates.look(real)
        passed = self.verdict is not None and self.verdict.passed

        def draw() -> Iterator[F32]:
            summed()
            maps = NullMaps(self._sums, look, not passed).draw(np.arange(RESAMPLES))
            return (z for _, z in maps)

        return draw

    def _hand_over(self) -> None:
        self._handed_over = self._defer(partial(self._sums.add, self._surrogates.take()))
