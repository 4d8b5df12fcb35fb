"""The confirmed tier's threshold: a sequential Monte Carlo test against surrogates."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from boldstream.algorithms.clustering.contextual import Clusterer
from boldstream.algorithms.clustering.null_maps import NullMaps, SurrogateSums
from boldstream.algorithms.clustering.surrogates import Look
from boldstream.algorithms.clustering.threshold import highest_critical
from boldstream.algorithms.core.arrays import F32, Bools, Ints
from boldstream.algorithms.core.lattice import Lattice

_TAIL = 10  # critical values from which the tail's slope is read


@dataclass(frozen=True)
class Verdict:
    """The threshold in force, and whether the map has beaten its surrogates at any look so far."""

    threshold: float
    passed: bool


class Calibration:
    """At each look the top surrogates drop out, and the map passes if it outranks one of them.

    With no true effect the real map is as likely as any surrogate to be among those that drop out,
    so the chance that it ever passes is the number dropped over the number there are.
    ``search`` marks the voxels of the maps that may be confirmed, and ``lattice`` holds those.
    """

    def __init__(
        self, sums: SurrogateSums, lattice: Lattice, search: Bools, s: float, surrogates: int
    ) -> None:
        self._sums = sums
        self._search = slice(None) if search.all() else np.flatnonzero(search)
        self._clusterer = Clusterer(lattice, s)
        self._in_play = np.ones(surrogates, bool)
        self._leaders: list[int] = []
        self._passed = False

    def judge(self, look: Look, share: float, rank: int) -> Verdict:
        """Spend ``share`` on this look. Once passed, the surrogate of this ``rank`` sets T."""
        nulls = NullMaps(self._sums, look, with_effect=not self._passed)
        if self._passed:
            return Verdict(self._highest(nulls, rank)[-1][0], True)
        if share >= 1:
            top = self._highest(nulls, int(share))
            self._in_play[[number for _, number in top]] = False
            threshold = top[-1][0]
        else:
            # Past the last surrogate, the tail is taken to go on falling exponentially.
            values = np.array([critical for critical, _ in self._highest(nulls, _TAIL)])
            threshold = float(values[0] - (values[:-1].mean() - values[-1]) * np.log(share))
        self._clusterer.load(nulls.real[self._search])
        if not self._clusterer.finds(threshold):
            return Verdict(threshold, False)
        self._passed = self._in_play[:] = True
        return self.judge(look, share, rank)

    def _highest(self, nulls: NullMaps, count: int) -> list[tuple[float, int]]:
        numbers = np.flatnonzero(self._in_play)
        # The last look's leaders go first: they raise the bar that the rest are tried at.
        numbers = numbers[np.argsort(~np.isin(numbers, self._leaders), kind="stable")]

        def draw(some: Ints) -> Iterator[tuple[int, F32]]:
            return ((number, scores[self._search]) for number, scores in nulls.scores(some))

        top = highest_critical(self._clusterer, draw, nulls.to_z, numbers, count)
        self._leaders = [number for _, number in top]
        return top
