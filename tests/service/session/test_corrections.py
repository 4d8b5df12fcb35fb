"""A run is corrected while it goes on or afterwards, and doubtful runs are kept apart."""

import json
import shutil

import numpy as np
import pytest
from msgspec.structs import replace

from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.design import shifted
from boldstream.service.inputs.events import read_events
from boldstream.service.protocols.correction import Correction
from boldstream.service.protocols.setup import Setup
from boldstream.service.protocols.visit_plan import load_plans
from boldstream.service.results.export import bids
from boldstream.service.results.folder.reader import read_snapshot
from boldstream.service.session.state import Change
from boldstream.service.storage.replacement import Replacement
from boldstream.service.storage.summary import read_summary
from boldstream.streaming import RunEnd, RunStart, RunUpdate
from tests import scans
from tests.mishaps import DESIGN, late, scanned
from tests.service.session.checkpointed import assert_checkpoint_is_exact, send_and_take_checkpoint
from tests.service.session.desk import Desk, saved_z

TAP = Setup("tap", events=DESIGN)
EDITED = Setup("tap", events=shifted(DESIGN, 2))


@pytest.fixture(scope="module")
def mended():
    return scans.results(late(8), replace(TAP, correction=Correction(8.0)))[1][-1]


def scan(desk, volumes):
    """Send a run, leaving time for its pooling to begin, and wait until it is saved."""
    name, session = volumes[0].run, desk.session
    desk.send(RunStart(name, protocol="tap"), *volumes[:20])
    live = session.runs.newest
    desk.wait_for(lambda: session.visits.earlier_runs(live.run) == live.asked_after)
    desk.send(*volumes[20:], RunEnd(name))
    desk.wait_for(lambda: (desk.folder / name / "run.json").exists())
    return read_summary(desk.folder / name)


def settled(desk):
    desk.wait_for(lambda: not desk.session.corrections.pending)
    return desk.session.visits.message


def test_a_live_run_catches_up_with_a_shift_and_survives_a_crash(tmp_path, mended):
    desk, volumes = Desk(tmp_path / "runs", default=TAP), late(8)
    desk.send(*volumes[:80])
    assert desk.alerts("timing")[0].details["shift_s"] == pytest.approx(8, abs=1)
    desk.session.correct("run", Change(shift_s=8.0))
    desk.wait_for(lambda: desk.alerts("withdrawn"))
    desk.send(*volumes[80:90])
    desk.session.visits.store.flush()
    crashed = shutil.copytree(desk.folder, tmp_path / "crashed")
    for each in (desk, Desk(crashed, default=TAP)):
        each.send(*volumes[90:], RunEnd("run"))
        each.finish()
        summary = read_summary(each.folder / "run")
        np.testing.assert_array_equal(saved_z(each.folder / "run"), mended.z)
        assert summary.contrasts["task"].confirmed == mended.confirmed > 20
        assert (summary.verdict.level, summary.design.correction.shift_s) == ("good", 8)
    assert "The design was moved 8 s later." in (crashed / "run/report.html").read_text("utf-8")
    image = bids.export(crashed / "run", tmp_path / "bids", "01", None)
    assert list(read_events(next(image.parent.glob("*_events.tsv")))) == shifted(DESIGN, 8)


def test_a_checkpoint_holds_the_correction_and_the_watch(tmp_path):
    desk, volumes = Desk(tmp_path / "runs", default=TAP), late(8)
    desk.send(*volumes[:30])
    desk.session.correct("run", Change(shift_s=8.0, ignore=((20, 40),)))
    desk.wait_for(lambda: desk.session.runs.newest.run.revision)
    desk.send(*volumes[30:80])
    send_and_take_checkpoint(desk, volumes[80:100])
    assert desk.session.runs.newest.run.snapshot().response.blocks
    assert_checkpoint_is_exact(desk)
    desk.finish()


def test_a_finished_run_is_corrected_and_its_repeat_then_builds_on_it(tmp_path, mended):
    (tmp_path / "plan.toml").write_text('[[runs]]\nprotocol = "tap"')
    plans = load_plans([tmp_path / "plan.toml"], {"tap": TAP})
    desk = Desk(tmp_path / "runs", TAP, plans=plans)
    first = scan(desk, late(8, "first"))
    visit = settled(desk)
    assert first.verdict.level == visit.runs[0].verdict == "doubtful"
    assert visit.advice.startswith("Repeat tap. The response comes about 8 s later")
    assert scan(desk, scanned(DESIGN, "second", seed=1)).after == []
    assert settled(desk).runs[0].kept_apart == "It is doubtful."

    (desk.folder / "first/notes.txt").write_text("mine")
    desk.session.correct("first", Change(shift_s=8.0))
    visit = settled(desk)
    assert [(run.verdict, run.kept_apart) for run in visit.runs] == [("good", None)] * 2
    np.testing.assert_array_equal(saved_z(desk.folder / "first"), mended.z)
    assert read_summary(desk.folder / "first/original") == first
    assert (desk.folder / "first/notes.txt").read_text() == "mine"
    second = read_snapshot(desk.folder / "second")
    assert second.after == ["first"] and second.pooled["task"].z.max() > 1.2 * mended.z.max()
    assert not [alert for alert in desk.session.status.open_alerts() if alert.rule == "timing"]
    assert desk.finish() == {"first": 120, "second": 120}


def test_a_finished_run_can_be_given_another_protocol_and_back(tmp_path):
    other = Setup("other", events=shifted(DESIGN, 8))
    desk = Desk(tmp_path, TAP, other)
    before = scan(desk, late(8))
    desk.session.correct("run", Change(setup=other))
    assert settled(desk).runs[0].protocol == "other"
    np.testing.assert_array_equal(saved_z(tmp_path / "run"), scans.results(late(8), other)[1][-1].z)
    desk.session.correct("run", Change(setup=TAP))
    assert settled(desk).runs[0].verdict == "doubtful"
    assert read_summary(tmp_path / "run/original") == before
    with pytest.raises(InputError, match="run of this visit"):
        desk.session.correct("nobody", Change(shift_s=1.0))
    desk.finish()


def test_runs_with_an_edit_of_the_timing_between_them_wait_for_the_operator(tmp_path):
    desk = Desk(tmp_path, TAP)
    scan(desk, scanned(DESIGN, "first"))
    desk.session.library.named["tap"] = EDITED
    assert scan(desk, scanned(DESIGN, "second", seed=1)).after == []
    assert "timing was edited" in settled(desk).runs[0].kept_apart
    desk.session.visits.vouch_for("first", True)
    desk.session.pool_again("first")
    assert settled(desk).runs[0].kept_apart is None
    assert read_summary(tmp_path / "second").after == ["first"]
    desk.session.visits.vouch_for("first", False)
    desk.session.pool_again("first")
    settled(desk)
    assert read_summary(tmp_path / "second").pooled == {}
    assert not list(tmp_path.glob("second/*pooled*"))
    desk.finish()


def test_a_correction_outlasts_a_restart_and_shows_in_an_export(tmp_path):
    desk = Desk(tmp_path / "runs", TAP)
    scan(desk, late(8)[:60])
    desk.session.correct("run", Change(shift_s=4.0))
    desk.session.wait_for_disk()
    desk.session.visits.store.flush()
    again = Desk(shutil.copytree(desk.folder, tmp_path / "crashed"), TAP)
    settled(again)
    image = bids.export(again.folder / "run", tmp_path / "bids", "01", None)
    sidecar = json.loads(image.with_name(image.name.replace("nii.gz", "json")).read_text())
    assert sidecar["Corrections"] == ["The design was moved 4 s later."]
    assert sidecar["Verdict"]["level"] == again.session.visits.message.runs[0].verdict
    again.finish()
    desk.finish()


def test_an_extension_that_comes_late_is_fitted_again(tmp_path):
    short = TAP.overridden(DESIGN[:4], volumes=60)
    desk, volumes = Desk(tmp_path, default=short), scanned(DESIGN)
    desk.send(*volumes[:80])
    assert desk.alerts("design_ended")
    desk.send(RunUpdate("run", [], 118))
    desk.wait_for(lambda: desk.session.runs.newest.run.revision)
    desk.send(*volumes[80:118], RunEnd("run"))
    desk.finish()
    np.testing.assert_array_equal(
        saved_z(tmp_path / "run"), scans.results(volumes[:118], TAP)[1][-1].z
    )
    report = (tmp_path / "run/report.html").read_text("utf-8")
    assert "planned as 60 volumes (2:00), and extended to 118." in report


def test_a_crash_between_the_two_renames_gives_the_old_folder_back(tmp_path):
    for name in (".replaced/run", ".remade/run"):
        (tmp_path / name).mkdir(parents=True)
        (tmp_path / name / "from").write_text(name)
    Replacement.settle(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    assert (tmp_path / "run/from").read_text() == ".replaced/run"
