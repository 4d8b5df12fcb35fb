"""Features that each work alone, when they meet."""

import errno
import fcntl
import os
import sys
import threading
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from msgspec import convert

from boldstream.algorithms.errors import InputError
from boldstream.algorithms.simulation import Jerk
from boldstream.service.protocols.load import load_setup
from boldstream.service.protocols.schema import Protocol
from boldstream.service.protocols.setup import Setup
from boldstream.service.results.folder.reader import read_alerts
from boldstream.service.session import finaliser, runs
from boldstream.service.session.catch_up import CatchUp
from boldstream.service.storage.data_folder import DataFolder
from boldstream.service.storage.journal import writer
from boldstream.service.storage.summary import read_summary
from boldstream.service.storage.visit_record import visit_folders
from boldstream.streaming import Event, Map, RunEnd, RunStart, RunUpdate
from tests import scans
from tests.mishaps import DESIGN
from tests.service.session.desk import EVENTS, Desk, last_z, saved_z
from tests.service.session.test_visit import planned, scan, volumes

FOUR_RESTS = '[[runs]]\nprotocol = "rest"\nusable_minutes = 0.2\nname = "{}"\n'


@contextmanager
def full_disk():
    with (
        mock.patch.object(os, "pwrite", side_effect=OSError(errno.ENOSPC, "No space left")),
        mock.patch.object(writer, "_RETRY", 0.02),
        mock.patch.object(finaliser, "_RETRY", 0.02),
    ):
        yield


def send_on_a_full_disk(desk, messages):
    with full_disk():
        desk.send(*messages)
        for live in (*desk.session.runs.open.values(), *desk.session.runs.unsaved.values()):
            live.run.flush()


def test_four_runs_outlast_a_full_disk(tmp_path):
    desk = planned(tmp_path, "".join(map(FOUR_RESTS.format, "abcd")))
    with full_disk():
        for name in "abcd":
            scan(desk, name)
    desk.wait_for(lambda: desk.states().count("saved") == 4)
    assert desk.session.visits.message.can_come_out
    assert desk.finish() == dict.fromkeys("abcd", 12)


def test_a_run_that_must_be_given_up_undoes_its_step_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(runs, "_MOST_HELD_BYTES", 0)
    desk = planned(tmp_path, "".join(map(FOUR_RESTS.format, "abcd")))
    with full_disk():
        for name in "abcd":
            visit = scan(desk, name)
    assert [run.verdict for run in visit.runs].count("failed") == 1
    assert [step.state for step in visit.steps].count("done") == 3
    assert not visit.can_come_out
    assert any("Run a is lost" in alert.message for alert in desk.alerts("disk"))
    desk.wait_for(lambda: desk.states().count("saved") == 3)
    assert desk.finish() == dict.fromkeys("bcd", 12)


def test_after_a_passing_full_disk_late_events_are_fitted_and_all_volumes_pooled(tmp_path):
    desk, first = Desk(tmp_path, default=Setup("tap")), scans.volumes("first")[:50]
    desk.send(*first[:14], RunUpdate("first", EVENTS[:1]), RunUpdate("first", EVENTS[1:]))
    send_on_a_full_disk(desk, first[14:39])
    desk.send(*first[39:], RunEnd("first"))
    desk.wait_for(lambda: "saved" in desk.states())
    assert read_summary(tmp_path / "first").series_lost == []
    np.testing.assert_allclose(saved_z(tmp_path / "first"), last_z(first), atol=1e-4)
    desk.finish()


def test_a_run_that_ends_during_a_catch_up_holds_up_nothing(tmp_path, monkeypatch):
    go, work = threading.Event(), CatchUp._work
    monkeypatch.setattr(CatchUp, "_work", lambda self: go.wait(120) and work(self))
    other = Setup("other", events=[Event(e.onset + 2, e.duration, e.trial_type) for e in EVENTS])
    desk = Desk(tmp_path, other)
    desk.send(*scans.volumes()[:30])
    desk.session.redesign(desk.session.runs.newest, "other")
    desk.session.publish_background()
    desk.send(RunEnd("run"), *scans.volumes("next")[:10])
    assert (scans.only(desk.out, Map)[-1].run, list(desk.session.runs.closing)) == ("next", ["run"])
    go.set()
    assert desk.finish() == {"run": 30, "next": 10}
    np.testing.assert_array_equal(saved_z(tmp_path / "run"), last_z(scans.volumes()[:30], other))


def test_a_refit_neither_repeats_a_stop_nor_withdraws_a_movement(tmp_path):
    rule = {"when": "confirmed > 0", "action": "stop", "once": True}
    desk = Desk(tmp_path, default=Setup(None, convert({"triggers": {"found": rule}}, Protocol)))
    jerks = (Jerk(20, (0.0, 2.0, 0.0)),)
    for volume in scans.volumes(volumes=110, events=tuple(DESIGN), jerks=jerks):
        if late := [event for event in DESIGN if event.onset + 8 == 2 * volume.index]:
            desk.send(RunUpdate("run", late))
        desk.send(volume)
        desk.wait_for(lambda: not desk.session.runs.newest.catch_up)
    assert desk.alerts("found") and desk.session.runs.newest.needs_refit
    desk.finish()
    assert len(desk.alerts("found")) == 1 and not desk.alerts("withdrawn")
    assert {"found", "motion"} <= {alert.rule for alert in read_alerts(tmp_path / "run")}


def test_a_damaged_visit_record_is_told_of(tmp_path):
    desk = planned(tmp_path)
    scan(desk, "rest")
    desk.finish()
    record = visit_folders(desk.folder)[0] / "visit.json"
    record.write_bytes(record.read_bytes()[:200])
    again = planned(tmp_path)
    again.finish()
    assert "plan starts afresh" in again.alerts("visit")[0].message


def test_a_protocol_whose_file_name_is_not_utf8_is_recorded(tmp_path):
    path = tmp_path / os.fsdecode(b"h\xe4nde.toml")
    path.write_text("[design.blocks]\ntap = { onsets = 10, duration = 16, every = 32, count = 5 }")
    desk = Desk(tmp_path / "runs", default=load_setup(path))
    desk.send(*scans.volumes()[:6])
    assert desk.finish() == {"run": 6} and desk.rules() == []
    assert read_summary(desk.folder / "run").protocol.endswith("nde")


def test_runs_are_saved_where_an_open_file_pins_its_folder(desk, monkeypatch):
    rename = os.rename

    def as_on_a_share(source, target):
        for link in Path("/proc/self/fd").iterdir():
            with suppress(FileNotFoundError):
                if link.readlink().is_relative_to(source) and link.is_file():
                    raise PermissionError(errno.EACCES, "Permission denied")
        rename(source, target)

    monkeypatch.setattr(os, "rename", as_on_a_share)
    desk.send(*scans.volumes()[:8])
    desk.fall_silent()
    desk.wait_for(lambda: "saved" in desk.states())
    desk.send(*scans.volumes()[8:12], RunEnd("run"))
    assert desk.finish() == {"run": 12} and desk.rules() == []


@pytest.mark.parametrize(
    ("owner", "name", "words"), [(fcntl, "flock", "in use"), (os, "rename", "cannot be saved")]
)
def test_a_data_folder_that_refuses_is_not_used(tmp_path, monkeypatch, owner, name, words):
    monkeypatch.setattr(owner, name, mock.Mock(side_effect=PermissionError(errno.EACCES, "No")))
    with pytest.raises(InputError, match=words):
        DataFolder(tmp_path)


def test_whoever_holds_the_lock_opens_no_file_for_a_run(tmp_path):
    desk, touched, me = planned(tmp_path), [], [threading.get_ident()]

    def listen(event, arguments):
        is_disk = event in ("open", "os.rename", "os.mkdir", "os.remove", "os.scandir")
        if is_disk and threading.get_ident() in me and str(tmp_path) in str(arguments[0]):
            touched.append((event, arguments[0]))

    sys.addaudithook(listen)
    for name in ("one", "two"):
        desk.send(RunStart(name, protocol="tap"), *volumes(name, count=40))
        desk.session.tick()
        desk.send(RunEnd(name))
        desk.wait_for(lambda: not desk.session.runs.unsaved and not desk.session.state.unplaced)
    desk.session.choose("rest")
    desk.session.visits.begin(None)
    me.clear()
    assert touched == []
    desk.finish()
