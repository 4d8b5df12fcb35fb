"""The console's time course comes from the map's own model."""

import numpy as np
from msgspec import convert
from msgspec.structs import replace

from boldstream.service.pipeline.run import Run
from boldstream.service.protocols.schema import Protocol
from boldstream.service.protocols.setup import Setup
from boldstream.service.results.secondary.time_courses import DesignMatrix
from tests import scans


def test_a_voxels_course_has_the_effect_of_the_map(tmp_path):
    slices = scans.volumes()[0].shape[2]
    times = tuple(np.random.default_rng(0).permutation(slices) * 2 / slices)
    volumes = [replace(volume, slice_times=times) for volume in scans.volumes()]
    protocol = convert({"design": {"derivatives": 2}, "contrasts": {"tap": "tap"}}, Protocol)
    run = Run("r", volumes[0], Setup(None, protocol, list(scans.EVENTS)), tmp_path)
    for volume in volumes:
        list(run.process(volume))
    run.flush()
    final = run.final_state()
    run.close()
    brain = final.run.brain
    effects = brain.lattice.take(final.contrasts["tap"].images["effect"])
    for voxel in np.argsort(-final.run.maps["tap"].brain_z)[:40:4, None]:
        design = DesignMatrix.of(final.run, voxel)
        signal = brain.series.mean(voxel, design.indices).astype(float)
        weights = np.linalg.lstsq(np.hstack([design.task, design.nuisance]), signal)[0]
        tap = weights[design.conditions.index("tap")]
        np.testing.assert_allclose(tap, effects[voxel], rtol=0.003)
