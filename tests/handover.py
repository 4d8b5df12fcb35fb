"""Runs with a planted map, and other programs that read what `export` writes."""

import os
import shutil
import subprocess
from dataclasses import replace
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest
from nibabel.affines import apply_affine

from boldstream.algorithms.core.resampling import Image
from boldstream.service.pipeline.anatomy.results import Anatomy
from boldstream.service.results.export.dicom.folder import write_dicom
from boldstream.service.results.folder.reader import read_snapshot
from boldstream.streaming import Map

FINISHED = Path(__file__).parent / "fixtures/format-2/runs/finished"


def program(name):
    """A program's path. Without it a test is skipped, except in CI."""
    found = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    if found is None and not os.environ.get("CI"):
        pytest.skip(f"needs {name}")
    assert found, f"{name} is not installed"
    return found


def isolated(*command):
    """A command that runs in a network of its own, which has only loopback.

    It is for programs that listen on every address. Where there can be none, a test is skipped.
    """
    unshare = [program("unshare"), "--map-root-user", "--net"]
    if subprocess.run([*unshare, "true"]).returncode:
        pytest.skip("cannot make a network namespace, without which a server would be exposed")
    return [*unshare, "sh", "-c", '"$0" link set lo up && exec "$@"', program("ip"), *command]


@cache
def _stored():
    return read_snapshot(FINISHED)


def map_of(z, confirmed, affine, name="tap", state="ready"):
    tiers = Map.pack_tiers(provisional=z.ravel("F") > 0, confirmed=confirmed.ravel("F"))
    inside = np.packbits(np.ones(z.size, bool))
    return Map("run", 0, name, z.shape, affine, inside, z.ravel("F").astype("f4"), tiers, state)


def planted(affine, shape=(9, 7, 5), t1=False, reference=None, names=("tap",), **fields):
    """A run whose voxels all differ in z, with an L of confirmed ones and one dark voxel."""
    z = np.arange(np.prod(shape)).reshape(shape) / np.prod(shape) * 12 - 3
    confirmed = np.zeros(shape, bool)
    confirmed[:3, 0, 0] = confirmed[0, :2, 0] = confirmed[0, 0, :2] = True
    if reference is None:
        reference = np.full(shape, 500, "f4")
        reference[-1, -1, -1] = 200
    anatomy = None
    if t1:  # its dark voxel is at another corner
        finer = np.diag([0.5, 0.5, 0.5, 1])
        finer[:3, 3] = -0.25
        data = np.full(np.array(shape) * 2, 80, "f4")
        data[-2:, :2, -2:] = 30
        anatomy = Anatomy(Image(data, affine @ finer))
    brain = replace(_stored().brain, reference=reference, mask=reference > 0.2 * reference.mean())
    maps = {name: map_of(z, np.roll(confirmed, n, 0), affine, name) for n, name in enumerate(names)}
    fields = {"maps": maps, "anatomy": anatomy, "protocol_name": "motor"} | fields
    return replace(_stored(), shape=shape, affine=affine, brain=brain, **fields)


def export(run, out, contrasts=(), like=None):
    """Write a run or a list of them, and return what was said."""
    said = []
    write_dicom(run if isinstance(run, list) else [run], out, contrasts, like, said.append)
    return "\n".join(said)


def headers(out):
    return [pydicom.dcmread(path) for path in sorted(out.rglob("*.dcm"))]


def pixels(folder):
    """Every pixel's value and RAS+ position, by the standard's formula (PS3.3 C.7.6.2.1.1)."""
    values, places = [], []
    for file in headers(folder):
        planes = [(file.pixel_array, file, file, file)]
        if "NumberOfFrames" in file:
            shared = file.SharedFunctionalGroupsSequence[0]
            frames = file.pixel_array.reshape(-1, file.Rows, file.Columns)
            both = shared.PlaneOrientationSequence[0], shared.PixelMeasuresSequence[0]
            owns = file.PerFrameFunctionalGroupsSequence
            planes = [
                (f, own.PlanePositionSequence[0], *both)
                for f, own in zip(frames, owns, strict=True)
            ]
        for plane, position, direction, sizes in planes:
            along, down = np.array(direction.ImageOrientationPatient, float).reshape(2, 3)
            assert abs(along @ down) < 1e-5
            row, column = np.indices(plane.shape[:2]).reshape(2, -1, 1)
            lps = np.array(position.ImagePositionPatient, float)
            lps = lps + column * sizes.PixelSpacing[1] * along + row * sizes.PixelSpacing[0] * down
            values.append(plane.reshape(len(lps), *plane.shape[2:]))
            places.append(lps * (-1, -1, 1))
    return np.concatenate(values), np.concatenate(places)


def converted(folder, scratch):
    """The same, as dcm2niix reads them. Colours come as records of R, G and B."""
    scratch.mkdir(parents=True)
    command = [program("dcm2niix"), "-g", "i", "-b", "n", "-f", "x", "-o", scratch, folder]
    subprocess.run(command, check=True, capture_output=True)
    (path,) = scratch.glob("*.nii")
    image = nib.load(path)
    shape = (*image.shape, 1)[:3]
    places = apply_affine(image.affine, np.indices(shape).reshape(3, -1).T)
    return np.asarray(image.dataobj).ravel(), places


def errors(out):
    """What dciodvfy finds wrong with the first object of each series."""
    paths = sorted(out.rglob("*-0001.dcm"))
    assert paths
    found = []
    for path in paths:
        report = subprocess.run([program("dciodvfy"), path], capture_output=True).stderr
        lines = report.decode(errors="replace").splitlines()
        assert {"MRImage", "SCImage", "Segmentation", "ParametricMap"} & set(lines), lines
        found += [f"{path.name}: {line}" for line in lines if line.startswith("Error")]
    return found
