"""A repeat builds on the earlier runs of its visit, live and from their folders."""

import shutil
from functools import partial

import nibabel as nib
import numpy as np
import pytest
from msgspec.structs import replace
from nilearn.glm import compute_fixed_effects

from boldstream.algorithms.errors import InputError
from boldstream.algorithms.simulation import Sphere
from boldstream.service.protocols.setup import Setup
from boldstream.service.results.folder.reader import read_snapshot
from boldstream.service.results.offline import analyze
from boldstream.streaming import Event, Map, Pooled, RunEnd, RunStart, decode_result, encode
from tests import scans
from tests.service.session.checkpointed import assert_checkpoint_is_exact, send_and_take_checkpoint
from tests.service.session.desk import EVENTS, Desk
from tests.service.session.test_visit import volumes as of_person

SETUP = Setup(events=EVENTS)
RIGHT = (30.0, 0.0, 0.0)
FIRST = scans.volumes("first")
SECOND = scans.volumes("second", seed=1, spheres=(Sphere(scans.LEFT, 13, 4), Sphere(RIGHT, 13, 4)))


def offline(volumes, out, *after, setup=SETUP):
    analyze(volumes, setup, out, lambda _: None, after=after)
    return read_snapshot(out)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    offline(FIRST, folder := tmp_path_factory.mktemp("pooling") / "first")
    return folder


@pytest.fixture(scope="module")
def pooled(first):
    return offline(SECOND, first.with_name("pooled"), first)


def test_the_pooled_estimate_is_that_of_fixed_effects(first, pooled):
    alone = offline(SECOND, first.with_name("alone"))

    def in_percent(folder):
        psc, z = (nib.load(folder / f"contrast-task_stat-{s}_statmap.nii.gz") for s in ("psc", "z"))
        effect, variance = (
            scans.image(folder / f"contrast-task_stat-{s}_statmap.nii.gz")
            for s in ("effect", "variance")
        )
        with np.errstate(invalid="ignore", divide="ignore"):
            scaled = np.nan_to_num(variance * (psc.get_fdata() / effect) ** 2, nan=1.0)
        return psc, nib.Nifti1Image(scaled, z.affine)

    both = read_snapshot(first).brain.mask & alone.brain.mask
    mask = nib.Nifti1Image(both.astype(np.uint8), alone.affine)
    effects, variances = zip(in_percent(first), in_percent(first.with_name("alone")), strict=True)
    theirs = compute_fixed_effects(effects, variances, mask, precision_weighted=True)
    ours = scans.image(first.with_name("pooled") / "contrast-task_stat-psc_statmap.nii.gz")
    np.testing.assert_allclose(ours[both], theirs[0].get_fdata()[both], atol=0.02)
    t = theirs[2].get_fdata()
    modest = both & (np.abs(t) < 3)  # where t is close to z
    assert np.abs(pooled.maps["task"].z - t)[modest].mean() < 0.03
    earlier = read_snapshot(first)
    assert pooled.rows[5].tiers["task"][0] >= 0.9 * earlier.maps["task"].confirmed > 20
    assert {round(r.centroid_mm[0] / 30) for r in pooled.maps["task"].regions[:2]} == {-1, 1}
    assert pooled.after == ["first"]
    assert pooled.alpha_left["task"] < earlier.alpha_left["task"] <= 0.01


def test_a_head_that_lies_elsewhere_and_is_stored_flipped_keeps_its_side(first, tmp_path):
    turn = np.diag([-1.0, 1, 1, 1])
    turn[0, 3] = SECOND[0].shape[0] - 1
    affine = nib.affines.from_matvec(np.eye(3), [7, -4, 3]) @ SECOND[0].affine @ turn
    moved = [replace(v, data=v.data[::-1], affine=affine) for v in SECOND[:8]]
    region = offline(moved, tmp_path, first).maps["task"].regions[0]
    assert region.tier == "confirmed"
    np.testing.assert_allclose(region.centroid_mm, np.add(scans.LEFT, [7, -4, 3]), atol=3)


@pytest.mark.parametrize(
    ("volumes", "events", "cause"),
    [
        (of_person("other", 2), EVENTS, "same head"),
        (FIRST[:8], EVENTS, "same recording"),
        (SECOND[:8], [Event(4, 10, "listen")], "other conditions"),
    ],
)
def test_what_cannot_be_pooled_is_refused_by_name(first, tmp_path, volumes, events, cause):
    with pytest.raises(InputError, match=f"the run first: .*{cause}"):
        offline(volumes, tmp_path, first, setup=Setup(events=events))


def test_a_chain_of_runs_must_be_named_whole(first, pooled, tmp_path):
    third = scans.volumes("third", seed=2)[:6]
    with pytest.raises(InputError, match="the run pooled: it builds on first"):
        offline(third, tmp_path, first.with_name("pooled"))
    found = offline(third, tmp_path, first, first.with_name("pooled")).maps["task"]
    assert found.confirmed >= 0.9 * pooled.maps["task"].confirmed
    assert found.dof == pytest.approx(pooled.maps["task"].dof, abs=0.1)


@pytest.mark.parametrize(
    ("series", "events", "alike"),
    [("motor_2", EVENTS, True), ("language", EVENTS, False), ("motor_2", EVENTS[:4], False)],
)
def test_runs_with_no_protocol_are_pooled_only_if_they_are_alike(tmp_path, series, events, alike):
    desk = Desk(tmp_path)
    desk.send(*(replace(volume, series="motor_1") for volume in FIRST[:4]), RunEnd("first"))
    desk.send(RunStart("second", events), *(replace(v, series=series) for v in SECOND[:4]))
    earlier = partial(desk.session.visits.earlier_runs, desk.session.runs.newest.run)
    desk.wait_for(lambda: earlier() is not None)
    assert earlier() == ["first"] * alike
    desk.finish()


@pytest.mark.long
def test_a_live_repeat_is_pooled_survives_a_crash_and_can_leave_a_run_out(tmp_path, pooled):
    desk = Desk(tmp_path / "one")
    desk.send(*FIRST, RunEnd("first"), *SECOND[:6])
    live = desk.session.runs.newest
    desk.wait_for(lambda: live.asked_after)
    desk.send(*SECOND[6:40])
    send_and_take_checkpoint(desk, SECOND[40:50])
    assert_checkpoint_is_exact(desk)
    shutil.copytree(tmp_path / "one", tmp_path / "two")
    latest = decode_result(encode(scans.only(desk.out, Pooled)[-1]))
    assert (latest.index, latest.after) == (49, ["first"])
    assert latest.map.confirmed == pooled.rows[49].tiers["task"][0]
    alone = scans.results(SECOND[:50])[1][-1]
    np.testing.assert_array_equal(scans.only(desk.out, Map)[-1].tiers, alone.tiers)

    desk.session.visits.leave_out("first", True)
    desk.session.publish_background()
    assert not live.run.snapshot().pooled
    desk.send(SECOND[50])
    desk.finish()
    assert scans.only(desk.out, Pooled)[-1].index == 49
    assert not read_snapshot(tmp_path / "one/second").after

    again = Desk(tmp_path / "two")
    again.send(*SECOND[50:], RunEnd("second"))
    again.finish()
    saved = read_snapshot(tmp_path / "two/second")
    np.testing.assert_array_equal(saved.pooled["task"].z, pooled.maps["task"].z)
    np.testing.assert_array_equal(saved.pooled["task"].tiers, pooled.maps["task"].tiers)
    assert saved.after == ["first"] and saved.maps["task"].dof < saved.pooled["task"].dof
