import numpy as np
import pytest
from msgspec import convert
from msgspec.structs import replace

from boldstream.algorithms.glm.hrf import regressor
from boldstream.algorithms.simulation import Jerk
from boldstream.service.inputs.recording import open_recording
from boldstream.service.protocols.schema import Protocol
from boldstream.service.protocols.setup import Setup
from tests import scans


def setup(**settings):
    return Setup(protocol=convert(settings, Protocol), events=list(scans.EVENTS))


def test_fd_dvars_and_tsnr_follow_their_definitions():
    """With the head still, aligned voxels are the raw ones."""
    volumes = scans.volumes(slow_motion=0.0)[:40]
    pipeline, _, figures = scans.results(volumes)
    series = np.array([volume.data[pipeline.analysis.brain] for volume in volumes], float)
    series *= 1000 / np.median(series[0])
    dvars = np.sqrt((np.diff(series, axis=0) ** 2).mean(axis=1))
    np.testing.assert_allclose([q.dvars for q in figures[1:]], dvars, rtol=0.02)
    assert figures[-1].tsnr == pytest.approx(
        np.median(series.mean(0) / series.std(0, ddof=1)), 0.02
    )
    steps = np.abs(np.diff([q.motion for q in figures[1:]], axis=0)) @ [1, 1, 1, 50, 50, 50]
    np.testing.assert_allclose([q.framewise_displacement for q in figures[2:]], steps)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_spikes_and_dropouts_are_found_in_the_inputs_own_slices(axis):
    volumes = [replace(v, slice_axis=axis) for v in scans.volumes()[:30]]
    place = volumes[0].shape[axis] // 2 - 2
    for index, fault in ((12, "spike"), (20, "dropout")):
        data = volumes[index].data.astype(np.float32)
        plane = data.swapaxes(0, axis)[place]
        plane += (
            80 * np.sin(2.1 * np.indices(plane.shape).sum(0)) if fault == "spike" else -0.3 * plane
        )
        volumes[index] = replace(volumes[index], data=data)
    figures = scans.results(volumes)[2]
    assert [(q.index, q.spikes) for q in figures if q.spikes] == [(12, [place])]
    assert [(q.index, q.dropouts) for q in figures if q.dropouts] == [(20, [place])]


@pytest.mark.parametrize("name", ["task-feedback", "rest"])
def test_real_scans_have_few_bad_slices_and_no_ghost_where_the_air_is_zeroed(data, name):
    volumes = list(open_recording(data / name / "bold.nii.gz").volumes("r"))[:150]
    figures = scans.results(volumes, Setup())[2]
    assert sum(bool(q.spikes or q.dropouts) for q in figures) <= 1
    assert figures[-1].ghost_ratio is None


def test_usable_minutes_and_their_forecast_count_jerks_and_gaps():
    jerks = tuple(Jerk(n, (0.0, 0.7 * (-1) ** n, 0.0)) for n in range(10, 20))
    volumes = [v for v in scans.volumes(jerks=jerks)[:60] if not 30 <= v.index < 35]
    figures = scans.results(volumes, setup(quality={"goal_minutes": 3}))[2]
    assert [(q.index, q.missing) for q in figures if q.missing] == [(35, 5)]
    assert figures[-1].usable_minutes == pytest.approx(1.5)
    assert figures[-1].minutes_to_goal == pytest.approx(1.5 / 0.75)


def test_breathing_is_kept_out_of_the_filtered_displacement():
    breath = np.diff(0.6 * np.sin(2 * np.pi * 0.3 * 0.8 * np.arange(41)))
    jerks = tuple(Jerk(n + 1, (0.0, step, 0.0)) for n, step in enumerate(breath.tolist()))
    volumes = scans.volumes(jerks=jerks, tr=0.8, volumes=40)
    figures = scans.results(volumes, setup(quality={"breathing_per_min": [12, 24]}))[2][10:]
    assert max(q.framewise_displacement for q in figures) > 0.7
    assert max(q.filtered_displacement for q in figures) < 0.3 and all(q.usable for q in figures)


def test_a_region_gives_feedback_and_a_far_one_does_not():
    spheres = {"left": scans.LEFT, "right": (30, 0, 0)}
    regions = {name: {"centre_mm": mm, "radius_mm": 12} for name, mm in spheres.items()}
    figures = scans.results(scans.volumes(), setup(regions=regions))[2][1:]
    truth = 4 * regressor(scans.EVENTS, 2 * np.arange(1, 80) + 1.0)
    change = {name: np.array([q.regions[name].percent_change for q in figures]) for name in spheres}
    assert np.abs(change["left"] - truth).mean() < 0.6 and np.abs(change["right"]).max() < 1
    left, right = (figures[-1].regions[name].contrasts["task"] for name in spheres)
    assert left.effect_percent == pytest.approx(4, abs=0.4) and left.z > 8 > 3 > abs(right.z)
    assert left.confirmed_mm3 > 6000 and right.confirmed == 0
