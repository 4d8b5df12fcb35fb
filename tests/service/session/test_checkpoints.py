"""A run is taken up from its checkpoint, and from its journal if anything is wrong with that."""

import errno
import shutil
from pathlib import Path

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from boldstream.algorithms.core.deferred import at_once
from boldstream.algorithms.simulation import Jerk
from boldstream.service.pipeline import analysis
from boldstream.service.protocols.schema import Protocol
from boldstream.service.protocols.setup import Setup
from boldstream.service.session import checkpoints
from boldstream.service.storage import aligned_series, checkpoint_file
from boldstream.service.storage.object_state import (
    Kinds,
    State,
    StateError,
    copy_state,
    restore_state,
)
from boldstream.streaming import Feedback, Map, Quality, RunEnd, RunUpdate, encode
from tests import scans
from tests.service.session.checkpointed import assert_checkpoint_is_exact, send_and_take_checkpoint
from tests.service.session.desk import EVENTS, Desk, last_z, saved_z

EVERYTHING = {
    "contrasts": {"tap": "tap", "either": "F: tap; look"},
    "regions": {"left": {"centre_mm": [-30, 0, 0], "radius_mm": 10}},
    "feedback": {"region": "left"},
    "preprocessing": {"smoothing_mm": 5, "global_scaling": True},
    "quality": {"breathing_per_min": [10, 14]},
}
CHECKPOINT = ".active/.checkpoints/run.whole"


def crash(desk):
    assert desk.session.runs.newest.journal.flush()
    desk.session.runs.newest.run.flush()
    desk.session.runs.checkpoints.close()
    desk.data.close()


def published(desk, first):
    results = [r for r in desk.out if isinstance(r, Map | Feedback | Quality) and r.index >= first]
    timeless = (replace(r, latency_ms=0, late_s=0) if type(r) is Quality else r for r in results)
    return [[bytes(frame) for frame in encode(result)] for result in timeless]


def test_a_run_with_everything_goes_on_as_if_nothing_had_happened(tmp_path):
    setup = Setup(None, msgspec.convert(EVERYTHING, Protocol), EVENTS[:2])
    volumes = scans.volumes(jerks=(Jerk(20, (0.0, 6.0, 0.0)), Jerk(60, (5.0, 0.0, 0.0))))
    calm, first = (Desk(tmp_path / name, default=setup) for name in ("calm", "crashed"))
    for desk in (calm, first):
        desk.send(*volumes[:10], RunUpdate("run", EVENTS[2:]), *volumes[10:40])
    send_and_take_checkpoint(first, volumes[40:50])
    assert_checkpoint_is_exact(first)
    crash(first)
    second = Desk(first.folder, default=setup)
    assert 0 < second.session.runs.replayed < 10
    calm.send(*volumes[40:], RunEnd("run"))
    second.send(*volumes[50:], RunEnd("run"))
    assert calm.finish() == second.finish() == {"run": 80}
    assert published(second, 50) == published(calm, 50) != []
    assert first.rules() + second.rules() == calm.rules() != []
    files = [*(calm.folder / "run").glob("*.nii.gz"), calm.folder / "run" / aligned_series.FILE]
    for path in files:
        assert (second.folder / "run" / path.name).read_bytes() == path.read_bytes(), path.name
    assert len(files) > 8 and not (second.folder / CHECKPOINT).exists()


@pytest.fixture(scope="module")
def crashed(tmp_path_factory):
    desk = Desk(tmp_path_factory.mktemp("crashed"))
    desk.send(*scans.volumes()[:16])
    send_and_take_checkpoint(desk, scans.volumes()[16:24])
    crash(desk)
    return desk.folder, scans.only(desk.out, Map)[-1].z


def flip(path, share):
    content = bytearray(path.read_bytes())
    content[int(share * len(content))] ^= 1
    path.write_bytes(content)


def cut(path, share):
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])


@pytest.mark.parametrize(
    "harm",
    [
        lambda folder: None,
        lambda folder: cut(folder / CHECKPOINT, 0.9),
        lambda folder: flip(folder / CHECKPOINT, 0.6),
        lambda folder: flip(folder / CHECKPOINT, 40 / (folder / CHECKPOINT).stat().st_size),
        lambda folder: (folder / CHECKPOINT).unlink(),
        lambda folder: cut(folder / ".active/run" / aligned_series.FILE, 0.3),
    ],
    ids=["sound", "torn", "damaged", "another version", "missing", "series lost"],
)
def test_only_a_sound_checkpoint_is_used(tmp_path, crashed, harm, request):
    folder = shutil.copytree(crashed[0], tmp_path / "runs")
    harm(folder)
    desk = Desk(folder)
    runs = desk.session.runs
    assert (runs.replayed < 8) if "sound]" in request.node.name else (runs.replayed == 24)
    np.testing.assert_array_equal(runs.newest.run.snapshot().maps["task"].z, crashed[1])
    assert desk.finish() == {"run": 24} and not desk.rules()


def test_a_checkpoint_that_is_ahead_of_its_journal_is_not_used(tmp_path, crashed):
    folder = shutil.copytree(crashed[0], tmp_path / "runs")
    cut(folder / ".active/run/journal.bsj", 0.5)
    desk = Desk(folder)
    assert desk.session.runs.replayed == desk.finish()["run"] == 11


def test_a_checkpoint_is_not_used_once_the_journal_has_lost_its_reference(desk):
    volumes = scans.volumes()
    desk.send(*volumes[:70])
    crash(desk)
    flip(desk.folder / ".active/run/journal.bsj", 0.007)
    second = Desk(desk.folder)
    run = second.session.runs.newest.run
    assert run.volumes == 69 and not (desk.folder / CHECKPOINT).exists()
    assert run.brain.mask.sum() == len(run.snapshot().maps["task"].brain_z)
    second.session.runs.newest.close()


def test_a_checkpoint_is_not_used_if_the_mask_comes_out_differently(tmp_path, crashed, monkeypatch):
    usual = analysis.brain_mask
    monkeypatch.setattr(analysis, "brain_mask", lambda *given: np.roll(usual(*given), 1, 0))
    runs = Desk(shutil.copytree(crashed[0], tmp_path / "runs")).session.runs
    assert runs.replayed == 24
    runs.newest.close()


def test_a_checkpoint_that_cannot_be_reached_costs_the_run_nothing(tmp_path, crashed, monkeypatch):
    folder, stat = shutil.copytree(crashed[0], tmp_path / "runs"), Path.stat

    def failing(path, **options):
        if path.suffix == ".whole":
            raise OSError(errno.EIO, "Input/output error")
        return stat(path, **options)

    monkeypatch.setattr(Path, "stat", failing)
    desk = Desk(folder)
    assert desk.session.runs.replayed == 24 and not desk.rules()
    desk.session.runs.newest.close()


@pytest.mark.parametrize("ending", ["run.end", "next run", "silence at the planned end"])
def test_a_service_that_stops_leaves_no_checkpoint_of_a_run_that_is_over(tmp_path, ending):
    desk = Desk(tmp_path, default=Setup())
    desk.send(*scans.volumes()[:4])
    if "planned" in ending:
        desk.send(RunUpdate("run", [], 6))
    send_and_take_checkpoint(desk, scans.volumes()[4:6])
    assert (tmp_path / CHECKPOINT).exists()
    desk.session.end(desk.session.runs.newest, ending.removesuffix(" at the planned end"))
    desk.finish()
    assert not (tmp_path / CHECKPOINT).exists()


def test_a_run_that_was_fitted_again_gets_a_new_checkpoint_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoints, "EVERY", 8)
    desk = Desk(tmp_path, default=Setup())
    desk.send(*scans.volumes()[:10], RunUpdate("run", EVENTS))
    desk.wait_for(lambda: desk.session.runs.newest.run.revision)
    desk.session.runs.checkpoints.wait(60)
    desk.send(scans.volumes()[10])
    crash(desk)
    runs = Desk(tmp_path, default=Setup()).session.runs
    assert (runs.replayed, runs.newest.run.volumes, runs.newest.run.revision) == (0, 11, 1)
    runs.newest.close()


def test_a_run_that_fell_silent_is_taken_up_from_its_checkpoint_after_a_restart(desk):
    volumes = scans.volumes()
    desk.send(*volumes[:72])
    desk.fall_silent()
    desk.finish()
    second = Desk(desk.folder)
    second.send(*volumes[72:], RunEnd("run"))
    assert second.session.runs.replayed <= 72 - checkpoints.EVERY
    assert second.finish() == {"run": 80} and not (desk.folder / CHECKPOINT).exists()
    np.testing.assert_array_equal(saved_z(desk.folder / "run"), last_z(volumes))


def test_a_checkpoint_that_cannot_be_written_costs_the_run_nothing(desk):
    desk.data.checkpoints.write_text("in the way")
    desk.send(*scans.volumes()[:5])
    send_and_take_checkpoint(desk, scans.volumes()[5:8])
    assert desk.finish() == {"run": 8} and not desk.rules()


VALUES = st.recursive(
    st.none() | st.integers(-(2**63), 2**63) | st.floats(allow_nan=False) | st.text() | st.binary(),
    lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(st.text(), inner),
    max_leaves=8,
)


@given(VALUES, st.floats(0, 1, exclude_max=True))
def test_a_file_gives_back_its_state_or_nothing(tmp_path_factory, value, share):
    path, image = tmp_path_factory.getbasetemp() / "checkpoint", np.eye(3, 4, order="F")
    holder = State([value, image, image], [np.zeros((0, 2)), np.array(True)])
    checkpoint_file.write_checkpoint(path, b"of", copy_state(holder, Kinds(), at_once)())
    label, state = checkpoint_file.read_checkpoint(path)
    restore_state(state, new := State(None), Kinds())
    assert (label, repr(new)) == (b"of", repr(holder))
    assert new.tree[1] is new.tree[2] and new.tree[1].flags.f_contiguous
    flip(path, share)
    with pytest.raises(StateError):
        checkpoint_file.read_checkpoint(path)


@pytest.mark.parametrize(
    "name", ["subprocess:Popen", "boldstream.service.runtime:ThreadPoolExecutor"]
)
def test_a_checkpoint_makes_no_object_of_a_class_that_is_not_ours(name):
    with pytest.raises(StateError, match="not a class of ours"):
        restore_state(State(["object", name, {}]), None, Kinds())
