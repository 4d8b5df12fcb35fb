"""What ``boldstream compare`` works out, and the files that it writes."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import msgspec
import numpy as np
from numpy.typing import NDArray

from boldstream.algorithms.clustering.regions import Regions, find_regions
from boldstream.algorithms.core.arrays import F32, F64, Bools
from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.core.resampling import Image, inverse, moved
from boldstream.algorithms.detectors.fuzzy import classify, fuse
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.quality.reliability import dice, fixed_effects, stouffer
from boldstream.service.results.compare.repeats import Aligned
from boldstream.service.results.folder.reader import read_snapshot
from boldstream.service.results.folder.tables import Cell, write_table
from boldstream.service.results.fusion.head import HeadCoordinates
from boldstream.service.results.secondary import connectivity
from boldstream.service.results.secondary.detectors import DetectorRunner
from boldstream.service.storage import layout
from boldstream.service.storage.nifti import write_image
from boldstream.service.storage.summary import read_summary
from boldstream.streaming import Connectivity
from boldstream.streaming.files.images import read_image

Row = dict[str, Cell]


@dataclass(frozen=True)
class Agreement:
    """One contrast, on the first run's grid. ``counts`` says in how many runs a voxel is active.

    ``regions`` are those of the voxels that are active in most runs.
    """

    counts: NDArray[np.uint8]
    z: F32
    pairs: list[Row]
    points: list[Row]
    regions: Regions
    fused: tuple[F32, Bools] | None


class Comparison:
    def __init__(self, folders: Sequence[Path]) -> None:
        if len({folder.resolve() for folder in folders}) < len(folders):
            raise InputError("a run is named twice, and would count as its own repeat")
        self._folders, self._summaries = folders, [read_summary(folder) for folder in folders]
        runs = list(map(read_snapshot, folders, self._summaries))
        self._runs = [Aligned.to(runs[0], run) for run in runs]
        self.first, self.affine = runs[0], runs[0].affine
        self.contrasts = [name for name in runs[0].maps if all(name in run.maps for run in runs)]
        self._covered = [a.carry(a.run.brain.mask) > 0 for a in self._runs if a.run.brain]

    def agreement(
        self, name: str, detector: str | None, points: tuple[list[str], F64] | None
    ) -> Agreement:
        masks, memberships = [], []
        for each in self._runs:
            assert each.run.brain
            active, image = each.run.maps[name].confirmed_mask, each.run.brain.lattice.image
            if detector:
                found = DetectorRunner(detector, name).finding(each.run)
                active = image(found.active)
                if found.membership is not None:
                    memberships.append(each.carry(image(found.membership)))
            masks.append(each.carry(active) > 0)
        counts, z, fused = np.array(np.sum(masks, axis=0), np.uint8), self._combined(name), None
        if detector and len(memberships) == len(masks):
            shared = Lattice(np.all(self._covered, axis=0))
            degree = fuse([shared.take(each) for each in memberships])
            active = shared.image(classify(degree, shared, detector)) & (counts > 0)
            fused = shared.image(degree), active
        pairs = [self._pair(masks, i, j) for i, j in combinations(range(len(masks)), 2)]
        most = Lattice(2 * counts.astype(int) > len(masks))
        regions = find_regions(most, np.ones(most.count, bool), most.take(z), self.affine)
        nearest = self._nearest(regions, *points) if points else []
        return Agreement(counts, z, pairs, nearest, regions, fused)

    def network(self) -> Connectivity | None:
        """The connectivity among the first run's regions, over all the runs."""
        first, courses = self._runs[0].run, []
        assert first.brain
        regions = connectivity.nodes(first)
        labels = np.zeros((len(regions), first.brain.lattice.count), bool)
        for row, voxels in zip(labels, regions.values(), strict=True):
            row[voxels] = True
        images = [Image(first.brain.lattice.image(row), self.affine) for row in labels]
        for each in self._runs if len(regions) > 1 else ():
            assert each.run.brain
            grid, take = Image(each.run.brain.mask, each.run.affine), each.run.brain.lattice.take
            own = [np.flatnonzero(take(i.onto(grid, inverse(each.matrix), 0).data)) for i in images]
            if all(map(len, own)) and (series := connectivity.cleaned(each.run, own)) is not None:
                courses.append(series)
        return connectivity.measure(first, list(regions), courses) if courses else None

    def write(self, out: Path, name: str, found: Agreement, detector: str | None) -> None:
        file = self._summaries[0].contrasts[name].file
        images = {
            f"contrast-{file}_desc-reliability_dseg.nii.gz": found.counts,
            layout.z_file(f"{file}_desc-fixedeffects"): found.z,
        }
        if found.fused:
            mask = layout.mask_file(file, f"{detector}fused")
            images |= {
                mask.replace("_mask.nii", "_probseg.nii"): found.fused[0],
                mask: found.fused[1],
            }
        for image, values in images.items():
            write_image(out / image, np.asarray(values), self.affine)
        for kind, rows in (("overlap", found.pairs), ("points", found.points)):
            if rows:
                write_table(out / f"contrast-{file}_{kind}.tsv", list(rows[0]), rows)

    def write_centroids(
        self, out: Path, name: str, found: Agreement, head: HeadCoordinates
    ) -> None:
        """The regions' centroids in head coordinates, and then in the first run's."""
        file, regions = self._summaries[0].contrasts[name].file, found.regions
        columns = ["name", *"xyz", "voxels", *(f"centroid_{axis}" for axis in "xyz")]
        rows = []
        for n, (size, place) in enumerate(zip(regions.sizes, regions.centroid_mm, strict=True), 1):
            cells = [f"region_{n}", *moved(head.matrix, place).tolist(), int(size), *place.tolist()]
            rows.append(dict(zip(columns, cells, strict=True)))
        write_table(out / f"contrast-{file}_space-{head.frame}_centroids.tsv", columns, rows)

    def write_network(self, out: Path) -> None:
        if network := self.network():
            (out / layout.CONNECTIVITY).write_bytes(msgspec.json.encode(network))

    def _pair(self, masks: list[Bools], i: int, j: int) -> Row:
        """Compare two runs within the brain that both scanned."""
        both = self._covered[i] & self._covered[j]
        overlap = dice(masks[i] & both, masks[j] & both)
        return {
            "first": self._runs[i].run.id,
            "second": self._runs[j].run.id,
            "dice": overlap,
            "jaccard": None if overlap is None else overlap / (2 - overlap),
            "shared_voxels": int((masks[i] & masks[j]).sum()),
        }

    def _combined(self, name: str) -> F32:
        parts: dict[str, list[F32]] = {"effect": [], "variance": []}
        dofs = []
        for each, folder, summary in zip(self._runs, self._folders, self._summaries, strict=True):
            contrast = summary.contrasts[name]
            if contrast.dof is not None:
                if not (folder / layout.stat_file(contrast.file, "effect")).exists():
                    return stouffer([one.carry(one.run.maps[name].z) for one in self._runs])
                dofs.append(contrast.dof)
                for kind, maps in parts.items():
                    maps.append(
                        each.carry(read_image(folder / layout.stat_file(contrast.file, kind))[0])
                    )
        if not dofs:
            return np.zeros(self._covered[0].shape, np.float32)
        return fixed_effects(parts["effect"], parts["variance"], dofs)

    def _nearest(self, table: Regions, names: list[str], places: F64) -> list[Row]:
        rows = []
        for name, place in zip(names, places, strict=True):
            row: Row = {"name": name, **dict(zip("xyz", place.tolist(), strict=True))}
            row["distance_mm"] = None
            if len(table.sizes):
                distances = np.linalg.norm(table.centroid_mm - place, axis=1)
                near = distances.argmin()
                row |= {"distance_mm": float(distances[near]), "voxels": int(table.sizes[near])}
                row |= {
                    f"centroid_{a}": mm
                    for a, mm in zip("xyz", table.centroid_mm[near].tolist(), strict=True)
                }
            rows.append(row)
        return rows
