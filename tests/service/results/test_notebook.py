"""The function for notebooks gives what the command gives."""

import json
import os
import runpy
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from boldstream.algorithms.errors import InputError
from boldstream.service import analyze
from boldstream.service.cli.app import run
from boldstream.service.inputs.arrays import ImageRun, event_files
from boldstream.service.inputs.events import read_events
from boldstream.service.inputs.recording import open_recording
from boldstream.service.results.report.plots import line_plot
from boldstream.streaming import Event
from tests import scans

EXAMPLE = Path(__file__).parents[3] / "examples/own_analysis.py"
ROWS = [(0.1 + 0.2, 16, "tap"), (40, 2.5, "look, hard")]
DATA = np.ones((8, 8, 8, 4))


def settings():
    return dict(os.environ), sys.getswitchinterval(), np.geterr(), set(threading.enumerate())


@pytest.mark.long
def test_arrays_give_the_numbers_of_the_command_and_leave_nothing(tmp_path, monkeypatch):
    volumes = scans.volumes()
    bold, events = scans.save(tmp_path, volumes)
    flags = ["--events", events, "--contrast", "tap=tap", "--analysis", EXAMPLE]
    out = tmp_path / "out"
    assert not run(list(map(str, ["analyze", bold, *flags, "--out", out])))

    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.chdir(scratch)
    image, before = nib.load(bold), settings()
    found = analyze(
        np.ascontiguousarray(image.dataobj),
        pd.read_csv(events, sep="\t"),
        affine=image.affine,
        tr=volumes[0].tr,
        contrasts={"tap": "tap"},
        analyses=[runpy.run_path(EXAMPLE)["LeftMinusRight"]],
    )
    after = settings()
    assert after[:3] == before[:3] and after[3] <= before[3] and not list(scratch.iterdir())

    for images, file in (
        (found.z, "stat-z_statmap"),
        (found.confirmed, "desc-confirmed_mask"),
        (found.ruled_out, "desc-ruledout_mask"),
    ):
        saved = nib.load(out / f"contrast-tap_{file}.nii.gz")
        np.testing.assert_array_equal(images["tap"].get_fdata(), saved.get_fdata())
        np.testing.assert_array_equal(images["tap"].affine, saved.affine)
        assert saved.get_fdata().any()
    table, live = pd.DataFrame(found.table), pd.read_csv(out / "desc-live_timeseries.tsv", sep="\t")
    for name in ("index", "confirmed_tap", "left_minus_right"):
        np.testing.assert_allclose(table[name], live[name], rtol=1e-8)

    # The simulated response is on the left, some 5 s after each block.
    times = (table["index"] + 0.5) * volumes[0].tr - 5
    on = sum((times >= e.onset) & (times < e.onset + e.duration) for e in scans.EVENTS)
    assert table["left_minus_right"].corr(on) > 0.5
    assert 'aria-label="left_minus_right"' in (out / "report.html").read_text("utf-8")


def test_an_image_is_read_as_its_file_is(tmp_path):
    data = np.random.default_rng(0).uniform(0, 900, (8, 9, 4, 3))
    image = nib.Nifti1Image(data, np.diag([-0.003, 0.003, 0.003, 1]), dtype=np.int16)
    image.header.set_xyzt_units("meter")
    nib.save(image, path := tmp_path / "bold.nii.gz")
    sidecar = {"RepetitionTime": 1.5, "SliceTiming": [0, 0.8, 0.4, 1.2]}
    (tmp_path / "bold.json").write_text(json.dumps(sidecar))
    ours = ImageRun(nib.load(path), None, None).volumes("run")
    for found, wanted in zip(ours, open_recording(path).volumes("run"), strict=True):
        assert wanted.slope != 1 and (found.tr, found.slice_times) == (1.5, wanted.slice_times)
        np.testing.assert_array_equal(found.as_float32(), wanted.as_float32())
        np.testing.assert_array_equal(found.affine, wanted.affine)


@pytest.mark.parametrize(
    "events",
    [
        ROWS,
        [Event(*row) for row in ROWS],
        [Event(*ROWS[0]), ROWS[1]],
        frame := pd.DataFrame(ROWS, columns=["onset", "duration", "trial_type"]),
        frame.assign(response_time=[np.nan, 1]).convert_dtypes(),
        frame.to_dict("records"),
        frame.to_dict("list"),
    ],
)
def test_events_come_in_the_usual_forms(tmp_path, events):
    (file,) = event_files(events, tmp_path / "events")
    assert read_events(file) == [Event(*row) for row in ROWS]


@pytest.mark.parametrize(
    ("bold", "options", "said"),
    [
        (DATA, {"affine": None}, "needs its affine"),
        (DATA, {"tr": None}, "give it with the argument tr"),
        (DATA[..., 0], {}, r"\[x, y, z, volume\]"),
        (DATA + 1j, {}, "real numbers"),
        (nib.Nifti1Image(DATA, np.eye(4)), {}, "its own affine"),
        (DATA, {"events": [1, 2]}, "give events as"),
        (DATA, {"events": [(0, -1, "a")]}, "^events.*negative"),
        (DATA, {"events": ROWS, "contrasts": {"a": "tpa"}}, "tpa"),
        (DATA, {"analyses": [len]}, "method measure"),
    ],
)
def test_bad_input_is_named(bold, options, said):
    with pytest.raises(InputError, match=said):
        analyze(bold, **{"affine": np.diag([3, 3, 3, 1]), "tr": 2} | options)


@pytest.mark.parametrize(
    "values", [[0, 0], [5, 5], [-5, -5], [0, 5e-324], [-9e29, 9e29], [1, 1 + 1e-15], [None, 3]]
)
def test_any_output_can_be_plotted(values):
    plot = line_plot("a", [1, 2], {"a": values}, 2, from_zero=False)
    assert "nan" not in plot and "inf" not in plot and plot.count("<polyline") < 10


def test_the_package_imports_numpy_only_when_asked():
    code = "import sys, boldstream.service.cli; sys.exit('numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
