"""A header that does not tell left from right, from the file to every result."""

import json
import re

import nibabel as nib
import numpy as np
import pytest
from msgspec.structs import replace

from boldstream.algorithms.errors import InputError
from boldstream.service.cli.app import run as command
from boldstream.service.inputs.arrays import ImageRun
from boldstream.service.inputs.recording import open_recording
from boldstream.service.protocols.load import load_setup
from boldstream.service.results import offline
from boldstream.service.results.export import bids
from boldstream.service.results.export.convert import convert
from boldstream.service.results.folder.reader import read_snapshot
from boldstream.service.server.web.describe import outline
from boldstream.streaming import RunEnd, decode, encode
from boldstream.streaming.adapters.options import Options
from tests import heads, scans
from tests.handover import export, headers, planted
from tests.service.session.desk import Desk

GRID = np.diag([3.0, 3, 3, 1])
MIRROR = np.diag([-1.0, 1, 1, 1])
NOD = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.2, 0.1, 0.5) * 1.1, [5, -20, 9])


def image_with(data, qform, sform):
    image = nib.Nifti1Image(data, None)
    image.header.set_zooms((3, 3, 3, 2))
    image.header.set_xyzt_units("mm", "sec")
    image.set_qform(qform, int(qform is not None))
    image.set_sform(sform, 2 * (sform is not None))
    return image


@pytest.mark.parametrize(
    ("qform", "sform", "sides"),
    [
        (GRID, GRID, "known"),
        (GRID, None, "known"),
        (None, MIRROR @ GRID, "known"),
        (GRID, NOD @ GRID, "known"),
        (None, None, "unknown"),
        (GRID, MIRROR @ GRID, "disputed"),
        (MIRROR @ GRID, NOD @ GRID, "disputed"),
        (GRID, np.diag([1, -1, 1, 1]) @ GRID, "disputed"),
        (GRID, np.diag([-1, -1, 1, 1]) @ GRID, "disputed"),  # LPS was taken for RAS
    ],
)
def test_every_way_in_tells_of_the_sides(tmp_path, qform, sform, sides):
    (tmp_path / "in").mkdir()
    path = tmp_path / "in/bold.nii"
    image_with(np.ones((8, 8, 8, 3), "i2"), qform, sform).to_filename(path)
    watched = convert(path.parent, tmp_path / "out.nii", Options(), lambda *_: None)
    sources = open_recording(path), ImageRun(nib.load(path), None, 2)
    volumes = [*watched, *(next(source.volumes("run")) for source in sources)]
    assert {decode(encode(volume)).sides for volume in volumes} == {sides}
    assert open_recording(tmp_path / "out.nii").sides == sides


def test_an_analyze_file_has_no_sides(tmp_path):
    image = nib.AnalyzeImage(np.ones((8, 8, 8, 3), "i2"), GRID)
    assert next(ImageRun(image, None, 2).volumes("run")).sides == "known"
    image.to_filename(tmp_path / "bold.img")
    assert open_recording(tmp_path / "bold.img", 2).sides == "unknown"


def test_analyze_names_regions_but_no_side(tmp_path, capsys):
    volumes = heads.volumes()
    bold, events = scans.save(tmp_path, volumes)
    data, affine = scans.image(bold).copy(), volumes[0].affine
    image_with(data, affine, MIRROR @ affine).to_filename(bold)
    out = tmp_path / "out"
    assert command(["analyze", str(bold), f"--events={events}", f"--out={out}"]) == 0
    summary = json.loads((out / "run.json").read_text())
    assert (summary["sides"], summary["laterality"]) == ("disputed", {"task": None})
    assert summary["verdict"]["level"] == "doubtful"
    assert "central gyrus" in summary["contrasts"]["task"]["regions"][0]["label"]
    said, report = capsys.readouterr().out, (out / "report.html").read_text()
    for text in (said, report, str(summary["verdict"]), (out / "alerts.jsonl").read_text()):
        assert "disagree on left and right" in text
    for text in (said, report, *(path.read_text() for path in out.glob("*.tsv"))):
        assert not re.search(r"(left|right) \w+ (gyrus|cortex)|>[LR]<|left on the left", text)


def test_a_region_of_one_side_is_not_placed(tmp_path):
    (tmp_path / "p.toml").write_text('regions.hand = { atlas = "left postcentral gyrus" }')
    setup = load_setup(tmp_path / "p.toml").overridden(scans.EVENTS)
    volumes = [replace(volume, sides="unknown") for volume in heads.volumes()]
    with pytest.raises(InputError, match="does not tell left from right"):
        offline.analyze(volumes, setup, tmp_path / "out", lambda _: None)


def test_the_service_keeps_the_alert_through_a_restart_and_an_export(tmp_path):
    volumes = [replace(volume, sides="unknown") for volume in scans.volumes()]
    desk = Desk(tmp_path / "data")
    desk.send(*volumes[:70])
    assert [alert.index for alert in desk.alerts("orientation")] == [0]
    desk.finish()
    desk = Desk(tmp_path / "data")
    desk.send(*volumes[70:], RunEnd("run"))
    desk.finish()
    run = read_snapshot(tmp_path / "data/run")
    assert [alert.count for alert in run.alerts if alert.rule == "orientation"] == [1]
    assert len(run.rows) == 80 and outline(run)["sides_known"] is False
    exported = bids.export(tmp_path / "data/run", tmp_path / "bids", "01", None)
    assert open_recording(exported).sides == "unknown"


def test_no_navigation_series_is_made_without_sides(tmp_path):
    with pytest.raises(InputError, match="left and right are unknown"):
        export(planted(GRID, (8, 8, 8), sides="unknown"), tmp_path / "unknown")
    assert not (tmp_path / "unknown").exists()

    said = export(planted(GRID, (8, 8, 8), sides="disputed"), out := tmp_path / "disputed")
    assert "disagree on left and right" in said and not (out / "navigation").exists()
    assert all("MAY BE MIRRORED" in file.SeriesDescription for file in headers(out))
    export(planted(GRID, (8, 8, 8)), tmp_path / "known")
    for name, has_letter in (("disputed", False), ("known", True)):
        picture = headers(tmp_path / name / "overlay")[0].pixel_array
        assert picture[-47:-32, :12].any() == has_letter
