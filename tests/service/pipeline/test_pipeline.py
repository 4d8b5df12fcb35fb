import contextvars
import time
from contextlib import closing

import msgspec
import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace
from scipy import ndimage

from boldstream.algorithms.core import parallel
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.simulation import Jerk, Sphere
from boldstream.service.protocols.schema import Detection, Protocol
from boldstream.service.protocols.setup import Setup, StoredMask
from boldstream.service.runtime import CalibrationThread, use_second_core
from boldstream.streaming import decode_result, encode
from tests import scans


def setup(brain=None, **protocol):
    return Setup(None, msgspec.convert(protocol, Protocol), list(scans.EVENTS), brain)


@pytest.fixture(scope="module")
def plain():
    return scans.results(scans.volumes())[1]


def assert_same(maps, others):
    for one, other in zip(maps, others, strict=True):
        np.testing.assert_array_equal(one.z, other.z)
        np.testing.assert_array_equal(one.tiers, other.tiers)
        assert (one.threshold, one.state) == (other.threshold, other.state)


def test_the_blob_is_found_where_it_is_and_as_large(plain):
    states = [m.state for m in plain]
    assert list(dict.fromkeys(states)) == ["waiting", "calibrating", "ready"]
    assert all(not m.z.any() for m in plain if m.state == "waiting")
    assert all((m.threshold is None) == (m.state != "ready") for m in plain)
    (region,) = [r for r in plain[-1].regions if r.tier == "confirmed"]
    np.testing.assert_allclose(region.centroid_mm, scans.LEFT, atol=2)
    assert region.percent_change == pytest.approx(4.0, rel=0.1)
    assert region.volume_mm3 == pytest.approx(4 / 3 * np.pi * 13**3, rel=0.2)


@settings(max_examples=6)
@given(st.permutations(range(3)), st.tuples(*[st.sampled_from([1, -1])] * 3), st.booleans())
def test_left_stays_left_in_any_axis_order(axes, flips, timed):
    volumes = scans.volumes()[:45]
    turns = np.column_stack([axes, flips])
    if timed:
        times = np.linspace(0, 1.8, volumes[0].shape[2])
        volumes = [replace(v, slice_times=tuple(times)) for v in volumes]

    def turned(volume):
        image = nib.Nifti1Image(volume.data, volume.affine).as_reoriented(turns)
        times = volume.slice_times and volume.slice_times[:: flips[2]]
        data = np.asarray(image.dataobj)
        return replace(
            volume, data=data, affine=image.affine, slice_times=times, slice_axis=axes[2]
        )

    _, maps, quality = scans.results(volumes)
    _, other_maps, other_quality = scans.results([turned(v) for v in volumes])
    expected = nib.orientations.apply_orientation(maps[-1].z, turns)
    np.testing.assert_allclose(other_maps[-1].z, expected, atol=0.01)
    assert other_maps[-1].regions[0].centroid_mm == pytest.approx(maps[-1].regions[0].centroid_mm)
    assert other_maps[-1].regions[0].centroid_mm[0] < -25
    np.testing.assert_allclose(other_quality[-1].motion, quality[-1].motion, atol=1e-4)


def test_slow_background_work_changes_nothing(plain):
    with closing(CalibrationThread()) as background:

        def slowly(job):
            return background(lambda: (time.sleep(0.01), job())[1])

        assert_same(scans.results(scans.volumes(), defer=slowly)[1], plain)


def test_a_recording_cut_short_gives_the_same_early_maps(plain):
    assert_same(
        scans.results([replace(v, volumes=50) for v in scans.volumes()[:50]])[1], plain[:50]
    )


def test_a_gap_keeps_the_timing(plain):
    volumes = scans.volumes()
    last = scans.results(volumes[:20] + volumes[28:])[1][-1]
    assert last.regions[0].percent_change == pytest.approx(4.0, rel=0.1)
    assert np.corrcoef(last.z.ravel(), plain[-1].z.ravel())[0, 1] > 0.9


def spike(data):
    data[:, :, 4] *= 1.5


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda data: data.fill(0), "blank"),
        (lambda data: data.fill(np.nan), "invalid"),
        (lambda data: data[:, :, 3].fill(np.inf), "invalid"),
        (lambda data: data.fill(1e30), "invalid"),
        (lambda data: np.random.default_rng(0).shuffle(data.ravel("F")), "unaligned"),
        (spike, "intensity"),
    ],
)
def test_a_spoiled_volume_is_left_out_alone(plain, spoil, reason):
    volumes = scans.volumes()
    data = volumes[33].as_float32()
    spoil(data)
    volumes[33] = replace(volumes[33], data=data)
    _, maps, quality = scans.results(volumes)
    assert {q.index: q.excluded for q in quality[1:] if not q.fitted} == {33: reason}
    assert np.corrcoef(maps[-1].z.ravel(), plain[-1].z.ravel())[0, 1] > 0.97


def test_blank_first_volumes_and_a_nan_background():
    brain = ndimage.binary_dilation(scans.scanner().brain, iterations=2)
    volumes = [
        replace(v, data=np.where(brain, v.data, np.nan) * (v.index > 1)) for v in scans.volumes()
    ]
    pipeline, maps, _ = scans.results(volumes)
    assert (pipeline.reference_index, pipeline.analysis.model.fitted) == (2, 78)
    assert np.isfinite(maps[-1].z).all() and maps[-1].confirmed > 40


@pytest.mark.parametrize("scale", [1e-7, 1e7])
def test_the_scanners_units_do_not_matter(plain, scale):
    last = scans.results([replace(v, slope=scale) for v in scans.volumes()])[1][-1]
    assert np.corrcoef(last.z.ravel(), plain[-1].z.ravel())[0, 1] > 0.999


def test_voxels_that_leave_the_field_of_view_get_no_statistic():
    pipeline, maps, _ = scans.results(scans.volumes(jerks=(Jerk(26, (0.0, 0.0, 10.0)),)))
    brain = pipeline.analysis.image(np.ones(pipeline.analysis.lattice.count, bool))
    assert brain[:, :, -1].any() and not maps[-1].z[:, :, -1].any()
    truth = ndimage.binary_dilation(scans.scanner().activation, iterations=2)
    assert maps[-1].confirmed > 30 and not maps[-1].confirmed_mask[~truth].any()


def test_a_negative_contrast_finds_a_fall():
    volumes = scans.volumes(spheres=(Sphere(scans.LEFT, 13.0, -4.0),))
    up, down = scans.results(volumes, setup(contrasts={"up": "task", "down": "-task"}))[1][-2:]
    assert up.confirmed == 0 and down.confirmed > 40


def test_smoothing_and_global_scaling(plain):
    def roughness(found):
        return np.diff(found.z[12:-12, 12:-12], axis=1).std()

    smooth = scans.results(scans.volumes(), setup(preprocessing={"smoothing_mm": 10}))[1][-1]
    assert roughness(smooth) < 0.7 * roughness(plain[-1])
    gains = 1 + 0.004 * np.random.default_rng(0).standard_normal(80) * (np.arange(80) > 1)
    scaled = setup(preprocessing={"global_scaling": True})
    flicker = [replace(v, slope=gain) for v, gain in zip(scans.volumes(), gains, strict=True)]
    one, other = (scans.results(run, scaled)[1][-1].z for run in (flicker, scans.volumes()))
    np.testing.assert_allclose(one, other, atol=0.02)


def test_a_given_mask_is_used_and_a_useless_one_does_not_cost_the_run():
    scanner = scans.scanner()
    left = ndimage.binary_dilation(scanner.activation, iterations=3)
    last = scans.results(scans.volumes(), setup(StoredMask.pack(left, scanner.affine)))[1][-1]
    np.testing.assert_array_equal(last.z != 0, left)
    elsewhere = setup(StoredMask.pack(left, nib.affines.from_matvec(np.eye(3), [900, 0, 0])))
    pipeline, maps, _ = scans.results(scans.volumes(), elsewhere)
    assert maps[-1].confirmed > 40 and "automatic mask" in pipeline.problems[0]
    with pytest.raises(InputError, match="does not overlap"):
        scans.results(scans.volumes(), elsewhere, strict=True)


def test_a_search_region_lowers_the_threshold(plain):
    region = {"left": {"centre_mm": scans.LEFT, "radius_mm": 15}}
    last = scans.results(scans.volumes(), setup(regions=region, detection={"search": "left"}))[1][
        -1
    ]
    assert last.threshold < plain[-1].threshold - 0.1


def test_slice_times_that_the_first_volume_lacks_come_from_the_second(plain):
    volumes = scans.volumes()[:30]
    times = tuple(np.linspace(0, 1.9, volumes[0].shape[0]))
    timed = [replace(volume, slice_times=times, slice_axis=0) for volume in volumes]
    expected = scans.results(timed)[1]
    assert_same(scans.results([replace(timed[0], slice_times=None), *timed[1:]])[1], expected)
    assert np.abs(expected[-1].z - plain[29].z).max() > 0.3


def test_a_second_core_changes_no_bit(monkeypatch):
    monkeypatch.setattr(parallel, "_WORTH_SHARING", 3000)
    volumes, chosen = scans.volumes()[:30], setup(design={"ar_order": 3})

    def helped():
        use_second_core()
        return scans.results(volumes, chosen)[1][-1].z

    shared = contextvars.copy_context().run(helped)
    np.testing.assert_array_equal(shared, scans.results(volumes, chosen)[1][-1].z)
    monkeypatch.undo()
    np.testing.assert_allclose(shared, scans.results(volumes, chosen)[1][-1].z, atol=2e-3)


def test_the_headers_voxel_size_matters_only_through_smoothing():
    def confirmed(scale):
        zoom = np.diag([scale] * 3 + [1])
        volumes = [replace(volume, affine=zoom @ volume.affine) for volume in scans.volumes()]
        protocol = Protocol(detection=Detection(smoothing_mm=6 * scale))
        return scans.results(volumes, Setup(None, protocol, list(scans.EVENTS)))[1][
            -1
        ].confirmed_mask

    usual = confirmed(1.0)
    for scale in (0.06, 0.6, 1.3):  # the first is a mouse
        assert (confirmed(scale) ^ usual).sum() < 0.1 * usual.sum()


def test_ruled_out_voxels_travel_without_changing_the_frames_or_the_tiers():
    last = scans.results(scans.volumes())[1][-1]
    frames = encode(last)
    sent = decode_result(frames)
    assert len(frames) == 5 and sent.brain_tiers.max() == 3
    assert sent.ruled_out == sent.ruled_out_mask.sum() > 0.3 * sent.brain_mask.sum()
    assert not sent.ruled_out_mask[sent.confirmed_mask | ~sent.brain_mask].any()
