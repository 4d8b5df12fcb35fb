"""Corrected p-values of regions, by the largest sum of enhanced z (Salli 2002, section 4.5)."""

import numpy as np

from boldstream.algorithms.clustering.contextual import Clusterer
from boldstream.algorithms.clustering.null_maps import NullMaps
from boldstream.algorithms.clustering.regions import Regions, label
from boldstream.algorithms.core.arrays import F32, F64, Bools

RESAMPLES = 1000


def corrected_p(
    maps: NullMaps | None, clusterer: Clusterer, threshold: float, within: Bools, regions: Regions
) -> F64:
    """For each region, the share of all maps that have a cluster as large as the region's.

    The real map is clustered just as the surrogates are. A region's cluster is the largest one
    that it touches, and the size of a cluster is its sum of enhanced z.
    """
    if maps is None:
        return np.ones(len(regions.sizes))

    def sizes(z: F32) -> tuple[Bools, F64]:
        """The active voxels, and the size of the cluster of each."""
        clusterer.load(z)
        active, enhanced = clusterer.enhanced(threshold)
        labels = label(clusterer.lattice, np.flatnonzero(active))
        return active, np.bincount(labels, enhanced)[labels].astype(np.float64)

    real, own = np.zeros(len(within)), np.zeros(len(regions.sizes))
    active, real_sizes = sizes(np.where(within, maps.real, np.float32(0)))
    real[active] = real_sizes
    np.maximum.at(own, regions.labels, real[regions.members])
    surrogates = maps.scores(np.arange(RESAMPLES), within)
    null = np.array([sizes(maps.to_z(scores))[1].max(initial=0) for _, scores in surrogates])
    p: F64 = (1 + (null >= own[:, None]).sum(axis=1)) / (1 + RESAMPLES)
    return p
