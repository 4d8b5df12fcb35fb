"""Real exports, against what dcm2niix and nibabel make of them."""

import json
import random
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pydicom
import pytest

from boldstream.algorithms.errors import InputError
from boldstream.service.results.export.convert import convert
from boldstream.streaming.adapters.options import Options
from tests.exports import Watching, assert_expected, joined

MOSAICS = ["ax", "cor", "sag", "reversed", "nonsquare", "multiecho", "mb-compressed"]
CASES = [f"siemens-mosaic-{name}" for name in MOSAICS] + [
    *("siemens-xa-enhanced", "ge-classic", "philips-classic", "philips-parrec"),
    *("uih-grid", "canon-classic"),
]


@pytest.fixture
def cases(data):
    return data / "scanner-files"


def converted(folder, out, **options):
    convert(folder, out / "out.nii.gz", Options(**options), lambda *_: None)
    image, fields = nib.load(out / "out.nii.gz"), json.loads((out / "out.json").read_text())
    return image.get_fdata(), image.affine, fields["RepetitionTime"], fields.get("SliceTiming")


def edited(case, folder, edit):
    folder.mkdir()
    for path in (case / "in").iterdir():
        file = pydicom.dcmread(path)
        edit(file)
        file.save_as(folder / path.name)
    return folder


@pytest.mark.parametrize("name", CASES)
def test_convert(name, cases, tmp_path):
    assert_expected(cases / name, *converted(cases / name / "in", tmp_path))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("manner", ["shuffled", "in pieces", "preallocated"])
def test_watch(name, manner, cases, tmp_path):
    case, rng, watching = cases / name, random.Random(name), Watching(tmp_path)
    paths = sorted((case / "in").iterdir())
    rng.shuffle(paths)
    for path in paths:
        content = path.read_bytes()
        cuts = sorted(rng.randrange(len(content)) for _ in range(3 * (manner != "shuffled")))
        with (tmp_path / path.name).open("wb", buffering=0) as file:
            if manner == "preallocated":
                file.truncate(len(content))
                cuts = [len(content) // 2, len(content) * 3 // 4]
            for start, stop in zip([0, *cuts], [*cuts, None], strict=True):
                file.write(content[start:stop])
                watching.step()
    count = json.loads((case / "expected.json").read_text())["NumberOfVolumes"]
    volumes = watching.until(count)
    assert [v.index for v in volumes] == list(range(count)) and not watching.notices
    assert len({volume.run for volume in volumes}) == 1
    last = volumes[-1]
    assert_expected(case, joined(volumes), last.affine, last.tr, last.slice_times)


@pytest.mark.parametrize("name", ["ge-classic", "philips-classic", "siemens-xa-enhanced"])
@pytest.mark.parametrize("tr", [None, 2.5])
def test_only_the_first_volume_waits_and_only_for_its_tr(name, tr, cases, tmp_path):
    def moment(path):
        file = pydicom.dcmread(path)
        return file.get("TemporalPositionIdentifier") or 0, file.InstanceNumber

    paths, watching = sorted((cases / name / "in").iterdir(), key=moment), Watching(tmp_path, tr=tr)
    for third, expected in enumerate([1 if tr else 0, 2, 3]):
        for path in paths[third * len(paths) // 3 : (third + 1) * len(paths) // 3]:
            shutil.copy(path, tmp_path)
        watching.step(3)
        assert [volume.index for volume in watching.until(expected)] == list(range(expected))


def test_other_echoes(cases, tmp_path):
    case = cases / "siemens-mosaic-multiecho"
    first, second = (converted(case / "in", tmp_path, echo=n) for n in (1, 2))
    assert_expected(case, *second, name="expected_e2")
    a, b = 20 * first[0][..., :1], 37.83 * second[0][..., :1]
    inside = (a + b)[..., 0] > 0
    wanted = (a * first[0] + b * second[0])[inside] / (a + b)[inside]
    combined = converted(case / "in", tmp_path, echo=None)[0]
    np.testing.assert_allclose(combined[inside], wanted, rtol=1e-4, atol=1e-3)
    with pytest.raises(InputError, match="no echo 3"):
        converted(case / "in", tmp_path, echo=3)


@pytest.mark.parametrize(
    ("name", "tag"),
    [
        ("ge-classic", 0x0021104F),
        ("ge-classic", 0x00201002),
        ("ge-classic", 0x0021105E),
        ("philips-classic", 0x20011018),
        ("philips-classic", "InstanceNumber"),
        ("siemens-mosaic-sag", 0x0019100A),
        ("siemens-mosaic-sag", "RepetitionTime"),
        ("siemens-mosaic-multiecho", "AcquisitionNumber"),
        ("siemens-mosaic-multiecho", "EchoNumbers"),
        ("siemens-xa-enhanced", "AcquisitionNumber"),
        ("uih-grid", 0x00651050),
    ],
)
def test_a_tag_that_an_upgrade_removed_is_done_without(name, tag, cases, tmp_path):
    folder = edited(cases / name, tmp_path / "in", lambda file: file.pop(tag))
    assert_expected(cases / name, *converted(folder, tmp_path))


def test_a_mosaic_of_unknown_slice_order_is_refused(cases, tmp_path):
    folder = edited(cases / "siemens-mosaic-sag", tmp_path / "in", lambda f: f.pop(0x00291010))
    with pytest.raises(InputError, match="order of its slices is unknown"):
        converted(folder, tmp_path)


@pytest.mark.parametrize(
    "command", ["dcmconv +ti", "dcmconv +tb", "dcmconv +td", "dcmcrle", "dcmcjpls", "dcmcjpeg"]
)
@pytest.mark.parametrize("name", ["siemens-mosaic-reversed", "philips-classic", "uih-grid"])
def test_transfer_syntaxes(name, command, cases, tmp_path):
    if not shutil.which("dcmconv"):
        pytest.skip("needs DCMTK")
    (tmp_path / "in").mkdir()
    for path in (cases / name / "in").iterdir():
        subprocess.run([*command.split(), path, tmp_path / "in" / path.name], check=True)
    assert_expected(cases / name, *converted(tmp_path / "in", tmp_path))


def test_real_time_dumps_of_philips(cases, tmp_path):
    """The same scan, rewritten as the scanner dumps it: phase first, and no general geometry."""
    case, blank = cases / "philips-parrec", {"Technique": "", "Repetition": "2", "EPI": "0"}
    blank |= {"Angulation": "0 0 0", "Off": "0 0 0", "Dynamic": "0"}
    lines = next((case / "in").glob("*.PAR")).read_text().splitlines()
    images = np.fromfile(next((case / "in").glob("*.REC")), "<u2").reshape(3, 9, 64, 64)
    head = [
        f"{line.split(':')[0]}: {blank[line.split()[1]]}"
        if line.startswith(".") and line.split()[1] in blank
        else line
        for line in lines[:-2]
        if line.startswith(("#", "."))
    ]
    rows = [line.split() for line in lines if line[:1] == " " and line.strip()]
    (tmp_path / "in").mkdir()
    for t in range(3):
        body, gains = [], 1 + np.arange(9) % 3
        for n in range(18):
            row = list(rows[9 * t + n % 9])
            row[2], row[4], row[6] = "1", "17" if n < 9 else "16", str(n)
            row[13] = str(float(row[13]) * gains[n % 9])
            body.append(" ".join(row))
        (tmp_path / "in" / f"Dump-000{t}.par").write_text("\n".join([*head, *body, lines[-1], ""]))
        stored = np.vstack([images[t, ::-1], images[t] * gains[:, None, None]])
        stored.astype("<u2").tofile(tmp_path / "in" / f"Dump-000{t}.rec")
    assert_expected(case, *converted(tmp_path / "in", tmp_path))
