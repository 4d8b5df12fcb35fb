"""Which series gets the design, and what the operator hears when that goes wrong."""

import shutil
import time

import numpy as np
import pytest
from msgspec.structs import replace

from boldstream.service.protocols.setup import Setup
from boldstream.service.session.state import ANY
from boldstream.service.storage.summary import read_summary
from boldstream.streaming import Map, RunEnd, RunStart, RunUpdate
from tests import scans
from tests.service.session.desk import EVENTS, Desk, last_z, saved_z


def part(name, start, stop, follows=None, **settings):
    """Some of the run, as a sender that has lost count would send it."""
    return [
        replace(volume, run=name, index=index, follows=follows)
        for index, volume in enumerate(scans.volumes(**settings)[start:stop])
    ]


@pytest.fixture
def later(monkeypatch):
    """Moves the wall clock on."""
    now = time.time
    return lambda seconds: monkeypatch.setattr(time, "time", lambda: now() + seconds)


@pytest.mark.parametrize("label", [{"kind": "asl"}, {"series": "ep2d_diff_DTI_64dir"}])
@pytest.mark.parametrize("name", [ANY, "run"])
def test_a_series_that_is_not_bold_leaves_the_design_for_the_next(tmp_path, label, name):
    desk = Desk(tmp_path, Setup("chosen"), default=Setup(events=EVENTS[:1]))
    desk.session.choose("chosen")
    desk.send(RunStart(name, EVENTS[:3]))
    desk.send(*(replace(volume, **label) for volume in scans.volumes(seed=1)[:30]))
    desk.send(RunUpdate(name, EVENTS[3:]), RunEnd("run"))
    assert not scans.only(desk.out, Map) and desk.rules() == ["not_bold"]
    desk.send(*scans.volumes()[:5])
    assert desk.finish() == {"run": 30, "run-2": 5} and not desk.refused
    other, bold = (read_summary(tmp_path / id) for id in ("run", "run-2"))
    assert (other.events, other.protocol, other.contrasts) == ([], None, {})
    assert (bold.events, bold.protocol, bold.kind) == (EVENTS, "chosen", "bold")


def test_a_series_that_is_not_bold_refuses_events(desk):
    desk.send(replace(scans.volumes()[0], kind="diffusion"), RunUpdate("run", EVENTS))
    desk.finish()
    assert "diffusion, not BOLD" in desk.refused[0]


@pytest.mark.parametrize(
    ("announced", "earlier", "own", "cause"),
    [
        ("other", 0, None, "a run named 'other'"),
        (ANY, 3, None, "run a took the last events"),
        (ANY, 80, None, None),
        (ANY, 3, RunStart("b", []), None),
    ],
)
def test_a_run_that_misses_its_events_says_so(tmp_path, announced, earlier, own, cause):
    desk = Desk(tmp_path, default=Setup())
    desk.send(RunStart(announced, EVENTS), *scans.volumes("a")[:earlier])
    desk.send(*filter(None, [own]), *scans.volumes("b")[:2])
    desk.finish()
    said = [(alert.run, cause in alert.message) for alert in desk.alerts("no_events")]
    assert said == ([("b", True)] if cause else [])


def test_an_announced_run_that_never_comes_is_reported_once(desk, later):
    desk.send(*scans.volumes("a")[:3], RunEnd("a"), RunStart("b", EVENTS))
    desk.session.tick()
    assert not desk.rules()
    later(61)
    desk.session.tick()
    desk.session.tick()
    assert desk.rules() == ["no_volumes"] and "Run b is announced" in desk.out[-1].message
    desk.send(scans.volumes("b")[0])
    assert not desk.session.status.open_alerts()
    desk.finish()


@pytest.mark.parametrize("restart", [False, True])
def test_a_series_that_its_sender_broke_off_goes_on_as_one_run(desk, restart):
    desk.send(*part("a", 0, 30), RunEnd("a"), *part("b", 30, 50, "a")[:10])
    if restart:
        desk.finish()
        desk = Desk(desk.folder)
    desk.send(*part("b", 30, 50, "a")[10:], RunEnd("b"), *part("c", 50, 80, "b"), RunEnd("c"))
    assert desk.finish() == {"a": 80} and not desk.refused
    assert "before volume 50" in desk.alerts("continued")[-1].message
    np.testing.assert_array_equal(saved_z(desk.folder / "a"), last_z(scans.volumes()))


@pytest.mark.parametrize("why", ["whole", "announced", "unflagged", "operator", "moved", "late"])
def test_a_new_series_is_not_taken_for_the_rest_of_the_last(desk, later, why):
    count = 80 if why == "whole" else 30
    desk.send(*part("a", 0, count))
    desk.session.end(desk.session.runs.newest, "run.end", by_operator=why == "operator")
    second = part("b", 0, 4, None if why == "unflagged" else "a", seed=1)
    if why == "announced":
        desk.send(RunStart(ANY, EVENTS))
    if why == "moved":
        second = [replace(v, affine=v.affine + np.eye(4, k=3) * 5) for v in second]
    later(90 * (why == "late"))
    desk.send(*second)
    assert desk.finish() == {"a": count, "b": 4}
    assert bool(desk.alerts("continued")) == (why == "late")


def test_a_crash_just_as_a_series_goes_on_loses_none_of_it(desk, tmp_path_factory):
    desk.send(*part("a", 0, 30), RunEnd("a"))
    runs, rest = desk.session.runs, part("b", 30, 40, "a")
    desk.wait_for(lambda: "saved" in desk.states())
    list(runs.continue_as(runs.paused_by_sender(rest[0]), "b"))
    desk.session.visits.store.flush()  # or a draft could vanish during the copy
    crashed = shutil.copytree(desk.folder, tmp_path_factory.mktemp("crashed") / "runs")
    desk.finish()
    desk = Desk(crashed)
    desk.send(*rest)
    assert desk.finish() == {"a": 40} and not desk.refused


def test_an_update_reaches_a_silent_run_by_its_later_name(desk):
    desk.send(*part("a", 0, 30), RunEnd("a"), *part("b", 30, 35, "a"))
    desk.fall_silent()
    desk.send(RunUpdate("b", [], 70))
    assert desk.finish() == {"a": 35} and not desk.refused
