"""Other detectors' maps of a run, live or saved."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import voxel_sizes

from boldstream.algorithms.clustering.regions import find_regions
from boldstream.algorithms.core.arrays import F32
from boldstream.algorithms.detectors import DETECTORS, Detector, Finding, Scene
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.batch import contrast_rows
from boldstream.algorithms.glm.contrasts import Contrast
from boldstream.algorithms.glm.filtered import FilteredGlm, temporal_filter
from boldstream.service.pipeline.analysis import LISTED, listed_regions, model_settings
from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.service.protocols.setup import Setup
from boldstream.service.results.secondary.time_courses import DesignMatrix
from boldstream.streaming import Opinion
from boldstream.streaming.messages.outbound import MapState

_MOST_FILTERED = 4000  # volumes, as the matrices grow with their square
_BLOCK = 2**24  # values at a time


def contrast_of(run: Snapshot, name: str) -> Contrast:
    contrasts = Setup(protocol=run.protocol, events=list(run.events)).contrasts()
    return next(contrast for contrast in contrasts if contrast.name == name)


@dataclass
class DetectorRunner:
    """One detector on one contrast. Asked again about the same run, it reads only what is new."""

    detector: str
    contrast: str
    state: Detector | None = None
    _read: int = 0

    def finding(self, run: Snapshot, z: F32 | None = None) -> Finding:
        """Run the detector on the run's z map, or on ``z`` if it is given."""
        found = run.maps[self.contrast]
        z = found.brain_z if z is None else z
        if run.brain is None or found.state == "waiting":
            return Finding(np.zeros(len(z), bool), "The contrast cannot be estimated yet.", z)
        if self.state is None or list(self.state.scene.events) != list(run.events):
            self.state, self._read = DETECTORS[self.detector](self._scene(run)), 0
        if self.state.reads_volumes:
            indices, confounds = run.fitted
            if not len(indices):
                raise InputError(f"{self.detector} needs the run's aligned series, which is gone")
            for index, row in zip(indices[self._read :], confounds[self._read :], strict=True):
                self.state.add(int(index), run.brain.series.volume(int(index)), row)
                self._read += 1
        return self.state.guarded(z, run.brain.lattice.take(found.confirmed_mask))

    def opinion(self, run: Snapshot, finding: Finding | None = None) -> Opinion:
        found, finding = run.maps[self.contrast], finding or self.finding(run)
        regions = []
        if run.brain and finding.active.any():
            table = find_regions(run.brain.lattice, finding.active, finding.z, run.affine)
            regions = listed_regions(table, "provisional", run.affine, LISTED)
        head = run.run, found.index, self.contrast, run.shape, run.affine, found.inside
        state: MapState = "waiting" if found.state == "waiting" else "ready"
        tiers = finding.active.astype(np.uint8)
        return Opinion(
            *head,
            finding.z,
            tiers,
            state,
            regions=regions,
            detector=self.detector,
            note=finding.note,
        )

    def _scene(self, run: Snapshot) -> Scene:
        assert run.brain
        design, detection = run.protocol.design, run.protocol.detection
        return Scene(
            run.brain.lattice,
            voxel_sizes(run.affine),
            run.tr,
            run.events,
            contrast_of(run, self.contrast),
            model_settings(design),
            len(run.confounds.columns),
            detection.alpha,
            detection.rft_smoothing_mm,
        )


def filtered_z(run: Snapshot, name: str) -> tuple[F32, float] | None:
    """A contrast's z map under SPM99's noise model, and its effective degrees of freedom."""
    design, contrast = DesignMatrix.of(run), contrast_of(run, name)
    rows = contrast_rows(contrast, design.conditions)
    if run.brain is None or rows is None or run.maps[name].state == "waiting":
        return None
    if len(design.indices) > _MOST_FILTERED:
        raise InputError(f"--noise spm99 takes runs of up to {_MOST_FILTERED:,} volumes")
    settings, series = run.protocol.design, run.brain.series
    columns = np.column_stack([design.task, run.fitted[1], np.ones(len(design.indices))])
    model = FilteredGlm(columns, temporal_filter(design.indices, run.tr, settings.high_pass_s))
    rows = np.pad(rows, ((0, 0), (0, columns.shape[1] - rows.shape[1])))
    step = _BLOCK // len(columns)
    parts = [
        model.z(series.block(design.indices, slice(start, start + step)), rows, contrast.is_f)
        for start in range(0, run.brain.lattice.count, step)
    ]
    return np.concatenate(parts), model.dof
