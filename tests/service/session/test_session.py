"""Runs' lives, message by message, with no sockets between."""

import contextlib
import tempfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from boldstream.algorithms.errors import InputError
from boldstream.service.pipeline import Pipeline
from boldstream.service.protocols.schema import Protocol
from boldstream.service.protocols.setup import Setup
from boldstream.service.storage.data_folder import DataFolder
from boldstream.service.storage.journal import writer
from boldstream.service.storage.journal.reader import JournalReader
from boldstream.service.storage.journal.records import Took
from boldstream.service.storage.summary import read_summary
from boldstream.streaming import Alert, Event, Map, Quality, RunEnd, RunStart, RunState
from tests import scans
from tests.service.session.desk import Desk, last_z


@settings(max_examples=8)
@given(st.integers(0, 10_000))
def test_any_order_loss_and_repetition_gives_the_maps_of_what_arrived(seed):
    rng = np.random.default_rng(seed)
    arrived = [volume for volume in scans.volumes()[:40] if rng.random() > 0.1]
    sent = [volume for volume in arrived for _ in range(rng.choice([1, 1, 2, 3]))]
    order = np.argsort(np.arange(len(sent)) + rng.uniform(0, 12, len(sent)))
    with tempfile.TemporaryDirectory() as folder:
        desk = Desk(folder)
        desk.send(*(sent[n] for n in order), RunEnd("run"))
        assert desk.finish() == {"run": len(arrived)} and not desk.refused
    maps = scans.only(desk.out, Map)
    assert [found.index for found in maps] == [volume.index for volume in arrived]
    np.testing.assert_array_equal(maps[-1].z, last_z(arrived))
    assert maps[-1].z.any()
    missing = sum(quality.missing for quality in scans.only(desk.out, Quality))
    assert missing == arrived[-1].index + 1 - len(arrived)


def test_a_gap_is_given_up_in_time_and_the_straggler_is_still_journalled(desk):
    volumes = scans.volumes()
    desk.send(*volumes[:5], volumes[6])
    desk.session.tick()
    assert scans.only(desk.out, Map)[-1].index == 4
    desk.tick_after(3)
    desk.send(volumes[5])
    assert (
        desk.finish() == {"run": 6}
        and desk.rules() == ["missing"]
        and "too late" in desk.refused[0]
    )
    journal = JournalReader(desk.folder / "run" / "journal.bsj")
    assert sum(isinstance(record, Took) for record, _ in journal) == 7


def test_a_run_goes_on_after_a_silence_and_after_a_shutdown(desk):
    volumes = scans.volumes()
    desk.send(*volumes[:20])
    desk.fall_silent()
    desk.send(*volumes[20:40])
    assert desk.finish() == {"run": 40}
    later = Desk(desk.folder)
    later.send(*volumes[38:], RunEnd("run"), replace(volumes[0], index=80))
    assert later.finish() == {"run": 80} and "has been ended" in later.refused[0]
    maps = scans.only(desk.out + later.out, Map)
    assert [found.index for found in maps] == list(range(80))
    np.testing.assert_array_equal(maps[-1].z, last_z(volumes))


@pytest.mark.parametrize("names", ["ab", "aa"])
def test_two_senders_at_once_are_kept_apart(desk, names):
    first, second = scans.volumes(names[0])[:30], scans.volumes(names[1], seed=1)[:20]
    desk.send(*first[:10], *(v for pair in zip(second, first[10:], strict=True) for v in pair))
    assert sorted(desk.finish().values()) == [20, 30] and "second_sender" in desk.rules()
    z = scans.image(desk.folder / "a" / "contrast-task_stat-z_statmap.nii.gz")
    np.testing.assert_array_equal(z, last_z(first))


def test_a_name_used_again_begins_another_run_even_if_its_first_volume_is_lost(desk):
    desk.send(*scans.volumes()[:20], *scans.volumes(seed=1)[:15], *scans.volumes(seed=2)[1:6])
    assert desk.finish() == {"run": 20, "run-2": 15, "run-3": 5}


def test_a_lasting_change_of_geometry_loses_no_volume(desk):
    volumes = scans.volumes()
    moved = [replace(v, affine=v.affine + np.eye(4, k=3) * 5) for v in volumes[12:30]]
    desk.send(*volumes[:12], *moved)
    assert desk.finish() == {"run": 12, "run-2": 18} and "geometry" in desk.rules()
    assert read_summary(desk.folder / "run-2").reference_index == 12


def test_blank_and_nan_volumes_are_left_out_with_an_alert(desk):
    volumes = scans.volumes()[:40]
    for index, value in ((10, 0), (30, np.nan)):
        volumes[index] = replace(volumes[index], data=np.full(volumes[0].shape, value, np.float32))
    desk.send(*volumes)
    desk.finish()
    assert [a.index for a in scans.only(desk.out, Alert) if a.rule == "unreadable"] == [10, 30]
    assert scans.only(desk.out, Map)[-1].z.max() > 4


def test_an_announcement_outlives_a_restart_and_its_repeat_is_harmless(desk):
    start = RunStart("run", [Event(5, 9, "own")])
    desk.send(start)
    desk.finish()
    later = Desk(desk.folder)
    later.send(*scans.volumes()[:3], start, *scans.volumes()[3:6])
    assert later.finish() == {"run": 6} and not later.rules()
    assert read_summary(desk.folder / "run").events == start.events


def test_the_protocol_follows_the_series_unless_the_operator_chooses(tmp_path):
    patterns = {"motor": "*MOTOR*", "hand": "*motor_hand*", "rest": []}
    desk = Desk(tmp_path, *(Setup(n, Protocol(series=p)) for n, p in patterns.items()))
    for number, series in enumerate(["ep2d motor", "ep2d_motor_hand", "Rest", "other", "rest"]):
        desk.session.choose("hand" if number == 4 else None)
        desk.send(replace(scans.volumes()[0], run=str(number), series=series))
    names = [read_summary(tmp_path / id).protocol for id in sorted(desk.finish())]
    assert names == ["motor", "hand", "rest", None, "hand"] and desk.session.state.chosen is None


def test_a_fault_in_the_analysis_does_not_cost_the_volumes(desk, monkeypatch):
    desk.send(*scans.volumes()[:5])
    monkeypatch.setattr(Pipeline, "analyse", lambda *_: 1 / 0)
    desk.send(*scans.volumes()[5:9])
    with contextlib.suppress(InputError):
        desk.finish()
    assert (
        "failed" in desk.rules() and "only the journal" in scans.only(desk.out, RunState)[-1].reason
    )
    journal = JournalReader(desk.folder / "run" / "journal.bsj")
    assert sum(isinstance(record, Took) for record, _ in journal) == 9


def test_one_data_folder_serves_one_service(desk):
    with pytest.raises(InputError, match="another boldstream"):
        DataFolder(desk.folder)
    desk.finish()


def test_volumes_that_a_failing_disk_loses_are_reported(desk, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(writer, "_MOST_WAITING", 1)
        patch.setattr(writer.JournalWriter, "_write", full)
        desk.send(*scans.volumes()[:5])
    said = [alert.message for alert in scans.only(desk.out, Alert)]
    assert len(said) == 2 and "no longer kept" in said[1]
    assert desk.finish() == {"run": 5}
