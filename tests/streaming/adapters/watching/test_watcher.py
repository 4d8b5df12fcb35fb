"""What goes wrong at real sites."""

import json
import logging
import os
import shutil

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from boldstream.algorithms.errors import InputError
from boldstream.streaming import Structural, decode, encode
from boldstream.streaming.adapters.assembly import assembler
from boldstream.streaming.adapters.formats import dicom
from boldstream.streaming.adapters.options import Options
from boldstream.streaming.adapters.watching import folder, reader, watcher
from boldstream.streaming.messages.series_kinds import is_structural
from tests.exports import AFFINE, PATIENT, Watching, as_bytes, classic, joined, voxels, write

DATA = voxels()


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(watcher, "_SETTLE", 0.3)
    monkeypatch.setattr(assembler, "_QUIET", 0.3)


def assert_run(volumes, data=DATA):
    assert [volume.index for volume in volumes] == list(range(data.shape[3]))
    np.testing.assert_array_equal(joined(volumes), data)
    np.testing.assert_allclose(volumes[0].affine, AFFINE)


def test_a_file_is_not_read_before_its_last_byte(tmp_path):
    watching, files = Watching(tmp_path), classic(DATA)
    write(tmp_path, files[:-1])
    watching.until(2)
    with (tmp_path / "last").open("wb", buffering=0) as file:
        for byte in as_bytes(files[-1]):
            watching.step()
            assert len(watching.volumes) == 2
            file.write(bytes([byte]))
    assert_run(watching.until(3))


def test_a_file_that_stays_cut_short_is_reported(tmp_path, monkeypatch):
    monkeypatch.setattr(watcher, "_STALLED", 0.1)
    watching = Watching(tmp_path)
    (tmp_path / "f").write_bytes(as_bytes(classic(DATA)[0])[:-9])
    watching.until(lambda: "cut short" in watching.notices)


def test_a_share_that_shows_no_sign_of_change(tmp_path, monkeypatch):
    (tmp_path / "old").mkdir()
    monkeypatch.setattr(folder, "signature", lambda _: (0, 0))
    watching = Watching(tmp_path)
    write(tmp_path / "old" / "new", classic(DATA))
    assert_run(watching.until(3))


def test_old_files_are_never_opened(tmp_path, monkeypatch):
    content = as_bytes(classic(DATA, number=1)[0])
    for n in range(2000):
        (tmp_path / f"d{n % 40}").mkdir(exist_ok=True)
        (tmp_path / f"d{n % 40}" / str(n)).write_bytes(content)
    opened, read = [], reader.Reader.read
    monkeypatch.setattr(reader.Reader, "read", lambda s, p: opened.append(p) or read(s, p))
    watching = Watching(tmp_path)
    for file in classic(DATA):
        write(tmp_path / "d0", [file])
        watching.until(lambda f=file: opened and opened[-1].name == f"f5.{f.InstanceNumber}")
    assert_run(watching.until(3))
    assert all(path.name.startswith("f5") for path in opened)


def test_a_wrong_folder_is_not_silent(tmp_path):
    with pytest.raises(InputError, match="check the path"):
        Watching(tmp_path / "absent")
    (export := tmp_path / "export").mkdir()
    watching = Watching(export, patience=0.1)
    (export / "letter.doc").write_text("Dear all, " * 50)
    watching.until(lambda: "1 new file(s), but no image" in watching.notices)
    shutil.rmtree(export)
    watching.until(lambda: "still mounted" in watching.notices)
    write(export, classic(DATA))
    assert_run(watching.until(3))


def test_only_raw_magnitude_epi_is_a_run(tmp_path):
    watching, other = Watching(tmp_path), voxels(seed=1)
    for number, tags in enumerate(
        [
            {"description": "MoCoSeries", "ImageType": ["ORIGINAL", "PRIMARY", "M", "MOCO"]},
            {"description": "motor_SBRef"},
            {"description": "motor_PhysioLog"},
            {"ImageType": ["ORIGINAL", "PRIMARY", "P"]},
            {"ImageType": ["DERIVED", "PRIMARY", "TTEST"]},
            {"description": "localizer", "ScanningSequence": "GR"},
            {"description": "t2_space_flair", "ScanningSequence": "SE", "MRAcquisitionType": "3D"},
        ],
        10,
    ):
        write(tmp_path, classic(other, number, **tags))
    t1 = voxels(1, (8, 6, 20))
    write(tmp_path, classic(t1, 2, "mprage", ScanningSequence="GR", MRAcquisitionType="3D"))
    write(tmp_path, classic(DATA))
    watching.until(lambda: len(watching.sent) == 4)
    assert_run(watching.volumes)
    (structural,) = [m for m in watching.sent if isinstance(m, Structural)]
    np.testing.assert_array_equal(structural.data, t1[..., 0])
    assert structural.study == watching.volumes[0].study

    asked = Watching(tmp_path, since=0, series=("moco*",))
    assert_run(asked.until(3), other)
    broad = Watching(tmp_path, since=0, series=("*motor*",))
    broad.until(3)
    broad.step()
    assert_run(broad.volumes)


def test_fine_epi_is_not_taken_for_a_t1_and_a_large_t1_fits_a_message():
    fine = np.diag([1.1, 1.1, 1.1, 1])
    assert is_structural((176, 256, 256), fine, "anat.nii")
    assert not is_structural((192, 192, 120), fine, "vol0001.nii")
    assert not is_structural((192, 192, 140), fine, "bold_0001.nii")
    t1 = np.broadcast_to(np.linspace(0, 1, 320, dtype="f4"), (208, 300, 320))
    sent = decode(encode(Structural.of("t1", t1, fine, None))).data[5, 5]
    np.testing.assert_allclose(sent / sent.max(), t1[5, 5], atol=1e-4)


def test_a_burst_after_a_stall_in_mid_volume_goes_out_in_order(tmp_path):
    data = voxels(60)
    files, watching = classic(data, RepetitionTime=100), Watching(tmp_path)
    write(tmp_path, files[:3])
    began = watcher.time.monotonic()
    watching.until(lambda: watcher.time.monotonic() > began + 0.6)
    write(tmp_path, files[3:])
    assert_run(watching.until(60), data)


def test_starting_in_mid_series_and_going_on_to_the_next(tmp_path):
    files, following = classic(DATA), voxels(seed=2)
    write(tmp_path, classic(voxels(seed=1), number=4) + files[:6])
    watching = Watching(tmp_path)
    write(tmp_path, files[6:])
    assert_run(watching.until(3))
    watching.sent.clear()
    write(tmp_path / "next", classic(following, number=6))
    assert_run(watching.until(3), following)
    assert watching.volumes[0].run.startswith("s006-motor-")


def test_a_flipped_slice_order_changes_nothing(tmp_path):
    write(tmp_path, classic(DATA, descending=True))
    assert_run(Watching(tmp_path, since=0).until(3))


@pytest.mark.parametrize(
    ("tag", "cause"),
    [
        ("ImageOrientationPatient", "left and right are unknown"),
        ("InstanceNumber", "order of volumes is unknown"),
        ("RepetitionTime", "set it with --tr"),
    ],
)
def test_a_tag_that_cannot_be_done_without_is_named(tag, cause, tmp_path):
    for n, file in enumerate(classic(DATA)):
        del file[tag]
        (tmp_path / str(n)).write_bytes(as_bytes(file))
    watching = Watching(tmp_path, since=0)
    assert not watching.until(lambda: cause in watching.notices)


def test_xa_with_a_series_for_each_volume(tmp_path):
    def run(data, series):
        tags = {"Manufacturer": "Siemens Healthineers", "SoftwareVersions": "syngo MR XA11"}
        tags |= {"SeriesInstanceUID": lambda t: f"1.2.{series}.{t}", "AcquisitionNumber": 1}
        tags |= {"SeriesNumber": lambda t: 1000 * series + t + 1}
        return classic(data, ImageType=["ORIGINAL", "PRIMARY", "M", "MOSAIC"], **tags)

    files = run(DATA, 5)
    write(tmp_path / "a", files[:4])
    watching = Watching(tmp_path)
    write(tmp_path / "b", files[4:])
    assert_run(watching.until(3))
    (first,) = {volume.run for volume in watching.volumes}
    watching.sent.clear()
    write(tmp_path / "c", run(voxels(seed=1), 6))
    assert_run(watching.until(3), voxels(seed=1))
    assert len({first} | {volume.run for volume in watching.volumes}) == 2


@given(st.randoms(use_true_random=False), st.integers(2, 5), st.integers(1, 3), st.booleans())
def test_any_order_of_arrival_gives_the_same_volumes(rng, slices, echoes, by_echo):
    data = voxels(3, (4, 4, slices))
    each = [classic(data + e, EchoNumbers=e + 1, EchoTime=10 + e) for e in range(echoes)]
    files = [
        (n // slices, e if by_echo else 0, n, f)
        for e in range(echoes)
        for n, f in enumerate(each[e])
    ]
    files = [file for *_, file in sorted(files, key=lambda row: row[:3])]
    for number, file in enumerate(files, 1):
        file.InstanceNumber = number
    files += rng.sample(files, 2)
    rng.shuffle(files)
    joiner, found = assembler.Assembler(Options(), pytest.fail, pytest.fail), []
    for file in files:
        joiner.add(*dicom.pieces(file))
        found += joiner.ready(patient=True)
    assert_run(sorted(found, key=lambda volume: volume.index), data)


def test_nothing_of_the_patient_gets_out(tmp_path, caplog, monkeypatch):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setattr(watcher, "_STALLED", 0.1)
    watching = Watching(tmp_path)
    files = classic(DATA, description="QWERTSON zyx motor id77123 24.12.1961")
    write(tmp_path / "Qwertson", files, prefix="Qwertson")
    (tmp_path / "Qwertson.dcm").write_bytes(as_bytes(files[0])[:400])
    nib.save(nib.AnalyzeImage(DATA[..., 0].astype("i2"), None), tmp_path / "Qwertson.hdr")
    watching.until(lambda: "its pixels" in watching.notices and "no number" in watching.notices)
    said = caplog.text + "".join(str(bytes(encode(message)[1])) for message in watching.sent)
    assert "motor" in said
    for private in ("qwertson", "zyx", "77123", "1961", PATIENT["PatientBirthDate"]):
        assert private not in said.lower()


def nifti(path, t, data=DATA):
    kind = nib.Nifti1Pair if path.suffix == ".img" else nib.Nifti1Image
    image = kind(data[..., t : t + 1], AFFINE)
    image.header.set_xyzt_units("mm", "msec")
    image.header["pixdim"][4] = 1500
    nib.save(image, path)


@pytest.mark.parametrize(
    "name", ["vol{0}.nii", "s2_run1_{1:04}.nii.gz", "f12-0005-{1:05}-{1:06}-01.img"]
)
def test_numbered_images_in_any_order(name, tmp_path):
    watching = Watching(tmp_path)
    for t in (1, 2, 0):
        nifti(tmp_path / name.format(t, t + 1), t)
        watching.until(lambda t=t: any((v.data == DATA[..., t]).all() for v in watching.volumes))
    run = watching.sent[-1].run
    watching.until(lambda: sum(volume.run == run for volume in watching.volumes) == 3)
    assert_run([volume for volume in watching.volumes if volume.run == run])
    assert watching.volumes[0].tr == 1.5


def test_names_that_the_next_run_overwrites(tmp_path):
    for t in range(3):
        nifti(tmp_path / f"v{t + 1}.nii", t, voxels(seed=9))
        os.utime(tmp_path / f"v{t + 1}.nii", (1e9, 1e9))
    (tmp_path / "notes.json").write_text(json.dumps({}))
    watching, runs = Watching(tmp_path), set()
    for data in (DATA, voxels(seed=1)):
        watching.sent.clear()
        for t in range(3):
            nifti(tmp_path / f"v{t + 1}.nii", t, data)
            watching.until(t + 1)
        assert_run(watching.volumes, data)
        runs |= {volume.run for volume in watching.volumes}
    assert len(runs) == 2
