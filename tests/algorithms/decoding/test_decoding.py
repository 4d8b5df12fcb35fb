"""The decoder's steps, against plain formulas, scikit-learn and known movements."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.special import softmax
from sklearn.covariance import ShrunkCovariance
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.core.resampling import Image, moved
from boldstream.algorithms.decoding import training
from boldstream.algorithms.decoding.model import Baseline, RecentScores, interpolation
from boldstream.algorithms.decoding.training import Examples, Trainer, label_volumes
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.motion.between_runs import align
from boldstream.algorithms.motion.rigid import rigid_matrix
from tests import scans


def runs(count, signal, seed=0, voxels=60):
    """Runs of 12 blocks in 3 conditions, with noise that lasts from volume to volume."""
    rng = np.random.default_rng(seed)
    patterns, made = rng.normal(size=(3, voxels)), []
    for _ in range(count):
        labels = np.repeat(np.concatenate([rng.permutation(3) for _ in range(4)]), 6)
        noise = ndimage.gaussian_filter1d(rng.normal(size=(72, voxels)), 1.0, axis=0)
        changes = (signal * patterns[labels] + noise).astype("f4")
        made.append(Examples(changes, labels, 2.0 * np.arange(72), 2.0))
    return made


def left_out(made):
    scores = np.vstack(Trainer(made, 3).left_out_scores())
    right = scores.argmax(axis=1) == np.concatenate([run.labels for run in made])
    return right.mean(), softmax(scores, axis=1).max(axis=1).mean()


def test_the_baseline_is_the_mean_of_the_earlier_volumes_and_then_follows_drift():
    values, baseline = np.random.default_rng(0).normal(size=(100, 3)).astype("f4"), Baseline(2.0)
    changes = [baseline.change(each) for each in values]
    assert not changes[0].any()
    for index in range(1, 100):
        assert changes[index] == pytest.approx(values[index] - values[:index].mean(0), abs=1e-5)
    assert abs([baseline.change(np.full(3, 10, "f4")) for _ in range(900)][-1]).max() < 0.1


def test_smoothing_weighs_each_volume_by_its_age_across_gaps():
    recent, times, scores = RecentScores(5.0), np.array([0, 2, 4, 20, 22.0]), np.arange(1.0, 6)
    last = [recent.add(np.array([s]), t, 2.0) for s, t in zip(scores, times, strict=True)][-1]
    assert last == pytest.approx((1 - np.exp(-0.4)) * np.exp((times - 22) / 5) @ scores)


def test_labels_allow_for_the_delay_and_skip_what_is_mixed():
    events = [Event(10, 20, "a"), Event(60, 0, "b"), Event(90, 20, "a"), Event(90, 20, "b")]
    times = np.array([5, 12, 17, 33, 50, 61, 65, 100.0])
    assert label_volumes(events, "ab", times, "spm", False).tolist() == [
        -1,
        -1,
        0,
        0,
        -1,
        -1,
        1,
        -1,
    ]
    # The other condition's volumes are not rest.
    assert label_volumes(events, "a", times, "spm", True).tolist() == [1, 1, 0, 0, 1, 1, -1, 0]


def test_the_discriminant_is_that_of_scikit_learn():
    (run,) = runs(1, 0.2)
    ours = training._discriminants(run.changes, run.labels, 3)[0]
    means = np.array([run.changes[run.labels == each].mean(axis=0) for each in range(3)])
    scaled = run.changes / (run.changes - means[run.labels]).std(axis=0)
    shrunk = ShrunkCovariance(shrinkage=0.5)
    theirs = LinearDiscriminantAnalysis(solver="lsqr", covariance_estimator=shrunk)
    expected = theirs.fit(scaled, run.labels).predict_proba(scaled)
    assert softmax(ours.scores(run), axis=1) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(("signal", "low", "high"), [(0.1, 0.55, 0.9), (0, 0.23, 0.43)])
def test_probabilities_are_about_as_high_as_the_accuracy(signal, low, high):
    accuracy, sureness = left_out(runs(5, signal, voxels=60 if signal else 120))
    assert low < accuracy < high
    assert sureness == pytest.approx(accuracy, abs=0.1)


def test_a_left_out_runs_labels_do_not_reach_its_scores():
    *others, last = runs(3, 0.1)
    relabelled = Examples(last.changes, (last.labels + 1) % 3, last.times, last.tr)
    first, second = (Trainer([*others, each], 3).left_out_scores() for each in (last, relabelled))
    assert np.array_equal(first[-1], second[-1])
    assert not np.allclose(first[0], second[0])


def test_one_run_is_tuned_on_its_halves_if_they_share_conditions():
    (run,) = runs(1, 0.3)
    assert Trainer([run], 3).fit().accuracy > 0.7
    once = Examples(run.changes[:18], run.labels[:18], run.times[:18], 2.0)
    found = Trainer([once], 3).fit()
    assert found.accuracy is None and np.isfinite(found.scores(run)).all()


def test_interpolation_is_scipys_inside_and_keeps_to_the_mask():
    rng, affine = np.random.default_rng(0), np.diag([2.0, -3, 4, 1])
    image, lattice = Image(rng.random((5, 6, 4)), affine), Lattice(np.ones((5, 6, 4), bool))
    places = moved(affine, np.vstack([rng.uniform(0, 3, (20, 3)), [[2, 2, -0.3], [2, 2, -0.8]]]))
    matrix, covered = interpolation(places, lattice, affine)
    assert covered.tolist() == [True] * 21 + [False]
    expected = image.at(places, extend=True) * covered
    assert matrix @ lattice.take(image.data) == pytest.approx(expected, abs=1e-5)


def slab(slices, person=1, movement=(0,) * 6, header=(0,) * 6):
    """Slices through a head that has moved, under a header that is off by another movement."""
    data, affine = scans.head(3.0)
    noise = ndimage.gaussian_filter(np.random.default_rng(person).normal(size=data.shape), 0.9)
    matrices = [rigid_matrix(np.array(each, float), np.zeros(3)) for each in (movement, header)]
    head = Image(data * np.exp(0.3 * noise / noise.std()), matrices[0] @ affine)
    grid = affine.copy()
    grid[:3, 3] += affine[:3, 2] * (data.shape[2] // 2)
    seen = head.onto(Image(np.zeros((*data.shape[:2], slices)), grid), order=3).data
    return Image(np.asfortranarray(seen), matrices[1] @ grid), matrices[1] @ matrices[0]


@pytest.mark.parametrize("slices", [1, 2, 4])
def test_single_slices_and_thin_slabs_are_aligned_and_told_from_another_head(slices):
    first, _ = slab(slices)
    second, true = slab(slices, 1, (2, -1.5, 0.3, 0, 0, 0.02), (0, 0, 0.4, 0.008, 0, 0))
    places = Image(first.data > first.data.mean(), first.affine).places()
    errors = moved(align(first, second), places) - moved(true, places)
    assert np.linalg.norm(errors, axis=1).mean() < 1.0
    assert abs(errors[:, :2]).mean() < 0.25
    with pytest.raises(InputError, match="same head"):
        align(first, slab(slices, person=2)[0])
