"""Real exports whose headers mislead, and variations on them."""

import json
import random
import shutil

import nibabel as nib
import numpy as np
import pydicom
import pytest

from boldstream.streaming import Structural
from boldstream.streaming.adapters.assembly.assembler import Assembler
from boldstream.streaming.adapters.assembly.pieces import scrubbed
from boldstream.streaming.adapters.formats import dicom, ge, siemens
from boldstream.streaming.adapters.options import Options
from tests.exports import Watching, assert_expected, classic, joined, voxels


@pytest.fixture
def faults(data):
    return data / "scanner-faults"


def read(folder):
    return sorted(map(pydicom.dcmread, folder.iterdir()), key=lambda file: file.InstanceNumber)


def assembled(files, seed=None, **options):
    files, found, warnings = list(files), [], []
    if seed is not None:
        random.Random(seed).shuffle(files)
    assembler = Assembler(Options(**options), warnings.append, lambda _: None)
    for file in files:
        for piece in dicom.pieces(file):
            assembler.add(piece)
        found += assembler.ready()
    found += assembler.ready(final=True)
    return sorted(found, key=lambda m: (m.run, getattr(m, "index", 0))), " ".join(warnings)


@pytest.mark.parametrize(
    "name", ["ge-delay-tr/in", "no-slice-times/in_b12", "no-slice-times/in_ge", "ge-pepolar/in"]
)
def test_against_a_reference_conversion(name, faults):
    volumes, warnings = assembled(read(folder := faults / name), seed=0)
    first = volumes[0]
    found = joined(volumes), first.affine, first.tr, first.slice_times
    assert_expected(folder.parent, *found, name=f"expected_{folder.name}")
    assert not warnings


@pytest.mark.parametrize(
    ("name", "tr"),
    [
        ("ge-delay-tr/in_variable", 2.0),
        ("tr-not-volume-time/in_3d_epi", 1.5),
        ("tr-not-volume-time/in_philips", 4.0),
    ],
)
def test_watch_sends_the_time_between_volumes(name, tr, faults, tmp_path):
    watching = Watching(tmp_path)
    for path in sorted((faults / name).iterdir()):
        shutil.copy(path, tmp_path)
        watching.step()
    assert [volume.tr for volume in watching.until(3)] == [tr] * 3 and "TR" in watching.notices


@pytest.mark.parametrize(("name", "tr"), [("in", 1.35), ("in_variable", 2.0)])
def test_ge_without_its_protocol_goes_by_its_clocks(name, tr, faults):
    for file in (files := read(faults / "ge-delay-tr" / name)):
        del file[0x0025101B]
    volumes, warnings = assembled(files)
    assert {volume.tr for volume in volumes} == {tr} and "clocks are used" in warnings


@pytest.mark.parametrize("name", ["ax", "cor", "sag", "reversed", "multiecho", "mb-compressed"])
def test_siemens_slice_times_from_the_protocol_match_those_measured(name, data, monkeypatch):
    files = read(data / "scanner-files" / f"siemens-mosaic-{name}" / "in")
    measured, csa = assembled(files)[0][-1].slice_times, siemens._csa
    monkeypatch.setattr(
        siemens, "_csa", lambda f: lambda tag: [] if tag == "MosaicRefAcqTimes" else csa(f)(tag)
    )
    planned = assembled(files)[0][-1].slice_times
    if name in ("multiecho", "mb-compressed"):  # a multiband sequence, whose order is its own
        assert planned is None
    else:
        np.testing.assert_allclose(planned, measured, atol=0.03)


def test_the_order_of_hyperband():
    assert ge._ranks(15, 3, True, (27, 0, 2)) == [0, 3, 1, 4, 2]
    assert ge._ranks(12, 2, True, (27, 0, 2)) == [0, 4, 1, 5, 2, 6, 3]
    assert ge._ranks(12, 2, True, (28, 0, 2)) == [0, 3, 1, 5, 2, 4]
    assert ge._ranks(12, 2, True, (25, 0, 0)) == []


@pytest.mark.parametrize("name", ["in_same_instance", "in_unique_instance"])
@pytest.mark.parametrize(("seed", "offset"), [(None, 0), (1, 0), (2, 11263)])
def test_ge_echoes_that_all_claim_to_be_the_first(name, seed, offset, faults):
    for file in (files := read(faults / "ge-multiecho" / name)):
        file[ge.RAW_NUMBER].value += offset
    for echo, means in ((1, [503.5, 503.8, 503.7]), (2, [251.6] * 3)):
        volumes, warnings = assembled(files, seed, echo=echo)
        assert [v.data.mean() for v in volumes] == pytest.approx(means, abs=0.2) and not warnings
    assert "echo times are not given" in assembled(files, echo=None)[1]


@pytest.mark.parametrize("counting", [False, True])
def test_another_use_of_the_tag_for_echoes_loses_no_volume(counting, data):
    files = read(data / "scanner-files" / "ge-classic" / "in")
    expected = joined(assembled(files)[0])
    for file in files:
        file[0x001910A9].value = "3"
        if counting:
            file[ge.RAW_NUMBER].value = int(file.InstanceNumber)
    np.testing.assert_array_equal(joined(assembled(files)[0]), expected)


@pytest.mark.parametrize(("mode", "stored"), [(0, ()), (1, (1, 2)), (2, (1,)), (3, (2,))])
def test_each_mode_of_pepolar(mode, stored, faults):
    """``stored`` are the volumes that this mode stores mirrored; the sample has both so."""
    files = read(faults / "ge-pepolar" / "in")
    expected = joined(assembled(files)[0])
    for file in files:
        file[0x001910B3].value = str(mode)
        if file.TemporalPositionIdentifier not in stored:
            file.PixelData = file.pixel_array[::-1].tobytes()
    volumes, _ = assembled(files)
    np.testing.assert_array_equal(joined(volumes), expected)
    assert {volume.kind for volume in volumes} == {"fieldmap"}


@pytest.mark.parametrize(
    ("name", "kind", "count"),
    [
        ("scanner-faults/not-bold/in_asl", "asl", 3),
        ("scanner-faults/not-bold/in_dwi", "diffusion", 2),
        ("scanner-faults/not-bold/in_philips_dwi", "diffusion", 17),
        ("scanner-files/uih-grid/in", "diffusion", 3),
        ("scanner-files/canon-classic/in", "diffusion", 2),
        ("scanner-files/philips-classic/in", "bold", 3),
        ("scanner-files/ge-classic/in", "bold", 3),
        ("scanner-files/siemens-xa-enhanced/in", "bold", 3),
    ],
)
def test_the_header_decides_the_kind(name, kind, count, data):
    for file in (files := read(data / name)):
        file.SeriesDescription = "bold_motor" if kind != "bold" or "philips" in name else "ASL"
    assert [volume.kind for volume in assembled(files)[0]] == [kind] * count


def test_philips_diffusion_with_a_file_missing_mixes_no_volumes(faults):
    files = read(faults / "not-bold" / "in_philips_dwi")
    whole = joined(assembled(files, seed=3)[0])
    np.testing.assert_array_equal(
        np.sort(assembled(files)[0][5].data, axis=None),
        np.sort([files[5].pixel_array, files[22].pixel_array], axis=None),
    )
    volumes, warnings = assembled(files[:3] + files[4:])
    np.testing.assert_array_equal(joined(volumes), np.delete(whole, 3, axis=3))
    assert "lack slices" in warnings


def test_maps_and_other_contrasts_are_no_t1(faults):
    (b0,) = read(faults / "b0-as-t1" / "in_philips")
    b0.SeriesDescription = "T1"
    assert not assembled([b0])[0]
    plain = {"ScanningSequence": "GR", "MRAcquisitionType": "3D", "PixelSpacing": [1, 1]}
    for tags, is_t1 in [
        ({}, True),
        ({"EchoTime": 300}, False),
        ({"PixelSpacing": [4, 4]}, False),
        ({"SequenceName": "*swi3d1r"}, False),
        ({"ImageType": ["ORIGINAL", "PRIMARY", "B0 MAP"]}, False),
    ]:
        found, _ = assembled(classic(voxels(1), description="head", **plain | tags))
        assert [type(each) for each in found] == [Structural] * is_t1


@pytest.mark.parametrize(
    "name", ["siemens-xa-enhanced", "siemens-mosaic-reversed", "ge-classic", "philips-classic"]
)
def test_a_new_study_and_series_for_each_volume(name, data):
    case, files = data / "scanner-files" / name, []
    for run in (1, 2):
        for n, file in enumerate(one := read(case / "in")):
            t = file.get("TemporalPositionIdentifier") if "philips" in name else 3 * n // len(one)
            file.StudyInstanceUID, file.SeriesInstanceUID = f"1.{run}.{t}", f"2.{run}.{t}"
        files += one
    volumes, warnings = assembled(files)
    assert [v.index for v in volumes] == [0, 1, 2] * 2 and not warnings
    assert len({(v.run, v.study) for v in volumes}) == 2
    assert joined(volumes[:3]).size == np.prod(nib.load(case / "expected.nii.gz").shape)
    assert volumes[0].tr == pytest.approx(
        json.loads((case / "expected.json").read_text())["RepetitionTime"]
    )


def test_series_is_matched_against_the_real_description(faults):
    volumes, _ = assembled(read(faults / "scrubbed-series" / "in"), series=("*fMRI*",))
    assert [volume.series for volume in volumes] == ["fMRI Multiphase Des"] * 2
    volumes, _ = assembled(classic(voxels(), description="Qwertson_a"), series=("qwert*",))
    assert [volume.series for volume in volumes] == ["x_a"] * 3


@pytest.mark.parametrize(
    ("description", "personal", "expected"),
    [
        ("language_run-01", ["Lang^Eva", "01"], "language_run-01"),
        ("Lang_motor_01", ["Lang^Eva", "01"], "x_motor_x"),
        ("motor test", ["Test^Motor"], "motor test"),
        ("Anna Bold motor", ["Bold^Anna"], "x motor"),
        ("qwertsonmotor", ["Qwertson^Zyx"], "xmotor"),
    ],
)
def test_names_are_hidden_and_ordinary_words_are_not(description, personal, expected):
    assert scrubbed(description, personal) == expected
