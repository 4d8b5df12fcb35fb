import json

import numpy as np
import pytest

from boldstream.algorithms.simulation import Jerk
from boldstream.service.cli.app import run
from tests import scans

SETTINGS = {"unsettled": 3, "jerks": (Jerk(40, (0.0, 2.0, 0.0), (0.0, 0.0, 0.02)),)}


@pytest.fixture
def files(tmp_path, monkeypatch):
    scans.save(tmp_path, scans.volumes(**SETTINGS))
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_analyze_writes_the_contract(files):
    assert not run(["analyze", "bold.nii", "--events=events.tsv", "--out=o", "--contrast=a/b=tap"])
    out, truth = files / "o", scans.scanner(**SETTINGS)
    summary = json.loads((out / "run.json").read_text())
    assert (summary["reference_index"], summary["fitted"], summary["format_version"]) == (3, 76, 4)
    confirmed = scans.image(out / "contrast-a%2Fb_desc-confirmed_mask.nii.gz") > 0
    assert (confirmed & truth.activation).sum() > 0.8 * max(truth.activation.sum(), confirmed.sum())
    rows = scans.table(out / "desc-confounds_timeseries.tsv")
    names = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
    motion = np.array([[float(row[name]) for name in names] for row in rows])
    assert np.abs((motion - truth.motion) * [1, 1, 1, 50, 50, 50])[3:].max() < 0.1
    assert [i for i, row in enumerate(rows) if row["censored"] == "1"] == [0, 1, 2, 40]
    assert len(scans.table(out / "desc-live_timeseries.tsv")) == 80


def test_analyze_replaces_only_its_own_results(files):
    before = (files / "events.tsv").read_bytes()
    assert not run(["analyze", "bold.nii", "--events=events.tsv", "--out=."])
    assert list(files.glob("contrast-task*"))
    assert not run(["analyze", "bold.nii", "--out=."])
    assert not list(files.glob("contrast-*"))
    assert (files / "events.tsv").read_bytes() == before


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("analyze nothing.nii --out=o", "no such file"),
        ("analyze bold.nii", "--out"),
        ("analyze bold.nii --out=events.tsv", "cannot write"),
        ("analyze bold.nii --out=o --tr=2000", "milliseconds"),
        ("analyze bold.nii --out=o --tr=fast", "--tr"),
        ("analyze bold.nii --out=o --contrast=a=tap", "need events"),
        ("analyze bold.nii --out=o --events=events.tsv --contrast=tap", "NAME=EXPR"),
        ("analyze bold.nii --out=o --events=events.tsv --contrast=a=Tap", "did you mean 'tap'"),
        ("replay bold.nii --to=localhost:1", "tcp://HOST:PORT"),
        ("replay bold.nii --speed=-1", "positive"),
        ("serve --config=nothing.toml", "no such file"),
        ("validate --rest=bold.nii", "3 minutes"),
        ("analyse", "analyse"),
    ],
)
def test_a_mistake_gives_one_line_and_status_2(files, capsys, arguments, cause):
    assert run(arguments.split()) == 2
    lines = [line for line in capsys.readouterr().err.splitlines() if "/80" not in line]
    assert len(lines) == 1 and cause in lines[0]
