"""How far the regions reach whose existence has been shown, and what more scanning may add."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from boldstream.algorithms.clustering.contextual import Clusterer
from boldstream.algorithms.clustering.regions import holding, label, with_rim
from boldstream.algorithms.core.arrays import F32, Bools

EXTENT_T = 1.2  # lenient, since it applies only in and beside a seed
_KEEP_BONUS = 1.5  # added to the evidence of a confirmed seed, so that regions do not flicker
_NEARLY = 0.8  # of the threshold, from which an undecided region counts as building


@dataclass(frozen=True)
class Outlook:
    """How a confirmed map compares with what the rest of the run may bring.

    ``completeness`` is its size as a share of its projected size. ``building`` is the size of the
    largest undecided region that may yet be confirmed, as a share of all that is.
    """

    completeness: float
    building: float

    @classmethod
    def worst(cls, outlooks: Collection["Outlook"]) -> "Outlook":
        return cls(min(o.completeness for o in outlooks), max(o.building for o in outlooks))


def extent(
    clusterer: Clusterer, evidence: F32, seeds: Bools, before: Bools, inherited: Bools | None = None
) -> Bools:
    """The regions in and around ``seeds``. ``before`` marks what was confirmed so far.

    They reach one voxel past a seed at the most, or noise next to a region would flood into it.
    What is ``inherited`` from earlier runs has that rim already.
    """
    lattice = clusterer.lattice
    near = with_rim(lattice, seeds)
    if inherited is not None:
        seeds, near = seeds | inherited, near | inherited
    if not seeds.any():
        return seeds
    clusterer.load(np.where(near, evidence + (before & seeds) * np.float32(_KEEP_BONUS), -np.inf))
    return holding(lattice, clusterer.active(EXTENT_T), seeds)


def outlook(
    clusterer: Clusterer,
    projected: F32,
    threshold: float,
    confirmed: Bools,
    ruled_out: Bools,
) -> Outlook:
    """For a map with something confirmed, given the evidence ``projected`` to the run's end."""
    count = np.count_nonzero(confirmed)
    clusterer.load(projected)
    seeds = clusterer.active(threshold)
    final = extent(clusterer, projected, seeds, confirmed) | confirmed
    clusterer.load(np.where(ruled_out, np.minimum(projected, 0), projected))
    nearly = clusterer.active(_NEARLY * threshold)
    apart = np.flatnonzero(nearly & ~holding(clusterer.lattice, nearly, confirmed))
    largest = np.bincount(label(clusterer.lattice, apart)).max(initial=0)
    return Outlook(float(count / np.count_nonzero(final)), float(largest / count))
