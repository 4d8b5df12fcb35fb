"""Which experiments there are, and how large."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from boldstream.algorithms.errors import InputError
from boldstream.service.inputs.recording import open_recording
from boldstream.service.protocols.schema import Detection, Preprocessing
from boldstream.service.protocols.setup import Setup
from boldstream.service.validation import (
    anatomy,
    detectors,
    false_alarms,
    foundations,
    papers,
    sensitivity,
)
from boldstream.service.validation.example import example_epi
from boldstream.service.validation.experiment import Experiment
from boldstream.service.validation.runs import Stretch

_SHORTEST_REST = 180.0  # seconds; each half must hold a few of the longest blocks


@dataclass(frozen=True)
class Sizes:
    runs: int = 400  # of each kind of simulated noise
    designs: int = 120
    placings: int = 6
    null_maps: int = 4000
    movements: int = 30
    comparisons: bool = True
    images: int = 20  # and networks, displacements, and designs for the other detectors


QUICK = Sizes(
    runs=10, designs=6, placings=2, null_maps=400, movements=3, comparisons=False, images=2
)


def experiments(
    setup: Setup,
    rest: Path | None,
    task: Path | None,
    sizes: Sizes,
    seed: int,
    t1: Path | None = None,
    brains: Path | None = None,
) -> dict[str, Callable[[], Experiment]]:
    """By name, those for which there is data."""
    protocol = replace(setup.protocol, contrasts={}, volumes=None)
    invented = replace(setup, protocol=protocol)
    # Masks belong to the site's scan, and mean nothing on a simulated head.
    steps: Preprocessing = replace(protocol.preprocessing, mask=None)
    detection: Detection = replace(protocol.detection, search=[])
    anywhere = Setup(
        protocol=replace(protocol, tr=None, regions={}, preprocessing=steps, detection=detection)
    )
    scans = {
        name: _whole(path, protocol.tr) for name, path in (("rest", rest), ("task", task)) if path
    }

    def motion() -> Experiment:
        heads = {"nibabel's example EPI": example_epi()}
        for name, scan in scans.items():
            volume = scan.volumes()[scan.count // 2]
            heads[f"the {name} scan"] = np.nan_to_num(volume.as_float32()), volume.affine
        return foundations.motion(heads, sizes.movements, seed)

    found = {
        "clustering": lambda: foundations.clustering(sizes.null_maps, seed),
        "motion": motion,
        "simulated": lambda: false_alarms.simulated(anywhere, sizes.runs, seed),
        "fields": lambda: detectors.smooth_fields(sizes.null_maps // 4, seed),
        "rajapakse": lambda: papers.rajapakse(sizes.images, seed),
        "zhou": lambda: papers.zhou(seed),
        "network": lambda: papers.network(max(sizes.images, 10), seed),
    }
    if rest:
        whole = scans["rest"]
        if whole.seconds < _SHORTEST_REST:
            raise InputError(f"{rest}: lasts {whole.seconds:.0f} s; give 3 minutes of rest or more")
        found["rest"] = lambda: false_alarms.resting(invented, whole, sizes.designs, seed)
        found["planted"] = lambda: sensitivity.planted(
            anywhere, whole, sizes.placings, seed, sizes.comparisons
        )
        found["detectors"] = lambda: detectors.resting(invented, whole, sizes.images, seed)
        if sizes.comparisons:
            found["phantom"] = lambda: sensitivity.phantom(anywhere, whole)
    if task:
        if not setup.events:
            raise InputError("--task needs its events; give --events")
        found["task"] = lambda: foundations.task(setup, scans["task"])
    if t1:
        if not task:
            raise InputError("--t1 needs a scan of the same head; give --task")
        found["coregistration"] = lambda: anatomy.displaced(scans["task"], t1, sizes.images, seed)
    if brains:
        found["atlas"] = lambda: anatomy.leave_one_out(brains)
    return found


def _whole(path: Path, tr: float | None) -> Stretch:
    recording = open_recording(path, tr)
    return Stretch(path, recording.tr, 0, len(recording))
