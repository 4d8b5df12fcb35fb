"""A run, landmarks and head coordinates with known positions, for the tests of fusion."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from boldstream.service.cli import app


def rigid(degrees, shift):
    return from_matvec(Rotation.from_euler("xyz", degrees, True).as_matrix(), shift)


# In Neuromag's head coordinates. The ears differ, so that CTF's axes are not merely a quarter turn.
LANDMARKS = {"nasion": (0, 98, 0), "lpa": (-68, 0, 0), "rpa": (80, 0, 0)}
HEAD_TO_RUN = rigid((8, -4, 6), (2, -5, -55))
RUN_TO_T1 = rigid((-10, 5, 7), (9, 22, -14))
BLOBS = ((-40, 0, 16), (40, -8, 8), (0, -48, 24))  # in the run


def table(path, markers, matrix=None):
    places = apply_affine(np.eye(4) if matrix is None else matrix, list(markers.values()))
    rows = [f"{name}\t{x}\t{y}\t{z}\n" for name, (x, y, z) in zip(markers, places, strict=True)]
    path.write_text("name\tx\ty\tz\n" + "".join(rows), encoding="utf-8")
    return path


def run_with(folder, centres=BLOBS, label=None):
    """A stored run, with a cube of confirmed voxels around each of these places."""
    shutil.copytree(Path(__file__).parent / "fixtures/format-3/runs/finished", folder)
    summary = json.loads((folder / "run.json").read_text())
    affine, regions = np.array(summary["affine"]), summary["contrasts"]["tapping"]["regions"]
    places = apply_affine(affine, np.moveaxis(np.indices(summary["shape"]), 0, -1))
    mask = np.any([np.abs(places - centre).max(axis=-1) < 8 for centre in centres], axis=0)
    for name, values in (
        ("contrast-tapping_desc-confirmed_mask", mask),
        ("desc-brain_mask", np.ones_like(mask)),
    ):
        nib.save(nib.Nifti1Image(values.astype("u1"), affine), folder / f"{name}.nii.gz")
    (folder / "desc-aligned_series.i16").unlink()
    fields = {"voxels": 8, "volume_mm3": 4096, "label": label}
    regions[:1] = [regions[0] | fields | {"centroid_mm": centre} for centre in centres]
    (folder / "run.json").write_text(json.dumps(summary))
    return folder


def command(capsys, caplog):
    """Runs boldstream in this process, and returns all that it says."""

    def run(*arguments, status=0):
        caplog.clear()
        found = app.run(list(map(str, arguments)))
        said = "".join(capsys.readouterr()) + caplog.text
        assert found == status, said
        return said

    return run
