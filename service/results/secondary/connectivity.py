"""Connectivity among a run's regions, or among the same regions over several runs."""

from collections.abc import Iterator, Sequence
from itertools import chain, zip_longest

import numpy as np

from boldstream.algorithms.clustering.regions import find_regions
from boldstream.algorithms.connectivity.granger import granger
from boldstream.algorithms.connectivity.network import MAX_REGIONS, edge_probabilities
from boldstream.algorithms.core.arrays import F64, Ints
from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.service.results.secondary.time_courses import DesignMatrix
from boldstream.service.storage.layout import unused
from boldstream.streaming import Connectivity, Map

_FEWEST_VOLUMES = 20  # beyond the nuisance columns
_FEWEST_VOXELS = 5
_MOST_CONFIRMED = 8


def nodes(run: Snapshot) -> dict[str, Ints]:
    """The protocol's regions; if it has under two, also each contrast's largest confirmed."""
    wanted = run.protocol.connectivity.regions or list(run.regions)[:MAX_REGIONS]
    found = {name: run.regions[name] for name in wanted if len(run.regions.get(name, ()))}
    if len(wanted) >= 2:
        return found
    in_turn = chain.from_iterable(zip_longest(*(_confirmed(run, m) for m in run.maps.values())))
    chosen: list[Ints] = []
    for name, voxels in filter(None, in_turn):
        # Two contrasts may confirm one place, which would only correlate with itself.
        is_new = not any(np.isin(voxels, other).any() for other in chosen)
        if is_new and len(chosen) < _MOST_CONFIRMED:
            chosen.append(voxels)
            found[unused(name, found.__contains__)] = voxels
    return found


def _confirmed(run: Snapshot, found: Map) -> Iterator[tuple[str, Ints]]:
    """A map's regions, largest first, each with the name that its table has."""
    if run.brain is None or not found.confirmed:
        return
    lattice = run.brain.lattice
    table = find_regions(lattice, lattice.take(found.confirmed_mask), found.brain_z, run.affine)
    listed = [region for region in found.regions if region.tier == "confirmed" and region.label]
    for row in np.flatnonzero(table.sizes >= _FEWEST_VOXELS)[:_MOST_CONFIRMED]:
        centre = table.centroid_mm[row]
        label = next(
            (r.label for r in listed if np.allclose(r.centroid_mm, centre, atol=0.5)), None
        )
        place = ", ".join(str(round(mm)) for mm in table.peak_mm[row])
        name = label.split("; ")[0] if label else f"({place}) mm"
        if len(run.maps) > 1:
            name = f"{found.contrast}: {name}"
        yield name, table.members[table.labels == row]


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
