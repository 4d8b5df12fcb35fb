"""The real EPI volume that ships with nibabel, and simulated runs as messages."""

from collections.abc import Iterator
from importlib.resources import as_file, files

import nibabel as nib
import numpy as np

from boldstream.algorithms.core.arrays import F32, F64
from boldstream.algorithms.simulation import SimulatedScanner
from boldstream.streaming import Volume


def example_epi() -> tuple[F32, F64]:
    """One volume and its affine."""
    with as_file(files("nibabel") / "tests" / "data" / "example4d.nii.gz") as path:
        image = nib.load(path)
        return np.asfortranarray(image.dataobj[..., 0], np.float32), image.affine


def scan(scanner: SimulatedScanner, run: str) -> Iterator[Volume]:
    """A simulated run as messages."""
    for index, data in enumerate(scanner):
        yield Volume(run, index, data, scanner.affine, scanner.settings.tr, phase_axis=1)
