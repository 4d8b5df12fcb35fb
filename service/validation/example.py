"""The real EPI volume that ships with nibabel, and the demo's run on it."""

from collections.abc import Iterator
from importlib.resources import as_file, files

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine

from boldstream.algorithms.core.arrays import F32, F64
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.motion import brain_mask
from boldstream.algorithms.simulation import (
    Jerk,
    ScanSettings,
    SimulatedScanner,
    Sphere,
    prepare_head,
)
from boldstream.streaming import Volume

CONTRASTS = {"task": "task", "right_hand": "right_hand - left_hand"}


def example_epi() -> tuple[F32, F64]:
    """One volume and its affine."""
    with as_file(files("nibabel") / "tests" / "data" / "example4d.nii.gz") as path:
        image = nib.load(path)
        return np.asfortranarray(image.dataobj[..., 0], np.float32), image.affine


def demo_scanner(volumes: int = 180) -> SimulatedScanner:
    """Each hand moves in turn and lights up the opposite side; the subject jerks once."""
    head, affine = prepare_head(*example_epi(), voxel_size=2.5)
    brain = apply_affine(affine, np.argwhere(brain_mask(head, affine)))
    affine[:3, 3] -= brain.mean(axis=0)
    hands = ("right_hand", "left_hand")
    onsets = range(16, 2 * volumes - 16, 32)
    events = tuple(Event(onset, 16, hands[n % 2]) for n, onset in enumerate(onsets))
    spheres = (
        Sphere((-36, 0, 6), 12.0, 2.5, hands[:1]),
        Sphere((36, 0, 6), 10.0, 2.5, hands[1:]),
        Sphere((0, 22, 10), 8.0, 1.5),
    )
    jerks = (Jerk(58, (0.3, 1.1, 0.5), (0.008, 0.0, 0.0)),)
    settings = ScanSettings(2.0, volumes, events, spheres, jerks=jerks, smoothness=3.0, unsettled=2)
    return SimulatedScanner(head, affine, settings)


def scan(scanner: SimulatedScanner, run: str) -> Iterator[Volume]:
    """A simulated run as messages."""
    for index, data in enumerate(scanner):
        yield Volume(run, index, data, scanner.affine, scanner.settings.tr, phase_axis=1)
