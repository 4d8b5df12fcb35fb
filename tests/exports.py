"""Exports of a made-up scanner, and a watcher that tests can step through."""

import io
import json
import time

import nibabel as nib
import numpy as np
import pydicom
import pytest
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid
from scipy.ndimage import map_coordinates

from boldstream.streaming import Notice, Volume
from boldstream.streaming.adapters.feed import Feed
from boldstream.streaming.adapters.options import Options
from boldstream.streaming.adapters.watching.watcher import Watcher

PATIENT = {"PatientName": "Qwertson^Zyx", "PatientID": "ID77123", "PatientBirthDate": "19611224"}
# What the slices of `classic` amount to, in RAS+.
AFFINE = np.array([[-3, 0, 0, 20], [0, -2, 0, 30], [0, 0, 4, -10], [0, 0, 0, 1.0]])


def voxels(volumes=3, shape=(8, 6, 4), seed=0):
    return np.random.default_rng(seed).integers(1, 4000, (*shape, volumes), dtype=np.uint16)


def classic(data, number=5, description="motor", descending=False, **tags):
    """A Dataset for each slice of ``data[x, y, z, t]``, with no private tag and no time index."""
    files, slices = [], range(data.shape[2])
    for t in range(data.shape[3]):
        for z in reversed(slices) if descending else slices:
            file = pydicom.Dataset()
            file.update(
                PATIENT
                | {
                    "SOPClassUID": MRImageStorage,
                    "SOPInstanceUID": generate_uid(),
                    "StudyInstanceUID": "1.2.3",
                    "SeriesInstanceUID": f"1.2.3.{number}",
                    "SeriesNumber": number,
                    "SeriesDescription": description,
                    "InstanceNumber": len(files) + 1,
                    "Manufacturer": "CANON_MEC",
                    "ImageType": ["ORIGINAL", "PRIMARY", "M"],
                    "ScanningSequence": "EP",
                    "MRAcquisitionType": "2D",
                    "RepetitionTime": 1500,
                    "EchoTime": 30,
                    "ImagePositionPatient": [-20, -30, -10 + 4 * z],
                    "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
                    "PixelSpacing": [2, 3],
                    "SliceThickness": 3,
                }
                | {k: v(t) if callable(v) else v for k, v in tags.items()}
            )
            file.set_pixel_data(data[:, :, z, t].T.copy(), "MONOCHROME2", 16)
            file.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
            files.append(file)
    return files


def as_bytes(file):
    pydicom.dcmwrite(buffer := io.BytesIO(), file, enforce_file_format=True)
    return buffer.getvalue()


def write(folder, files, prefix="f"):
    folder.mkdir(parents=True, exist_ok=True)
    for file in files:
        (folder / f"{prefix}{file.SeriesNumber}.{file.InstanceNumber}").write_bytes(as_bytes(file))


class Watching:
    def __init__(self, folder, since=None, patience=0, **options):
        self.sent = []
        feed = Feed("folder", self.sent.append)
        self.watcher = Watcher(folder, feed, Options(**options), since, patience)

    @property
    def volumes(self):
        return sorted((m for m in self.sent if isinstance(m, Volume)), key=lambda v: v.index)

    @property
    def notices(self):
        return " ".join(m.message for m in self.sent if isinstance(m, Notice))

    def step(self, times=1):
        for _ in range(times):
            self.watcher.step()

    def until(self, done):
        """``done`` is a number of volumes, or a function."""
        deadline = time.monotonic() + 60
        while not (done() if callable(done) else len(self.volumes) >= done):
            assert time.monotonic() < deadline, (len(self.sent), self.notices)
            self.step()
            time.sleep(0.002)
        return self.volumes


def joined(volumes):
    return np.stack([volume.as_float32() for volume in volumes], axis=-1)


def assert_expected(case, data, affine, tr, times, name="expected"):
    """Against another converter's image, in world space."""
    image, facts = (
        nib.load(case / f"{name}.nii.gz"),
        json.loads((case / f"{name}.json").read_text()),
    )
    expected = image.get_fdata().reshape(*image.shape[:3], -1)
    assert data.size == expected.size and tr == pytest.approx(facts["RepetitionTime"])
    places = np.indices(expected.shape[:3]).reshape(3, -1).T
    ours = nib.affines.apply_affine(np.linalg.inv(affine) @ image.affine, places)
    assert np.linalg.norm((ours - ours.round()) @ affine[:3, :3].T, axis=1).max() < 0.1
    ours = ours.round()
    found = np.stack([map_coordinates(data[..., t], ours.T, order=0) for t in range(data.shape[3])])
    wanted = expected.reshape(-1, expected.shape[3]).T
    np.testing.assert_allclose(
        found * wanted.sum() / found.sum(dtype=float), wanted, rtol=1e-4, atol=1e-3
    )
    if facts["SliceTiming"]:
        slices = ours[: expected.shape[2], 2].astype(int)
        # dcm2niix rounds a time of day to float32, which has steps of 1/64 s.
        np.testing.assert_allclose(np.array(times)[slices], facts["SliceTiming"], atol=1 / 64)
