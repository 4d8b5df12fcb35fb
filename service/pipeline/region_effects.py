"""Each contrast in each region of interest, from a fit to the region's mean signal."""

from collections.abc import Mapping, Sequence

import numpy as np

from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.glm.model import RecursiveGlm
from boldstream.service.pipeline.analysis import AnalysedVolume, Analysis
from boldstream.service.pipeline.outputs import PercentChange
from boldstream.streaming import RegionEffect, RegionSignal


class RegionEffects:
    """Regions that are placed at the same volume share one model, which begins there."""

    def __init__(self, analysis: Analysis, voxel_mm3: float) -> None:
        self._analysis, self._voxel_mm3 = analysis, voxel_mm3
        self._events: list[Event] = []
        self._models: list[tuple[list[str], RecursiveGlm]] = []
        self.follow(list(analysis.members))

    def follow(self, names: Sequence[str]) -> None:
        """Report on these regions of the analysis from the next volume on."""
        analysis = self._analysis
        if names := [name for name in names if name in analysis.members]:
            # The means are fitted as voxels that have no neighbours.
            apart = Lattice((np.arange(2 * len(names)) % 2 == 0).reshape(-1, 1, 1))
            whole = analysis.model
            model = RecursiveGlm(apart, whole.tr, whole.settings, len(analysis.confounds.columns))
            model.add_events(self._events)
            self._models.append((names, model))

    def add_events(self, events: Sequence[Event]) -> None:
        self._events += events
        for _, model in self._models:
            model.add_events(events)

    def measure(
        self, volume: AnalysedVolume, outputs: Mapping[str, float | None]
    ) -> dict[str, RegionSignal]:
        regions = {}
        for names, model in self._models:
            members = [self._analysis.members[name] for name in names]
            if not volume.excluded:
                means = [volume.prepared.values[voxels].mean() for voxels in members]
                model.update(volume.index, np.array(means, np.float32), volume.confounds)
            effects: list[dict[str, RegionEffect]] = [{} for _ in names]
            for name, found in volume.maps.items():
                contrast = self._analysis.contrasts[name]
                statistic = model.statistic(contrast)
                size = None if statistic is None else model.percent_change(contrast)
                for row, voxels in enumerate(members):
                    confirmed = int(np.count_nonzero(found.active["confirmed"][voxels]))
                    effects[row][name] = RegionEffect(
                        None if statistic is None else float(statistic.z[row]),
                        None if size is None else float(size[row]),
                        confirmed,
                        confirmed * self._voxel_mm3,
                        int(np.count_nonzero(found.ruled_out[voxels])),
                    )
            for name, voxels, effect in zip(names, members, effects, strict=True):
                regions[name] = RegionSignal(len(voxels), outputs[PercentChange.name(name)], effect)
        return regions
