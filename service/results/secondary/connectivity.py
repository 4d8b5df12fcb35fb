"""Connectivity among a run's regions, or among the same regions over several runs."""

from collections.abc import Sequence

import numpy as np

from boldstream.algorithms.clustering.regions import find_regions
from boldstream.algorithms.connectivity.granger import granger
from boldstream.algorithms.connectivity.network import MAX_REGIONS, edge_probabilities
from boldstream.algorithms.core.arrays import F64, Ints
from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.service.results.secondary.time_courses import DesignMatrix
from boldstream.streaming import Connectivity

_FEWEST_VOLUMES = 20  # beyond the nuisance columns
_FEWEST_VOXELS = 5
_MOST_CONFIRMED = 8


def nodes(run: Snapshot) -> dict[str, Ints]:
    """The protocol's regions; if it has under two, also the first contrast's largest confirmed."""
    wanted = run.protocol.connectivity.regions or list(run.regions)[:MAX_REGIONS]
    found = {name: run.regions[name] for name in wanted if len(run.regions.get(name, ()))}
    first = next(iter(run.maps.values()), None)
    if len(wanted) < 2 and run.brain and first and first.confirmed:
        lattice = run.brain.lattice
        table = find_regions(lattice, lattice.take(first.confirmed_mask), first.brain_z, run.affine)
        for row in np.flatnonzero(table.sizes >= _FEWEST_VOXELS)[:_MOST_CONFIRMED]:
            place = ", ".join(str(round(mm)) for mm in table.centroid_mm[row])
            found[f"({place}) mm"] = table.members[table.labels == row]
    return found


def cleaned(run: Snapshot, regions: Sequence[Ints]) -> F64 | None:
    """``[volume, region]`` without drift and motion, standardised; NaN where not fitted."""
    design = DesignMatrix.of(run)
    if run.brain is None or len(design.indices) < design.nuisance.shape[1] + _FEWEST_VOLUMES:
        return None
    means = (run.brain.series.mean(v, design.indices).astype(np.float64) for v in regions)
    fits = (DesignMatrix.of(run, v).fit(mean)[0] for v, mean in zip(regions, means, strict=True))
    signals = np.column_stack(list(fits))
    series = np.full((design.indices[-1] + 1, len(regions)), np.nan)
    series[design.indices] = (signals - signals.mean(axis=0)) / np.maximum(
        signals.std(axis=0), 1e-9
    )
    return series


def measure(run: Snapshot, names: Sequence[str], courses: Sequence[F64]) -> Connectivity:
    """Measure connectivity from the `cleaned` time courses of one run or more."""
    gap = np.full((1, len(names)), np.nan)
    joined = np.vstack([part for series in courses for part in (series, gap)])
    whole = joined[np.isfinite(joined[:, 0])]
    values, p = granger(joined, run.protocol.connectivity.order) or (None, None)
    return Connectivity(
        run.run,
        run.index,
        list(names),
        len(whole),
        (whole.T @ whole / len(whole)).tolist(),
        None if values is None else values.tolist(),
        None if p is None else p.tolist(),
        edge_probabilities(courses).tolist(),
    )


def connectivity(run: Snapshot) -> Connectivity | None:
    """Measure a run's connectivity, or return None with under two regions or too few volumes."""
    found = nodes(run)
    series = cleaned(run, list(found.values())) if len(found) > 1 else None
    return None if series is None else measure(run, list(found), [series])
