"""Which volume becomes the reference, when the first ones are not fit to be it."""

import numpy as np
import pytest
from msgspec.structs import replace

from boldstream.algorithms.motion.accuracy import moved
from boldstream.algorithms.preprocessing.preprocessor import ReferenceFinder
from tests import scans


def with_voxels(volume, voxels):
    return replace(volume, data=voxels.astype(np.float32), slope=1.0, intercept=0.0)


def noise(shape, seed, coils=1):
    parts = np.random.default_rng(seed).normal(0, 12, (2 * coils, *shape))
    return np.sqrt((parts**2).sum(axis=0)).astype(np.float32)


def reference_of(images, **options):
    finder = ReferenceFinder(2.0, **options)
    return next((n - 1 for n, image in enumerate(images) if finder.offer(n, image)), None)


def sound(count=20):
    return [volume.as_float32() for volume in scans.volumes()[:count]]


@pytest.mark.parametrize("count", [1, 3, 12])
@pytest.mark.parametrize("kind", ["one coil", "many coils", "air blanked", "uneven"])
def test_noise_scans_are_passed_over(count, kind):
    images = sound()
    head, shape = images[0] > 300, images[0].shape
    gain = {"air blanked": head, "uneven": np.linspace(1, 4, shape[2], dtype="f4")}.get(kind, 1)
    coils = 32 if kind == "many coils" else 1
    first = [noise(shape, seed, coils) * gain for seed in range(count)]
    assert reference_of(first + images) == count


def test_noise_first_is_as_if_those_volumes_were_skipped():
    volumes = scans.volumes()
    first = [with_voxels(volume, noise(volume.shape, volume.index)) for volume in volumes[:3]]
    _, maps, figures = scans.results(first + volumes[3:])
    assert [each.fitted for each in figures[4:]] == [True] * 76
    without = scans.results(volumes[3:])[1][-1]
    assert maps[-1].confirmed == without.confirmed > 20
    np.testing.assert_allclose(maps[-1].z, without.z, atol=0.02)


@pytest.mark.parametrize("slices", [np.s_[1::2], np.s_[5:]], ids=["interleaved", "ascending"])
@pytest.mark.parametrize("movement", [(0, 4, 0, 0, 0, 0), (0, 0, 0, 0, 0, 0.1)])
@pytest.mark.parametrize("stays", [False, True])
def test_a_volume_that_is_torn_by_a_movement_is_passed_over(slices, movement, stays):
    images, affine = sound(4), scans.head()[1]
    after = [moved(image, affine, np.array(movement, float)) for image in images]
    images[0][:, :, slices] = after[0][:, :, slices]
    assert reference_of([images[0], *(after if stays else images)[1:]]) == 1


def test_a_sound_start_is_taken_at_once_and_a_hopeless_one_in_the_end():
    images, affine = sound(), scans.head()[1]
    assert reference_of(images) == 0
    assert reference_of([noise(images[0].shape, seed) * 0.01 + 900 for seed in range(3)]) == 0
    shake = np.array([3.0, 0, 0, 0, 0, 0])
    restless = [moved(image, affine, shake * (n % 2)) for n, image in enumerate(images)]
    assert reference_of(restless) == 8
    assert reference_of(restless, is_bold=False) in (0, 1)
    assert reference_of(noise(images[0].shape, seed) for seed in range(50)) is not None
