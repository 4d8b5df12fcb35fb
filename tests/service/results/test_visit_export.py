"""A whole visit as BIDS, and as DICOM."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from boldstream.algorithms.errors import InputError
from boldstream.service.cli.app import run as command
from boldstream.service.results.export import bids
from boldstream.service.results.export import visit as module
from tests import scans
from tests.handover import FINISHED, headers
from tests.visits import visit


@pytest.fixture
def export(capsys):
    def run(*arguments, status=0):
        assert command(["export", *map(str, arguments)]) == status, capsys.readouterr()
        return "".join(capsys.readouterr())

    return run


def bids_errors(root):
    program = Path(sys.executable).with_name("bids-validator-deno")
    if not program.exists() and not os.environ.get("CI"):
        pytest.skip("needs bids-validator-deno")
    offline = os.environ | {"DENO_NO_UPDATE_CHECK": "1"}
    done = subprocess.run([program, root, "--json"], capture_output=True, env=offline)
    report = json.loads(done.stdout)
    assert report["summary"]["totalFiles"] > 4
    return [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"]


@pytest.mark.long
def test_a_visit_passes_the_validator_and_says_what_is_missing(tmp_path, export):
    folder = visit(
        tmp_path,
        a={"state": "repeat", "reason": "too much\tmotion"},
        b={"after": ["a"]},
        c={"protocol": "t-a-p"},
        moved={"left_out": True},
        dti={"kind": "diffusion"},
        gone={},
        bare={},
    )
    shutil.rmtree(tmp_path / "gone")
    (tmp_path / "bare/journal.bsj").unlink()
    shutil.copy(FINISHED / "boldref.nii.gz", tmp_path / "b/desc-brain_T1w.nii.gz")
    said = export(folder, "--out", out := tmp_path / "bids", "--session", "pre")
    for why in (
        "'moved': the operator",
        "'dti': it is diff",
        "'gone': its folder",
        "'bare': its j",
    ):
        assert f"Left out run {why}" in said
    rows = scans.table(out / "sub-01/ses-pre/sub-01_ses-pre_scans.tsv")
    stems = [f"func/sub-01_ses-pre_task-{end}" for end in ("tap_run-1", "tap_run-2", "tap2_run-1")]
    assert [row["filename"] for row in rows] == [f"{stem}_bold.nii.gz" for stem in stems]
    assert [row["state"] for row in rows] == ["repeat", "done", "done"]
    start = f"{out}/derivatives/boldstream/sub-01/ses-pre/{stems[1]}_contrast-tapping"
    for name in ("stat-z_statmap", "desc-confirmed_mask", "stat-effect_statmap"):
        stored = scans.image(FINISHED / f"contrast-tapping_{name}.nii.gz")
        np.testing.assert_array_equal(scans.image(f"{start}_{name}.nii.gz"), stored)
    own, pooled = (scans.image(f"{start}_{x}stat-z_statmap.nii.gz") for x in ("", "runs-pooled_"))
    np.testing.assert_array_equal(pooled, -own)

    report = out / "derivatives/boldstream/sub-01/ses-pre/sub-01_ses-pre_report.html"
    assert "Pooled from the runs a, b." in report.read_text("utf-8")

    assert "--session is missing" in export(folder, "--out", out, status=2)
    assert "already has sub-01" in export(folder, "--out", out, "--session", "pre", status=2)
    export(tmp_path / "a", "--out", out, "--subject", "02", "--session", "pre")
    assert not bids_errors(out) and not bids_errors(out / "derivatives/boldstream")
    (out / "sub-01/ses-pre" / f"{stems[0]}_bold.json").unlink()
    assert bids_errors(out)


def test_a_visit_as_dicom_has_each_result_once(tmp_path, export):
    folder = visit(tmp_path, a={}, b={"after": ["a"]}, c={"protocol": "words"})
    said = export(folder, "--dicom", "--out", out := tmp_path / "dicom")
    assert "'a' is part of the pooled maps of run 'b'" in said
    assert {path.name for path in out.iterdir() if path.is_dir()} == {"b_tapping", "c_tapping"}
    assert len({file.StudyInstanceUID for file in headers(out)}) == 1
    assert "2 runs pooled" in headers(out / "b_tapping")[0].SeriesDescription


def test_a_run_that_was_left_out_does_not_come_back_in_a_pooled_map(tmp_path, export):
    folder = visit(tmp_path, a={"left_out": True}, b={"after": ["a"]})
    for name, source in (("visit", folder), ("run", tmp_path / "b")):
        assert "they include run 'a'" in export(source, "--dicom", "--out", tmp_path / name)
        assert "pooled" not in headers(tmp_path / name)[0].SeriesDescription


def test_the_report_goes_beside_the_dicom_and_overwrites_nothing(tmp_path):
    folder, out = visit(tmp_path, a={}), tmp_path / "dicom"
    out.mkdir()
    (out / "report.html").write_text("another")
    with pytest.raises(InputError, match=r"would overwrite report\.html"):
        module.write_dicom(folder, out, [], None, print)
    (out / "report.html").unlink()
    module.write_dicom(folder, out, [], None, print)
    assert headers(out) and "From run a alone." in (out / "report.html").read_text("utf-8")


def test_a_data_set_of_an_earlier_release_learns_to_ignore_the_report(tmp_path):
    (derived := tmp_path / bids.DERIVED).mkdir(parents=True)
    (derived / ".bidsignore").write_text("*_contrast-*\nnotes.txt")
    for _ in range(2):
        bids.describe(tmp_path)
    lines = (derived / ".bidsignore").read_text().splitlines()
    assert lines[:2] == ["*_contrast-*", "notes.txt"] and lines.count("*_report.html") == 1


def test_what_cannot_be_exported_is_refused(tmp_path, export):
    folder, out = visit(tmp_path, a={"left_out": True}), tmp_path / "bids"
    assert f"the latest visit is {folder}" in export(tmp_path, "--out", out, status=2)
    assert "--task is for one run" in export(folder, "--out", out, "--task", "x", status=2)
    assert "only letters" in export(folder, "--out", out, "--session", "../x", status=2)
    assert "none of the visit's runs" in export(folder, "--out", out, status=2)
    assert not list(out.glob("*"))
    (out / "sub-01/func").mkdir(parents=True)
    assert "in no session" in export(folder, "--out", out, "--session", "2", status=2)


def test_a_subject_with_sessions_takes_no_run_without_one(tmp_path, export):
    out = tmp_path / "bids"
    export(FINISHED, "--out", out, "--session", "a")
    for source in (FINISHED, visit(tmp_path, a={})):
        assert "has runs in ses-a" in export(source, "--out", out, status=2)
    assert [path.name for path in (out / "sub-01").iterdir()] == ["ses-a"]
