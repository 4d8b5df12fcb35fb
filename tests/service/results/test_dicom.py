"""Maps as DICOM: where they lie, what they are called, and which are written."""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import highdicom as hd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from boldstream.algorithms.errors import InputError
from boldstream.service.cli.app import run as command
from tests.handover import FINISHED, converted, errors, export, headers, map_of, pixels, planted

SERIES = {"anatomy", "navigation", "overlay", "segmentation", "zmap"}
AXIAL = from_matvec(np.diag([3.0, 2.5, 4]), [-40, 11, 23])


def stored_as(order, signs, degrees):
    turn = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    return from_matvec(turn @ (np.eye(3)[:, order] * signs * (3, 2.5, 4)), [-40, 11, 23])


def names(folder):
    return {path.name for path in folder.iterdir()}


def assert_in_place(run, out, read):
    """Each series has the planted voxels at the planted places, to 0.01 mm."""
    found = run.maps["tap"]
    wanted = apply_affine(run.affine, np.argwhere(found.confirmed_mask))

    def voxels(places):
        return tuple(apply_affine(np.linalg.inv(run.affine), places).round().astype(int).T)

    def check(marked, places):
        assert found.confirmed_mask[voxels(places[marked])].all()
        assert np.linalg.norm(places[marked].mean(axis=0) - wanted.mean(axis=0)) < 0.01

    values, places = read(out / "navigation")
    np.testing.assert_array_equal(values == values.max(), found.confirmed_mask[voxels(places)])
    check(values == values.max(), places)
    values, places = read(out / "anatomy")
    dark = np.array(run.shape) - 1
    dark[1] *= not run.anatomy
    centre = places[values == values.min()].mean(axis=0)
    assert np.linalg.norm(centre - apply_affine(run.affine, dark)) < 0.01
    values, places = read(out / "zmap")
    np.testing.assert_array_equal(values, found.z[voxels(places)])
    values, places = read(out / "overlay")
    check(values["R"] != values["B"] if values.dtype.names else np.ptp(values, axis=1) > 0, places)
    if read is pixels:  # dcm2niix reads no images of one bit
        values, places = read(out / "segmentation")
        check(values > 0, places)


@settings(max_examples=10)
@given(
    st.permutations(range(3)),
    st.tuples(*[st.sampled_from([-1, 1])] * 3),
    st.tuples(*[st.floats(-45, 45)] * 3),
    st.integers(0, 2),
    st.booleans(),
)
def test_every_series_lies_where_the_map_does(order, signs, degrees, slice_axis, t1):
    run = planted(stored_as(order, signs, degrees), (6, 5, 4), t1, slice_axis=slice_axis)
    with tempfile.TemporaryDirectory() as folder:
        export(run, Path(folder))
        assert_in_place(run, Path(folder), pixels)


@pytest.mark.parametrize(
    ("order", "signs", "degrees", "shape", "t1"),
    [
        ((0, 1, 2), (1, 1, 1), (0, 0, 0), (9, 7, 5), False),
        ((0, 1, 2), (-1, 1, 1), (20, -7, 11), (9, 7, 5), True),
        ((1, 2, 0), (1, -1, -1), (5, 0, 30), (9, 7, 5), True),
        ((0, 2, 1), (1, 1, 1), (-25, 4, 0), (9, 7, 5), False),
        ((0, 1, 2), (-1, 1, 1), (9, 0, 0), (9, 7, 1), False),
        ((1, 0, 2), (1, 1, 1), (0, 0, 0), (9, 1, 7), False),
    ],
    ids=["RAS", "oblique LAS", "sagittal", "coronal", "one slice", "one sagittal slice"],
)
def test_other_programs_agree(order, signs, degrees, shape, t1, tmp_path):
    run = planted(stored_as(order, signs, degrees), shape, t1)
    export(run, out := tmp_path / "out")
    assert names(out) == SERIES and not errors(out)
    assert_in_place(run, out, lambda folder: converted(folder, tmp_path / folder.name))
    volume = hd.seg.segread(next(out.glob("segmentation/*"))).get_volume(combine_segments=True)
    centre = apply_affine(volume.affine, np.argwhere(volume.array)).mean(axis=0) * (-1, -1, 1)
    wanted = apply_affine(run.affine, np.argwhere(run.maps["tap"].confirmed_mask)).mean(axis=0)
    assert np.linalg.norm(centre - wanted) < 0.01


def test_the_caption_has_r_on_the_subjects_right(tmp_path):
    export(planted(AXIAL), tmp_path)
    file = headers(tmp_path / "overlay")[0]
    assert file.ImageOrientationPatient[:3] == [1, 0, 0] and file.PatientOrientation == ["L", "P"]
    first, last = (file.pixel_array[-47:-32, side].sum() for side in (np.s_[:15], np.s_[-15:]))
    assert first > 1.3 * last > 0  # an R takes more ink than an L


def test_a_sheared_grid_is_made_square(tmp_path):
    affine = AXIAL.copy()
    affine[1, 2] = 1.1
    export(run := planted(affine), tmp_path)
    values, places = pixels(tmp_path / "navigation")
    wanted = apply_affine(affine, np.argwhere(run.maps["tap"].confirmed_mask))
    apart = np.linalg.norm(places[values == values.max()][:, None] - wanted, axis=2)
    assert len(apart) == len(wanted) and apart.min(axis=0).max() <= 2.5 / 2


def test_all_is_one_anonymous_study_marked_for_research(tmp_path):
    said = export(planted(AXIAL), tmp_path / "a")
    export(planted(AXIAL), tmp_path / "b")
    files, others = headers(tmp_path / "a"), headers(tmp_path / "b")
    for tag in ("StudyInstanceUID", "PatientID", "FrameOfReferenceUID"):
        assert {file.get(tag) for file in files} == {files[0].get(tag)} != {others[0].get(tag)}
    assert files[0].PatientID in said
    assert len({file.SOPInstanceUID for file in files}) == len(files)
    assert len({file.SeriesInstanceUID for file in files}) == 5
    assert len({file.SeriesNumber for file in files}) == 5
    for file in files:
        assert file.ImageType[0] == "DERIVED" and file.SeriesDescription.startswith("RESEARCH")
    (segmentation,) = headers(tmp_path / "a/segmentation")
    sources = segmentation.ReferencedSeriesSequence[0].ReferencedInstanceSequence
    anatomy = {file.SOPInstanceUID for file in headers(tmp_path / "a/anatomy")}
    assert {source.ReferencedSOPInstanceUID for source in sources} == anatomy


def test_with_nothing_confirmed_there_is_nothing_to_navigate_to(tmp_path):
    nothing = np.zeros((9, 7, 5), bool)
    run = planted(AXIAL, maps={"tap": map_of(nothing * 0.0, nothing, AXIAL)})
    assert "nothing confirmed" in export(run, tmp_path)
    assert names(tmp_path) == {"anatomy", "overlay", "zmap"} and not errors(tmp_path)
    assert not np.ptp(pixels(tmp_path / "overlay")[0], axis=1).any()


def test_a_run_with_no_map_is_refused(tmp_path):
    nothing = np.zeros((9, 7, 5), bool)
    waiting = {"tap": map_of(nothing * 0.0, nothing, AXIAL, state="waiting")}
    for maps, why in (({}, "no events"), (waiting, "could not be estimated")):
        with pytest.raises(InputError, match=why):
            export(planted(AXIAL, maps=maps), tmp_path / "out")
    assert not names(tmp_path)


def marked(folder, run, name):
    values, places = pixels(folder / "navigation")
    voxels = apply_affine(np.linalg.inv(run.affine), places[values == values.max()]).round()
    return sorted(voxels.tolist()) == np.argwhere(run.maps[name].confirmed_mask).tolist()


def test_the_first_contrast_is_written_unless_others_are_named(tmp_path):
    run = planted(AXIAL, names=("right", "left", "a/b"))
    assert "'left', 'a/b'; choose with --contrast" in export(run, tmp_path / "first")
    assert marked(tmp_path / "first", run, "right")
    export(run, tmp_path / "one", ["left"])
    assert marked(tmp_path / "one", run, "left")
    export(run, tmp_path / "two", ["left", "a/b"])
    assert marked(tmp_path / "two/left", run, "left") and marked(tmp_path / "two/a%2Fb", run, "a/b")
    files = headers(tmp_path / "two")
    assert len({f.StudyInstanceUID for f in files}) == 1
    assert len({f.SeriesNumber for f in files}) == len({f.SeriesDescription for f in files}) == 10
    with pytest.raises(InputError, match="'Left': choose from 'right', 'left'"):
        export(run, tmp_path / "none", ["Left"])


def test_a_pooled_map_stands_in_for_the_runs_own(tmp_path):
    both = planted(AXIAL, names=("other", "tap"))
    run = planted(AXIAL, pooled={"tap": both.maps["tap"]}, after=["a", "b"])
    assert "3 runs pooled" in export(run, tmp_path)
    assert marked(tmp_path, both, "tap")
    assert all("3 runs pooled" in file.SeriesDescription for file in headers(tmp_path))


@pytest.mark.parametrize("name", ["a\\b\n\0^=", "käsi 左手 " * 20, "x" * 500, "\U0001f590" * 99])
def test_any_name_gives_valid_objects(name, tmp_path):
    export(planted(AXIAL, (9, 7, 2), names=(name + "left",), protocol_name=name), tmp_path)
    assert not errors(tmp_path)
    for file in headers(tmp_path):
        assert file.SeriesDescription.endswith("left") and name[0] in file.SeriesDescription
        assert len(file.SeriesDescription.encode()) <= 64


def test_an_earlier_export_is_never_touched(tmp_path):
    run = planted(AXIAL, (9, 7, 2), names=("a", "b"))
    for first, second in ((["a"], ["a", "b"]), (["a", "b"], ["b"])):
        export(run, out := tmp_path / str(len(first)), first)
        before = {path: path.read_bytes() for path in out.rglob("*.dcm")}
        with pytest.raises(InputError, match="earlier export"):
            export(run, out, second)
        assert before == {path: path.read_bytes() for path in out.rglob("*.dcm")}
    (tmp_path / "mine/overlay").mkdir(parents=True)
    with pytest.raises(InputError, match="would overwrite overlay"):
        export(run, tmp_path / "mine")


def test_runs_share_a_study_but_not_a_frame_of_reference(tmp_path):
    run = planted(AXIAL, (9, 7, 2), id="a")
    export([run, replace(run, id="b")], tmp_path)
    a, b = (headers(tmp_path / name / "navigation")[0] for name in ("a_tap", "b_tap"))
    assert a.StudyInstanceUID == b.StudyInstanceUID and a.PatientID == b.PatientID
    assert a.FrameOfReferenceUID != b.FrameOfReferenceUID
    assert a.SeriesDescription != b.SeriesDescription


@pytest.mark.parametrize("stored", ["format-1", "format-2"])
def test_stored_runs_are_exported_with_left_on_the_left(stored, tmp_path):
    run = FINISHED.parents[2] / stored / "runs/finished"
    assert command(["export", str(run), "--dicom", "--out", str(tmp_path)]) == 0
    values, places = pixels(tmp_path / "navigation")
    assert np.linalg.norm(places[values == values.max()].mean(axis=0) - (-24, 0, 0)) < 5


@pytest.mark.parametrize(
    ("flags", "why"),
    [
        ("--dicom", "--out is missing"),
        ("--out o --like f", "--like needs --dicom"),
        ("--out o --dicom --subject 02", "--subject is for BIDS"),
        ("--out o --dicom --send 127.0.0.1:104", "TITLE@HOST:PORT"),
        ("--out o --dicom --like absent", "absent"),
        ("--out o --dicom", 'pip install ".[dicom]"'),
    ],
)
def test_a_wrong_command_writes_nothing(flags, why, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    if "pip" in why:
        monkeypatch.setitem(sys.modules, "highdicom", None)
    assert command(["export", str(FINISHED), *flags.split()]) == 2
    assert why in capsys.readouterr().err and not names(tmp_path)
