"""A run that is given its design in mid-run ends as if it had had it from the start."""

import shutil

import numpy as np
import pytest

from boldstream.algorithms.errors import InputError
from boldstream.service.protocols.setup import Setup
from boldstream.service.protocols.visit_plan import load_plans
from boldstream.service.results.folder.reader import read_snapshot
from boldstream.streaming import Event, Map, RunEnd, RunUpdate
from tests import scans
from tests.service.session.checkpointed import assert_checkpoint_is_exact, send_and_take_checkpoint
from tests.service.session.desk import EVENTS, Desk

RIGHT = Setup("right", events=EVENTS)
WRONG = Setup("wrong", events=[Event(26 + 32 * n, 16, "other") for n in range(4)])
VOLUMES = [volume for volume in scans.volumes() if volume.index != 12]


@pytest.fixture(scope="module")
def expected():
    return scans.results(VOLUMES, RIGHT)[1]


def begun(folder, default):
    desk = Desk(folder, RIGHT, WRONG, default=default)
    desk.send(*VOLUMES[:14])
    desk.tick_after(5)  # gives up the missing volume
    desk.send(*VOLUMES[14:50])
    return desk, desk.session.runs.newest


def assert_as_from_the_start(folder, expected):
    run = read_snapshot(folder / "run")
    assert (run.protocol_name, list(run.events), run.revision > 0) == ("right", EVENTS, True)
    np.testing.assert_array_equal(run.maps["task"].z, expected[-1].z)
    assert [row.tiers["task"][0] for row in run.rows] == [found.confirmed for found in expected]
    assert expected[-1].confirmed > 20 and len(run.fitted[0]) > 70
    assert not list((folder / "run").glob(".*"))
    return run


@pytest.mark.parametrize("default", [Setup(), WRONG], ids=["none", "wrong"])
def test_the_maps_catch_up_while_the_scan_goes_on(tmp_path, expected, default):
    desk, live = begun(tmp_path, default)
    desk.send(RunUpdate("run", [Event(150, 4, "stray")]))
    desk.session.redesign(live, "right")
    desk.session.publish_background()
    desk.send(*VOLUMES[50:55])
    desk.wait_for(lambda: desk.alerts("redesigned"))
    assert desk.session.status.run is live.run
    desk.send(*VOLUMES[55:], RunEnd("run"))
    desk.finish()
    np.testing.assert_array_equal(scans.only(desk.out, Map)[-24].z, expected[-24].z)
    run = assert_as_from_the_start(tmp_path, expected)
    assert [alert.rule for alert in run.alerts].count("missing") == 1
    assert "while it was under way" in (tmp_path / "run/report.html").read_text("utf-8")


def test_the_last_of_two_designs_is_used_even_if_the_run_ends_at_once(tmp_path, expected):
    desk, live = begun(tmp_path, Setup())
    with pytest.raises(InputError, match="protocol"):
        desk.session.redesign(live, "rihgt")
    desk.session.redesign(live, "wrong")
    desk.session.publish_background()
    desk.send(*VOLUMES[50:])
    desk.session.redesign(live, "right")
    desk.send(RunEnd("run"))
    desk.finish()
    assert_as_from_the_start(tmp_path, expected)


@pytest.mark.parametrize("caught_up", [pytest.param(False, marks=pytest.mark.long), True])
def test_a_crash_keeps_the_new_design(tmp_path, expected, caught_up):
    desk, live = begun(tmp_path / "first", WRONG)
    desk.session.redesign(live, "right")
    if caught_up:
        desk.wait_for(lambda: desk.alerts("redesigned"))
        send_and_take_checkpoint(desk, VOLUMES[50:60])
        assert_checkpoint_is_exact(desk)
    else:
        desk.send(*VOLUMES[50:60])
    live.journal.flush()
    shutil.copytree(tmp_path / "first/.active", tmp_path / "second/.active")
    before = [alert.id for alert in live.run.alerts]
    desk.finish()
    again = Desk(tmp_path / "second")
    assert [alert.id for alert in again.session.runs.newest.run.alerts] == before
    again.send(*VOLUMES[60:], RunEnd("run"))
    again.finish()
    assert_as_from_the_start(tmp_path / "second", expected)


def test_the_run_counts_for_the_step_of_its_new_design(tmp_path):
    for name in ("motor", "words"):
        (tmp_path / f"{name}.toml").write_text("design.blocks.a = { onsets = 10, duration = 16 }")
    (tmp_path / "plan.toml").write_text('runs = [{ protocol = "motor" }, { protocol = "words" }]')
    (plan,) = load_plans([tmp_path / "plan.toml"], {})
    desk = Desk(tmp_path / "runs", *plan.setups.values(), plans=[plan])
    desk.send(*VOLUMES[:8])
    visits = desk.session.visits
    desk.wait_for(lambda: [step.state for step in visits.message.steps] == ["running", "to do"])
    desk.session.redesign(desk.session.runs.newest, "words")
    desk.wait_for(lambda: desk.alerts("redesigned"))
    assert [step.state for step in visits.message.steps] == ["to do", "running"]
    desk.finish()


def test_advice_from_the_wrong_design_is_withdrawn(tmp_path):
    desk, live = begun(tmp_path, RIGHT)
    desk.send(*VOLUMES[50:])
    (advice,) = desk.alerts("evidence")
    desk.session.redesign(live, "wrong")
    desk.wait_for(lambda: desk.alerts("redesigned"))
    assert [(a.id, a.acknowledged) for a in desk.alerts("withdrawn")] == [(advice.id, True)]
    assert "stop" not in [alert.action for alert in desk.session.status.open_alerts()]
    desk.finish()
    assert "stop" not in [alert.action for alert in read_snapshot(tmp_path / "run").alerts]
