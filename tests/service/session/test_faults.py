"""Faults inside the service cost neither the service nor a scan."""

import os
import threading
from pathlib import Path

import numpy as np
import pytest
from msgspec import convert
from msgspec.structs import replace

from boldstream.service.protocols.schema import Protocol
from boldstream.service.protocols.setup import Setup
from boldstream.service.results.folder.reader import read_alerts
from boldstream.service.session import finaliser
from boldstream.service.session.live_run import LiveRun
from boldstream.service.session.needs.coregistration import AnatomyNeed
from boldstream.service.storage import aligned_series
from boldstream.service.storage.journal.reader import JournalReader
from boldstream.service.storage.journal.records import Began, Took
from boldstream.service.storage.journal.writer import JournalWriter
from boldstream.service.storage.summary import read_summary
from boldstream.streaming import Map, Notice, Opinion, RunEnd
from tests import scans
from tests.end_to_end.harness import wait_for
from tests.service.session.desk import EVENTS, Desk, last_z, saved_z


def broken(*_, **__):
    raise RuntimeError("planted")


def failing(*_):
    raise OSError(5, "Input/output error")


def journalled(folder):
    return sum(isinstance(record, Took) for record, _ in JournalReader(folder / "journal.bsj"))


def test_an_error_in_a_tick_sets_the_run_aside_and_the_next_run_is_served(desk, monkeypatch):
    desk.send(*scans.volumes()[:5])
    with monkeypatch.context() as patch:
        patch.setattr(LiveRun, "is_silent", broken)
        desk.session.tick()
        desk.session.tick()
    assert desk.rules() == ["recovery"] and "planted" in desk.out[-1].message
    assert journalled(desk.folder / "run") == 5
    desk.send(*scans.volumes("next")[:4])
    assert desk.finish() == {"next": 4} and not desk.data.unfinished()


def test_an_error_in_the_anatomy_stops_no_map(desk, monkeypatch, caplog):
    desk.send(*scans.volumes()[:5])
    monkeypatch.setattr(AnatomyNeed, "for_run", broken)
    desk.session.tick()
    desk.send(*scans.volumes()[5:9])
    assert desk.finish() == {"run": 9} and scans.only(desk.out, Map)[-1].index == 8
    assert desk.rules() == ["anatomy"] and "Traceback" in caplog.text


@pytest.mark.parametrize("step", ["apply", "mark_published"])
def test_an_error_in_a_recovery_is_met_only_once(desk, monkeypatch, step):
    desk.send(*scans.volumes()[:5])
    assert desk.session.runs.newest.journal.flush()
    desk.data.close()  # as a crash would
    monkeypatch.setattr(LiveRun, step, broken)
    second = Desk(desk.folder)
    second.finish()
    third = Desk(desk.folder)
    third.finish()
    assert (second.rules(), third.rules()) == (["recovery"], [])
    assert journalled(desk.folder / "run") == 5


@pytest.mark.parametrize("damaged", [False, True])
def test_a_crash_before_the_first_volume_is_whole_leaves_no_trace(desk, damaged):
    states, state = [], desk.session.state
    state.after_save = lambda: states.append(state.content)
    desk.send(scans.volumes()[0])
    journal = desk.session.runs.newest.journal
    assert journal.flush()
    reader, whole = JournalReader(journal.path), journal.path.read_bytes()
    began, took, *_ = (reader.end for _ in reader)
    contents = [whole[:end] for end in (0, 5, 21, 30, began - 1, began, began + 7, took - 1)]
    contents.append(None)  # the folder is made before the file
    if damaged:  # these hold the volume, or may
        places = 3, began + 5, took - 9
        contents = [whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 : took] for at in places]
    for number, content in enumerate(contents):
        copy = desk.folder.with_name(f"{desk.folder.name}-{number}")
        (copy / ".active" / "run").mkdir(parents=True)
        if number % 2:  # the session's state may or may not know of the run
            (copy / ".active" / desk.data.state_file.name).write_bytes(states[0])
        if content is not None:
            (copy / ".active" / "run" / journal.path.name).write_bytes(content)
        again = Desk(copy)
        again.send(*scans.volumes()[:2])
        expected = ({"run-2": 2}, ["recovery"]) if damaged else ({"run": 2}, [])
        assert (again.finish(), again.rules()) == expected
    desk.finish()


@pytest.mark.parametrize("stage", ["saving", "saved"])
def test_a_run_goes_on_without_waiting_for_its_save_or_a_replay(desk, monkeypatch, stage):
    began, go_on, write = threading.Event(), threading.Event(), finaliser.write_results

    def held_up(*arguments):
        began.set()
        assert go_on.wait(120)
        return write(*arguments)

    monkeypatch.setattr(finaliser, "write_results", held_up)
    volumes = scans.volumes()
    desk.send(*volumes[:45])
    desk.fall_silent()
    assert began.wait(60)
    if stage == "saved":
        go_on.set()
        wait_for(lambda: not desk.session.runs.finaliser.unsaved)
    desk.send(*volumes[45:60])
    desk.session.publish_background()
    assert scans.only(desk.out, Map)[-1].index == 59 and desk.session.runs.replayed == 0
    # The news of the first save must not take the run off the console.
    assert desk.session.status.run is desk.session.runs.newest.run
    go_on.set()
    desk.send(*volumes[60:], RunEnd("run"))
    assert desk.finish() == {"run": 80} and journalled(desk.folder / "run") == 80
    assert desk.states() == ["started", "ended", "resumed", "ended", "saved"]
    np.testing.assert_array_equal(saved_z(desk.folder / "run"), last_z(volumes))
    expected = scans.results(volumes)[0].map("task", final=True).regions
    assert read_summary(desk.folder / "run").contrasts["task"].regions == expected != []


def test_every_detector_answers_for_every_contrast(tmp_path):
    contrasts = {f"c{n}": f"{n + 1} * tap - look" for n in range(9)}
    settings = {"contrasts": contrasts, "detection": {"detector": ["fdr", "bonferroni"]}}
    desk = Desk(tmp_path, default=Setup(None, convert(settings, Protocol), EVENTS))
    desk.send(*scans.volumes()[:6])
    desk.wait_for(
        lambda: len({(o.contrast, o.detector) for o in scans.only(desk.out, Opinion)}) == 18
    )
    assert desk.finish() == {"run": 6}


def test_a_journal_that_cannot_be_synced_does_not_close_as_if_it_were(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", failing)
    journal = JournalWriter(tmp_path / "journal")
    journal.append(Began("run", "", Setup()))
    wait_for(lambda: journal.trouble)
    assert not journal.close(timeout=0.2) and journal.trouble == "Input/output error"


def test_what_a_failed_sync_held_is_written_again(desk, monkeypatch):
    def losing(descriptor):
        """As Linux does: the pages are gone, and the next sync reports no error."""
        if Path(f"/proc/self/fd/{descriptor}").readlink().suffix == ".bsj":
            os.pwrite(descriptor, bytes(os.fstat(descriptor).st_size), 0)
            failing()

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", losing)
        desk.send(*scans.volumes()[:3])
        journal = desk.session.runs.newest.journal
        wait_for(lambda: journal.trouble)
    assert journal.flush() and journalled(journal.path.parent) == 3
    desk.finish()


def test_a_failing_sync_alerts_once_and_holds_back_the_word_saved(desk, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", failing)
        for volume in scans.volumes()[:3]:
            desk.send(volume)
            assert not desk.session.runs.newest.journal.flush(0.05)
            wait_for(lambda: desk.session.runs.newest.journal.trouble)
            desk.session.tick()
        assert desk.rules() == ["disk"]
        desk.send(RunEnd("run"))
        desk.wait_for(lambda: "failed" in desk.states())
        assert "saved" not in desk.states()
    assert desk.finish() == {"run": 3}


def test_errors_on_the_writing_threads_do_not_vanish(desk, monkeypatch, caplog):
    monkeypatch.setattr(aligned_series, "_encode", broken)
    monkeypatch.setattr(type(desk.data), "finish", broken)
    desk.send(*scans.volumes()[:4], RunEnd("run"))
    desk.finish()
    assert "Could not save run run: planted" in desk.alerts("disk")[0].message
    assert "of the aligned series" in caplog.text and desk.data.unfinished() == ["run"]


def test_repeats_of_a_warning_fold_until_it_is_acknowledged(desk):
    volumes = scans.volumes()[:70]
    for index in (10, 30, 50, 68):
        volumes[index] = replace(volumes[index], data=np.zeros(volumes[0].shape, np.float32))
    desk.send(*volumes[:60])
    said = desk.alerts("unreadable")
    assert [(a.id, a.count, a.index) for a in said] == [
        (said[0].id, n + 1, index) for n, index in enumerate((10, 30, 50))
    ]
    assert [a for a in desk.session.status.open_alerts() if a.rule == "unreadable"] == said[-1:]
    assert desk.session.acknowledge(said[0].id)
    desk.finish()
    later = Desk(desk.folder)
    later.send(*volumes[60:])
    later.finish()
    kept = [a for a in read_alerts(desk.folder / "run") if a.rule == "unreadable"]
    assert [(a.count, a.acknowledged) for a in kept] == [(3, True), (1, False)]


def test_repeats_of_an_adapters_notice_fold_too(desk):
    desk.send(*[Notice("folder", "The share is gone.")] * 3, Notice("folder", "Other."))
    assert [alert.count for alert in desk.session.status.open_alerts()] == [3, 1]
    desk.finish()
