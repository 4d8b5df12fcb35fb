"""The nuisance regressors. Every fit of a run takes them from here, and so does its saved table.

To add one, list it in `CONFOUNDS`. If it is optional, give it a setting in the protocol's `Design`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from boldstream.algorithms.core.arrays import F64, Ints
from boldstream.algorithms.preprocessing.preprocessor import Prepared
from boldstream.service.protocols.schema import Design

MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")


@dataclass(frozen=True)
class Confound:
    """A kind of nuisance regressor.

    ``measure`` gives a volume's value for each of ``columns``, which have fMRIPrep's names.
    ``negligible`` gives, for a head of some scale, the change in each column that is too small to
    disturb the images. The confirmed tier hardly fits a column until it has varied by more.
    """

    columns: tuple[str, ...]
    measure: Callable[[Prepared], ArrayLike]
    wanted: Callable[[Design], bool]
    negligible: Callable[[float], ArrayLike] = lambda _: 0.0


CONFOUNDS = [
    Confound(
        MOTION,
        lambda volume: volume.motion,
        lambda design: design.motion_regressors,
        lambda scale: [0.1 * scale] * 3 + [0.002] * 3,  # 0.1 mm, also at 50 mm from the centre
    ),
]


class ConfoundRow(NamedTuple):
    volume: int
    values: list[float]


class ConfoundTable:
    """A row of ``columns`` for each fitted volume. Rows are only added, so any thread may read."""

    def __init__(self, columns: Sequence[str] = (), measured: Sequence[Confound] = ()) -> None:
        self.columns, self._measured = tuple(columns), measured
        self._rows: list[ConfoundRow] = []

    @classmethod
    def for_design(cls, design: Design) -> Self:
        """An empty table that can `measure` the confounds that a design asks for."""
        wanted = [confound for confound in CONFOUNDS if confound.wanted(design)]
        return cls([column for confound in wanted for column in confound.columns], wanted)

    def measure(self, volume: Prepared) -> F64:
        parts = [confound.measure(volume) for confound in self._measured]
        return np.hstack([np.zeros(0), *parts])

    def negligible(self, head_scale: float) -> F64:
        sizes = (np.broadcast_to(c.negligible(head_scale), len(c.columns)) for c in self._measured)
        return np.hstack([np.zeros(0), *sizes])

    def add(self, index: int, row: F64) -> None:
        self._rows.append(ConfoundRow(index, row.tolist()))

    def up_to(self, last: int) -> tuple[Ints, F64]:
        """The fitted volumes' indices up to ``last``, and their values ``[volume, column]``."""
        rows = [(index, row) for index, row in list(self._rows) if index <= last]
        values = np.array([row for _, row in rows]).reshape(len(rows), len(self.columns))
        return np.array([index for index, _ in rows], np.int64), values
