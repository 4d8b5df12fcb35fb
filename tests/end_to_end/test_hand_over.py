"""From the scanner's files, through the service, into a real archive and back."""

import json
import subprocess
from contextlib import contextmanager

import numpy as np
import pydicom
import pytest
from nibabel.affines import apply_affine

from tests import exports, scans
from tests.end_to_end.harness import COMMAND, Service, boldstream, until, wait_for
from tests.fixtures.make import PROTOCOL, volumes
from tests.handover import converted, errors, headers, isolated, program


@contextmanager
def orthanc(folder):
    """Yield the command that reaches it."""
    command = isolated(program("Orthanc"), "orthanc.json")
    settings = {"StorageDirectory": "stored", "IndexDirectory": "index", "Plugins": []}
    settings |= {"HttpServerEnabled": False, "DicomAet": "PACS", "DicomCheckCalledAet": True}
    folder.mkdir()
    (folder / "orthanc.json").write_text(json.dumps(settings | {"DicomPort": 4242}))
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(command, cwd=folder, stderr=log)
    try:
        wait_for(
            lambda: process.poll() is not None or "has started" in (folder / "log").read_text()
        )
        assert process.poll() is None, (folder / "log").read_text()
        inside = ["--target", str(process.pid), "--user", "--net", "--preserve-credentials"]
        yield [program("nsenter"), *inside, *COMMAND]
    finally:
        process.kill()
        process.wait()


@pytest.mark.long
def test_a_scanned_run_reaches_the_archive_in_its_own_study(tmp_path):
    data = np.stack([volume.as_float32() for volume in volumes("")], -1).clip(0).astype(np.uint16)
    files = exports.classic(data, RepetitionTime=2000, FrameOfReferenceUID="1.2.3.77")
    for number, file in enumerate(files):
        # The columns lead to the right, so the blob in the first of them is on the left.
        file.ImageOrientationPatient, file.PixelSpacing = [-1, 0, 0, 0, -1, 0], [8, 8]
        file.ImagePositionPatient = [52, 52, -36 + 8 * (number % 10)]
        file.NumberOfTemporalPositions = 60
    (scanner := tmp_path / "scanner").mkdir()
    (tmp_path / "protocols").mkdir()
    (tmp_path / "protocols/motor.toml").write_text('series = "motor"\n' + PROTOCOL)
    config = 'protocols = "protocols"\n[[sources]]\nfolder = "scanner"\n'
    with Service(tmp_path, config=config) as service, service.client() as client:
        exports.write(scanner, files)
        until(client)
    (run,) = service.runs.glob("s005*")
    (visit,) = service.runs.glob(".visits/*/visit.json")
    said = boldstream("export", visit.parent, "--out", tmp_path / "bids").stdout
    assert "is sub-01_task-motor_run-1" in said and "Left out" not in said
    out, like = tmp_path / "out", scanner / "f5.333"
    with orthanc(tmp_path / "orthanc") as command:
        flags = ["--dicom", "--out", out, "--like", like, "--send", "WRONG@127.0.0.1:4242"]
        assert "refused us" in boldstream("export", run, *flags, status=2, command=command).stderr
        boldstream("export", out, "--send", "PACS@127.0.0.1:4242", command=command)
    stored = [path for path in (tmp_path / "orthanc/stored").rglob("*") if path.is_file()]
    assert len(stored) == len(headers(out)) == 32 and not errors(out)
    (back := tmp_path / "back").mkdir()
    for path in stored:
        file = pydicom.dcmread(path)
        assert (file.PatientID, file.StudyInstanceUID) == ("ID77123", "1.2.3")
        assert file.FrameOfReferenceUID == "1.2.3.77"
        if "navigation" in file.SeriesDescription:
            path.rename(back / path.name)
    values, places = converted(back, tmp_path / "nifti")
    confirmed = np.argwhere(scans.image(run / "contrast-tapping_desc-confirmed_mask.nii.gz"))
    wanted, found = apply_affine(volumes("")[0].affine, confirmed), places[values == values.max()]
    assert len(found) == len(wanted) > 20 and found[:, 0].mean() < -15
    assert np.linalg.norm(found[:, None] - wanted, axis=2).min(axis=0).max() < 0.01
