"""Fuzzy c-means with spatial context, plain and weighted (Zhou 2007, section 4.3)."""

import numpy as np

from boldstream.algorithms.core.arrays import F32, F64, Ints

_CONTEXT = 3.0  # the thesis's alpha; its exponent m is 2
_SETTLED = 1e-3
_NEAREST = 1e-3  # squared distance, so that identical neighbours get a finite weight


def contextual_c_means(features: F32, near: Ints, first: F32, weighted: bool) -> F32:
    """Each voxel's membership of the class that starts at ``first[0]``, not at ``first[1]``."""
    own, inside = features.astype(np.float64), near < len(features)
    padded = np.vstack([own, np.zeros(own.shape[1])])
    # A voxel's cost is a weighted sum of squared distances, so three sums describe it.
    mass, moment, squares = np.ones(len(own)), own.copy(), (own**2).sum(axis=1)
    share = _CONTEXT / np.maximum(inside.sum(axis=1), 1)
    for column, present in zip(near.T, inside.T, strict=True):
        other, weight = padded[column], share * present
        if weighted:
            weight /= np.maximum(((other - own) ** 2).sum(axis=1), _NEAREST)
        mass += weight
        moment += weight[:, None] * other
        squares += weight * (other**2).sum(axis=1)

    def memberships(centres: F64) -> F64:
        costs = squares - 2 * centres @ moment.T + (centres**2).sum(axis=1)[:, None] * mass
        costs = np.maximum(costs, 1e-12)
        return np.asarray(costs[::-1] / costs.sum(axis=0))

    centres = first.astype(np.float64)
    for _ in range(200):
        pull = memberships(centres) ** 2
        centres, before = pull @ moment / (pull @ mass)[:, None], centres
        if np.sqrt(((centres - before) ** 2).mean()) < _SETTLED:
            break
    return np.asarray(memberships(centres)[0], np.float32)
