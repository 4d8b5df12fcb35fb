from functools import cache

import nibabel as nib
import numpy as np
import pytest

from boldstream.algorithms.motion import brain_mask
from boldstream.algorithms.quality.slices import SliceMonitor


@cache
def run(folder):
    image = nib.load(folder / "bold.nii.gz")
    series = np.asarray(image.dataobj[..., 3:130], np.float32, order="F")
    return series, brain_mask(series[..., 0], image.affine)


def faults(series, brain):
    """Every (volume, slice, kind), with no allowance for movement."""
    monitor = SliceMonitor(series[..., 0], brain, 2)
    return [
        (index, place, kind)
        for index in range(1, series.shape[3])
        for kind, places in zip(
            ("spike", "dropout"), monitor.check(series[..., index], 0.0), strict=True
        )
        for place in places
    ]


def spoiled(plane, fault, size, rng):
    if fault == "loss":
        return 0.6 * plane
    if fault == "noise":
        result = plane + rng.normal(0, size, plane.shape)
    else:
        k_space = np.fft.fft2(plane)
        k_space[rng.integers(3, 60), rng.integers(3, 60)] += size * plane.size
        result = np.fft.ifft2(k_space)
    return np.abs(result) * (plane != 0)


@pytest.mark.parametrize("name", ["no-timing", "task-motor"])
@pytest.mark.parametrize("slices", [12, 6])
def test_blinks_are_not_spikes(data, name, slices):
    series, brain = run(data / name)
    assert faults(series[:, :, :slices], brain[:, :, :slices]) == []


@pytest.mark.parametrize("name", ["no-timing", "task-motor", "task-feedback"])
@pytest.mark.parametrize(
    ("fault", "size"), [("k-space", 0.12), ("k-space", 1.0), ("noise", 0.15), ("loss", 0.0)]
)
def test_planted_faults_are_found_among_the_eyes_and_where_the_air_is_zeroed(
    data, name, fault, size
):
    series, brain = run(data / name)
    series, rng = series[..., :34].copy("F"), np.random.default_rng(0)
    size *= series[..., 0][brain].mean()
    planted = list(zip(range(10, 34, 4), (3, 4, 5, 6, 12, 20), strict=True))
    for index, place in planted:
        series[:, :, place, index] = spoiled(series[:, :, place, index], fault, size, rng)
    kind = "dropout" if fault == "loss" else "spike"
    assert faults(series, brain) == [(*where, kind) for where in planted]


@pytest.mark.parametrize("air", [0.0, np.nan])
def test_a_spike_is_found_in_two_slices_with_no_air(air):
    rng = np.random.default_rng(0)
    brain = np.zeros((64, 64, 2), bool)
    brain[12:52, 8:56] = True
    series = np.where(brain[..., None], rng.normal(1000, 10, (64, 64, 2, 12)), air)
    series[..., 0] = np.nan_to_num(series[..., 0])  # as the reference always is
    series[:, :, 1, 9] += 80 * np.sin(np.arange(64)) * brain[..., 1]
    assert faults(np.asfortranarray(series, np.float32), brain) == [(9, 1, "spike")]


def test_a_movement_within_a_volume_is_not_a_spike(data):
    series, brain = run(data / "no-timing")
    assert faults(series, brain) == []


def test_a_burst_of_spikes_in_every_other_slice_is_found(data):
    series, brain = run(data / "no-timing")
    series, rng = series[..., :12].copy("F"), np.random.default_rng(0)
    size, places = 0.3 * series[..., 0][brain].mean(), range(10, 26, 2)
    for place in places:
        series[:, :, place, 10] = spoiled(series[:, :, place, 10], "k-space", size, rng)
    assert faults(series, brain) == [(10, place, "spike") for place in places]
