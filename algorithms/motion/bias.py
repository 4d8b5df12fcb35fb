"""The smooth change in brightness across an image that an uneven coil causes."""

from itertools import combinations_with_replacement

import numpy as np

from boldstream.algorithms.core.arrays import F32, F64, Bools, Ints

_MOST = 4000  # voxels that are fitted
_BEYOND = np.log(1.5)  # how much dimmer than in the tissue the field may be outside it


class BiasField:
    """The quadratic that best fits the logarithm of an image in some of its ``tissue``.

    ``span`` is how many times as bright the field is at its brightest as at its dimmest there.
    """

    def __init__(self, image: F32, tissue: Bools) -> None:
        self._shape = image.shape
        voxels = np.argwhere(tissue & (image > 0))
        voxels = voxels[:: 1 + len(voxels) // _MOST]
        terms = np.column_stack(np.broadcast_arrays(*self._terms(list(voxels.T))))
        self._weights = np.linalg.lstsq(terms, np.log(image[tuple(voxels.T)]))[0]
        self._low, self._high = np.quantile(terms @ self._weights, [0.01, 0.99])
        self.span = float(np.exp(self._high - self._low))

    def image(self) -> F32:
        """The field at every voxel. It is bounded, or dividing by it would make the air bright."""
        terms = self._terms(list(np.indices(self._shape, sparse=True)))
        logarithm = sum(weight * term for weight, term in zip(self._weights, terms, strict=True))
        field: F32 = np.exp(np.clip(logarithm, self._low - _BEYOND, self._high), dtype=np.float32)
        return field

    def _terms(self, indices: list[Ints]) -> list[F64]:
        axes = [index / side - 0.5 for index, side in zip(indices, self._shape, strict=True)]
        return [a * b for a, b in combinations_with_replacement([np.ones(1), *axes], 2)]
