"""Other programs' motion correction, in milliseconds a volume."""

import subprocess
import tempfile
from importlib.resources import files
from pathlib import Path
from time import perf_counter

import nibabel as nib
import numpy as np
import rtspm

from boldstream.streaming import Volume

# The settings that OpenNFT runs with.
_REALIGN = {"fwhm": 5, "sep": 4, "interp": 4, "wrap": np.zeros((3, 1)), "lkp": np.arange(6)}
_RESLICE = {"interp": 4, "wrap": np.zeros((3, 1)), "mask": 1, "mean": 0, "which": 2}


def python_rtspm(volumes: list[Volume]) -> list[float]:
    """Realign plus reslice, for each volume but the first two, which set it up."""

    def entry(volume: Volume) -> dict[str, object]:
        data = volume.as_float32().astype(np.float64)
        return {"mat": volume.affine.copy(), "dim": np.array(volume.shape), "Vol": data}

    pair, state, times = [entry(volumes[0]), {}], [[] for _ in range(6)], []
    for number, volume in enumerate(volumes[1:], 1):
        pair[1] = entry(volume)
        began = perf_counter()
        pair, *state, _ = rtspm.spm_realign_rt(pair, _REALIGN, number, 1, *state)
        rtspm.spm_reslice_rt(pair, _RESLICE)
        times.append(1000 * (perf_counter() - began))
    return times[1:]


def niimath(volumes: list[Volume]) -> float:
    """``niimath -moco`` on two threads, from and to uncompressed files."""
    program = next(Path(str(files("niimath") / "bin")).glob("niimath*"))
    series = np.stack([volume.data for volume in volumes], axis=-1)
    with tempfile.TemporaryDirectory() as folder:
        nib.save(nib.Nifti1Image(series, volumes[0].affine), Path(folder) / "in.nii")
        command = [program, "in.nii", "-p", "2", "-gz", "0", "-moco", "out.nii"]
        began = perf_counter()
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        return 1000 * (perf_counter() - began) / len(volumes)
