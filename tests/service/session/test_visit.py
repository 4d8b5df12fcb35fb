"""Which visit a run joins, and how a plan goes on, with no sockets between."""

import time
from functools import cache
from itertools import combinations
from unittest import mock

import msgspec
import nibabel as nib
import numpy as np
import pytest
from msgspec.structs import replace
from scipy import ndimage

from boldstream.algorithms.core.resampling import Image
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.motion.rigid import field_of_view_centre, rigid_matrix
from boldstream.service.protocols.setup import Setup
from boldstream.service.protocols.visit_plan import load_plans
from boldstream.service.session.visit import membership
from boldstream.service.session.visit.visits import RunInProgress
from boldstream.service.storage import visit_record, visit_store
from boldstream.service.storage.visit_record import read_visit, run_folder, visit_folders, visit_of
from boldstream.streaming import Event, RunEnd, RunStart, Visit
from tests import scans
from tests.service.session.desk import Desk

TAP = """
[design.blocks]
tap = { onsets = 10, duration = 16, every = 32, count = 5 }
[regions]
left = { centre_mm = [-30, 0, 0], radius_mm = 12 }
right = { centre_mm = [30, 0, 0], radius_mm = 12 }
"""
REST_THEN_TAP = """
[[runs]]
protocol = "rest"
usable_minutes = 0.5
[[runs]]
protocol = "tap"
expect = "left"
"""


@cache
def _features(person):
    """People differ in the fine structure within one outline."""
    noise = np.random.default_rng(person).normal(size=scans.head()[0].shape)
    smooth = ndimage.gaussian_filter(noise, 0.6)
    return np.exp(0.3 * smooth / smooth.std())


def volumes(name, person=1, count=12, **fields):
    return [
        replace(v, run=name, data=(v.data * _features(person)).astype("f4"), **fields)
        for v in scans.volumes()[:count]
    ]


def settle(desk):
    desk.wait_for(lambda: not desk.session.state.unplaced)
    return desk.session.visits.message


def scan(desk, name, *more, **fields):
    desk.send(*volumes(name, *more, **fields), RunEnd(name))
    return settle(desk)


def stored(desk):
    desk.finish()
    return [[run.id for run in read_visit(f).runs] for f in visit_folders(desk.folder)[::-1]]


def planned(folder, text=REST_THEN_TAP):
    for name, content in {"tap": TAP, "rest": "", "plan": text}.items():
        (folder / f"{name}.toml").write_text(content)
    (plan,) = load_plans([folder / "plan.toml"], {})
    return Desk(folder / "runs", *plan.setups.values(), plans=[plan])


def crash(desk):
    """Leave everything as it is on the disk."""
    for live in desk.session.runs.open.values():
        live.journal.close()
        live.run.close()
    desk.session.runs.finaliser.close()
    desk.session.visits.store.flush()
    desk.data.close()


def test_runs_are_grouped_by_study_and_head(desk):
    scan(desk, "a1", study="a")
    scan(desk, "no-study")
    scan(desk, "diffusion", 1, 3, study="a", kind="diffusion")
    scan(desk, "stray", 2, 3, kind="diffusion")
    scan(desk, "aborted", 2, 1)
    assert not desk.alerts("visit")
    scan(desk, "reused", 2, study="a")
    assert "same study" in desk.alerts("visit")[0].message
    scan(desk, "other-study", 2, study="b")
    scan(desk, "other-head", 3)
    groups = [["a1", "no-study", "diffusion"], ["reused"], ["other-study"], ["other-head"]]
    assert stored(desk) == groups
    assert visit_of(desk.folder / "no-study") == visit_of(desk.folder / "a1") is not None
    assert visit_of(desk.folder / "stray") is None


def test_runs_that_are_undecided_when_the_service_stops_are_still_placed(desk, monkeypatch):
    monkeypatch.setattr(membership, "_LAST_WAIT", 600)
    for name, person in (("one", 1), ("two", 1), ("three", 2)):
        desk.send(*volumes(name, person), RunEnd(name))
    assert stored(desk) == [["one", "two"], ["three"]]


def test_a_long_break_ends_a_visit(desk):
    first = scan(desk, "morning", study="a")
    with mock.patch("time.time", return_value=time.time() + 3 * 3600):
        desk.session.publish_visit()
    assert scan(desk, "evening", study="a").id != first.id
    assert stored(desk) == [["morning"], ["evening"]]


def test_a_new_visit_waits_for_the_run_and_a_resumed_run_stays_in_its_own(desk):
    visits, run = desk.session.visits, volumes("old", count=16)
    desk.send(*run[:12])
    for _ in ("undecided", "decided"):
        with pytest.raises(RunInProgress):
            visits.begin(None)
        settle(desk)
    desk.fall_silent()
    visits.begin(None)
    desk.send(*run[12:], RunEnd("old"))
    assert settle(desk).runs == []
    scan(desk, "new")
    assert stored(desk) == [["old"], ["new"]]
    assert read_visit(visit_of(desk.folder / "old")).runs[0].minutes == pytest.approx(16 * 2 / 60)


@pytest.mark.parametrize("name", [None, "any task"])
def test_the_runs_to_pool_with(tmp_path, name):
    desk = Desk(tmp_path, default=Setup(name, events=list(scans.EVENTS)))
    scan(desk, "one")
    desk.send(RunStart("other", [Event(4, 10, "listen")]))
    scan(desk, "other")
    scan(desk, "two")
    desk.send(*volumes("live"))
    visits, run = desk.session.visits, desk.session.runs.newest.run
    assert visits.earlier_runs(run) is None
    settle(desk)
    assert visits.earlier_runs(run) == ["one", "two"]
    visits.leave_out("one", True)
    assert visits.earlier_runs(run) == ["two"]
    visits.leave_out("one", False)
    assert visits.earlier_runs(run) == ["one", "two"]
    desk.finish()


def test_a_plan_from_start_to_finish_with_a_crash(tmp_path):
    desk = planned(tmp_path)
    start = settle(desk)
    assert (start.advice, start.minutes_left) == ("Next: rest.", 3.1)
    visit = scan(desk, "r1")
    assert [step.state for step in visit.steps] == ["repeat", "to do"]
    desk.send(*volumes("r2", count=16)[:10])
    crash(desk)  # before the second run's visit is known

    desk = planned(tmp_path)
    assert settle(desk).steps[0].state == "running"
    desk.send(*volumes("r2", count=16)[10:], RunEnd("r2"))
    visit = settle(desk)
    assert visit.advice == "Next: tap." and not visit.can_come_out
    for volume in volumes("t", count=80):
        desk.send(volume)
        desk.session.publish_background()
        assert not desk.session.visits.message.can_come_out
        if volume.index == 11:
            settle(desk)
    desk.send(RunEnd("t"))
    visit = settle(desk)
    assert visit.can_come_out and visit.minutes_left == 0
    assert [run.protocol for run in visit.runs] == ["rest", "rest", "tap"]
    grown = [message.usable_minutes for message in scans.only(desk.out, Visit)]
    assert grown == sorted(grown) and len(set(grown)) > 20 and len(grown) < 80
    desk.session.visits.leave_out("t", True)
    crash(desk)

    desk = planned(tmp_path)
    assert settle(desk).advice == "Next: tap."
    desk.finish()
    folder = visit_of(desk.folder / "t")
    first, second, task = read_visit(folder).runs
    assert "of 0.5 minutes" in first.reason and second.repeats == "r1"
    assert task.found.regions == ["left"]
    assert run_folder(folder, task) == desk.folder / "t"
    assert run_folder(folder, replace(task, started="2001-01-01T00:00:00+00:00")) is None


def test_an_end_that_was_never_written_is_read_from_the_runs_folder(tmp_path):
    desk = planned(tmp_path)
    desk.send(*volumes("r", count=24))
    settle(desk)
    desk.session.visits.store.flush()
    with mock.patch.object(visit_store, "write_visit"):
        desk.send(RunEnd("r"))
        crash(desk)
    desk = planned(tmp_path)
    assert settle(desk).steps[0].state == "done"
    desk.finish()


@pytest.mark.parametrize("study", [None, "b"])
def test_a_new_subject_does_not_inherit_the_next_step(tmp_path, study):
    desk = planned(tmp_path)
    assert scan(desk, "a", 1, 24, study="a").next_protocol == "tap"
    (run,) = scan(desk, "b", 2, study=study).runs
    warned = any("maps are wrong" in alert.message for alert in desk.alerts("visit"))
    expected = ("rest", False, False) if study else ("tap", True, True)
    assert (run.protocol, run.left_out, warned) == expected
    desk.finish()


@pytest.mark.parametrize(
    ("before", "series", "protocol"),
    [
        (lambda desk: None, "anything", "rest"),
        (lambda desk: None, "tap", "tap"),
        (lambda desk: desk.session.choose("tap"), None, "tap"),
        (lambda desk: desk.send(RunStart("r", protocol="tap")), None, "tap"),
        (lambda desk: desk.send(RunStart("r", volumes=50)), None, "rest"),
        (lambda desk: desk.send(RunStart("r", [Event(4, 10, "listen")])), None, None),
    ],
)
def test_whatever_speaks_of_the_run_comes_before_the_plan(tmp_path, before, series, protocol):
    desk = planned(tmp_path)
    before(desk)
    desk.send(*volumes("r", count=1, series=series))
    assert desk.session.runs.newest.run.setup.name == protocol
    desk.finish()


def test_a_visit_begun_without_a_plan_is_never_given_one(tmp_path):
    desk = planned(tmp_path)
    desk.session.visits.begin(None)
    scan(desk, "one")
    assert [run.protocol for run in scan(desk, "two").runs] == [None, None]
    desk.finish()


def test_a_disk_that_fails_is_reported_and_tried_again(desk):
    with mock.patch.object(visit_store, "write_visit", side_effect=OSError(28, "No space left")):
        scan(desk, "one")
        desk.wait_for(lambda: desk.alerts("visit"))
    assert stored(desk) == [["one"]]


def test_a_later_or_damaged_record_is_refused_and_left_alone(tmp_path):
    texts = {"later": msgspec.json.encode({"format_version": 3}), "damaged": b'{"id": '}
    for name, text in texts.items():
        (folder := tmp_path / visit_record.VISITS / name).mkdir(parents=True)
        (folder / visit_record.FILE).write_bytes(text)
        with pytest.raises(InputError, match=f"a {name} release|{name} \\("):
            read_visit(folder)
    desk = Desk(tmp_path)
    assert len(scan(desk, ".visits").runs) == 1
    assert list(desk.finish()) == ["%2Evisits"]
    for name, text in texts.items():
        assert (tmp_path / visit_record.VISITS / name / visit_record.FILE).read_bytes() == text


@pytest.mark.long
def test_real_heads_are_told_apart_and_found_again_after_moving(data):
    names = "task-visual task-feedback task-motor task-faces no-timing rest task-objects/run-1"
    heads = {}
    for name in names.split():
        file = nib.load(next((data / name).glob("bold.nii*")))
        heads[name] = head = Image(np.asarray(file.dataobj[..., 8], "f4"), file.affine)
        if min(head.shape) > 1:
            later = Image(np.asarray(file.dataobj[..., 70], "f4"), file.affine)
            movement = np.array([4, -5, 3, *np.radians([4, -3, 5])])
            matrix = rigid_matrix(movement, field_of_view_centre(head.shape, head.affine))
            moved = later.onto(later, matrix, order=3)
            assert membership.compare_heads(moved, [lambda head=head: head]) == "same", name
    for (name, head), (other_name, other) in combinations(heads.items(), 2):
        expected = "unknown" if "objects" in other_name else "different"
        assert membership.compare_heads(head, [lambda other=other: other]) == expected, name
