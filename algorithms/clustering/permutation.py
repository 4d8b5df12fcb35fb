"""Corrected p-values of regions, by the largest sum of enhanced z (Salli 2002, section 4.5)."""

from collections.abc import Iterable

import numpy as np

from boldstream.algorithms.clustering.contextual import Clusterer
from boldstream.algorithms.clustering.regions import label
from boldstream.algorithms.core.arrays import F32, F64

RESAMPLES = 1000


def largest_sums(clusterer: Clusterer, maps: Iterable[F32], threshold: float) -> F64:
    """For each map, the largest sum of enhanced z over a region; 0 where it has none."""
    largest = []
    for z in maps:
        clusterer.load(z)
        active, enhanced = clusterer.enhanced(threshold)
        labels = label(clusterer.lattice, np.flatnonzero(active)) if len(enhanced) else None
        largest.append(0.0 if labels is None else np.bincount(labels, enhanced).max())
    return np.array(largest)


def corrected_p(sums: F64, null: F64) -> F64:
    """The share of the resamples and the real map itself whose largest sum reaches each sum."""
    p: F64 = (1 + (null >= sums[:, None]).sum(axis=1)) / (1 + len(null))
    return p
