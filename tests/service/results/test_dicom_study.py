"""`export --like` joins the right study, and claims only a frame of reference that is true."""

from dataclasses import replace

import numpy as np
import pydicom
import pytest
from scipy import ndimage

from boldstream.algorithms.core.resampling import Image
from boldstream.algorithms.errors import InputError
from boldstream.service.pipeline.anatomy.results import Anatomy
from boldstream.service.results.export.dicom.study import study_like
from boldstream.streaming import Volume
from boldstream.streaming.adapters.options import Options
from boldstream.streaming.adapters.watching.watcher import read_folder
from tests import exports
from tests.handover import errors, export, headers, planted

FRAME = "1.2.3.77"


def head(seed):
    """Heads differ in their detail alone. The lowest slice misses them."""
    x, y, z = np.ogrid[-1:1:32j, -1:1:44j, -1.2:0.6:4j]
    detail = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(32, 44, 4)), 0.6)
    return ((x**2 + y**2 + z**2 < 0.9) * (1000 + 200 * detail)).astype(np.uint16)[..., None]


def scanned(folder, data=None, **tags):
    files = exports.classic(
        head(0) if data is None else data, **{"FrameOfReferenceUID": FRAME} | tags
    )
    exports.write(folder, files)
    return folder / f"f{files[0].SeriesNumber}.1"


def run_of(folder):
    """A run as the service would have made it of these files."""
    found = read_folder(folder, Options(tr=2.0), print, print, lambda *_: None)
    first = next(volume for volume in found if isinstance(volume, Volume))
    fields = {"reference": first.as_float32(), "run": first.run, "study": first.study}
    return planted(first.affine, first.shape, **fields)


@pytest.fixture
def run(tmp_path):
    scanned(tmp_path / "visit/run")
    return run_of(tmp_path / "visit/run")


def test_patient_study_and_frame_come_from_the_file(tmp_path):
    tags = {"PatientName": "Qwërtsön^Zyx", "StudyDate": "20200102", "AccessionNumber": "A1"}
    like = scanned(tmp_path / "run", SpecificCharacterSet="ISO_IR 100", **tags)
    said = export(run_of(like.parent), tmp_path / "out", like=like)
    tags |= {"PatientID": "ID77123", "StudyInstanceUID": "1.2.3", "FrameOfReferenceUID": FRAME}
    for file in headers(tmp_path / "out"):
        assert {tag: file.get(tag) for tag in tags} == tags
    assert "rts" not in said and not errors(tmp_path / "out")


@pytest.mark.parametrize(
    ("declared", "name", "task", "expected"),
    [
        ("ISO_IR 100", "Plain^Name", "tap", "ISO_IR 100"),
        ("ISO_IR 100", "Qwërtsön^Zyx", "Füße", "ISO_IR 100"),
        ("ISO_IR 100", "Qwërtsön^Zyx", "рука", "ISO_IR 192"),
        ("ISO_IR 144", "Люкс^Пётр", "рука", "ISO_IR 144"),
        (["", "ISO 2022 IR 87"], "Yamada^Tarou=山田^太郎", "手", ["", "ISO 2022 IR 87"]),
        (["", "ISO 2022 IR 87"], "Yamada^Tarou=山田^太郎", "Füße", "ISO_IR 192"),
        ("ISO_IR 13", "ﾔﾏﾀﾞ^ﾀﾛｳ", "手", "ISO_IR 192"),
    ],
)
def test_the_character_set_is_kept_where_the_text_fits(tmp_path, declared, name, task, expected):
    like = scanned(tmp_path / "run", SpecificCharacterSet=declared, PatientName=name)
    export(replace(run_of(like.parent), protocol_name=task), tmp_path / "out", like=like)
    for file in headers(tmp_path / "out"):
        assert (file.SpecificCharacterSet, file.PatientName) == (expected, name)
        assert task in file.SeriesDescription


def test_values_that_break_the_standard_are_kept(run, tmp_path):
    like = tmp_path / "visit/run/f5.1"
    like.write_bytes(like.read_bytes().replace(b"19611224", b"00000000"))
    export(run, tmp_path / "out", like=like)
    assert {file.PatientBirthDate for file in headers(tmp_path / "out")} == {"00000000"}


def test_another_visit_is_refused_even_beside_the_right_one(run, tmp_path):
    other = scanned(tmp_path / "visit/run", number=2, StudyInstanceUID="1.2.4", PatientID="other")
    scanned(tmp_path / "other", StudyInstanceUID="1.2.4")
    for like in (other, tmp_path / "other"):
        with pytest.raises(InputError, match="another study"):
            export(run, tmp_path / "out", like=like)
    assert not (tmp_path / "out").exists()
    assert study_like(tmp_path / "visit", run).PatientID == "ID77123"


def test_what_is_no_scanner_file_is_refused(run, tmp_path):
    export(run, tmp_path / "out")
    (tmp_path / "out/notes").write_text("Dear all")
    for like in ("out", "out/notes", "out/anatomy/anatomy-0002.dcm"):
        with pytest.raises(InputError, match="DICOM file from a scanner"):
            study_like(tmp_path / like, replace(run, study=None))


def test_the_frame_of_another_series_is_not_taken_on_trust(run, tmp_path, caplog):
    moved = np.roll(head(0), 3, axis=0)
    like = scanned(tmp_path / "visit/again", moved, number=2, FrameOfReferenceUID="1.2.3.88")
    export(run, tmp_path / "out", like=like)
    (frame,) = {file.FrameOfReferenceUID for file in headers(tmp_path / "out")}
    assert frame not in (FRAME, "1.2.3.88") and "get a new one" in caplog.text
    assert headers(tmp_path / "out")[0].StudyInstanceUID == "1.2.3"
    assert study_like(tmp_path / "visit", run).FrameOfReferenceUID == FRAME


def test_a_t1_gives_its_frame_only_if_the_head_has_stayed(run, tmp_path):
    like = scanned(
        tmp_path / "t1", head(5), number=2, ScanningSequence="GR", MRAcquisitionType="3D"
    )
    for shift, frame in ((0, FRAME), (3, None)):
        registered = Image(np.roll(head(5)[..., 0], shift, 0).astype("f4"), run.affine)
        found = study_like(like, replace(run, anatomy=Anatomy(registered)))
        assert found.get("FrameOfReferenceUID") == frame


def test_a_run_with_no_study_takes_only_its_own_images(run, tmp_path):
    run = replace(run, study=None)
    assert study_like(tmp_path / "visit/run/f5.1", run).FrameOfReferenceUID == FRAME
    other_head = scanned(tmp_path / "other", head(1))
    other_slices = scanned(tmp_path / "later")
    for path in other_slices.parent.iterdir():
        file = pydicom.dcmread(path)
        file.ImagePositionPatient[2] += 1
        file.save_as(path)
    for like in (other_head, other_slices):
        with pytest.raises(InputError, match="same slices of the same head"):
            study_like(like, run)


@pytest.mark.parametrize(
    "name", ["siemens-mosaic-sag", "siemens-xa-enhanced", "ge-classic", "philips-classic"]
)
def test_real_files_are_known_by_their_study_and_by_their_pixels(name, data):
    folder = data / "scanner-files" / name / "in"
    run, like = run_of(folder), min(path for path in folder.rglob("*") if path.is_file())
    file = pydicom.dcmread(like, stop_before_pixels=True)
    for study in (run.study, None):
        found = study_like(like, replace(run, study=study))
        assert found.FrameOfReferenceUID == file.FrameOfReferenceUID
        assert (found.PatientID, found.StudyInstanceUID) == (file.PatientID, file.StudyInstanceUID)
        with pytest.raises(InputError):
            study_like(data / "scanner-files/siemens-mosaic-multiecho", replace(run, study=study))
