import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nilearn.glm import fdr_threshold, threshold_stats_img
from nilearn.image import get_data, new_img_like
from scipy import ndimage, stats
from scipy.special import expit
from statsmodels.genmod.families import Binomial
from statsmodels.genmod.generalized_linear_model import GLM

from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.detectors import DETECTORS, Scene, mrf
from boldstream.algorithms.detectors.base import neighbours
from boldstream.algorithms.detectors.fuzzy import contextual_c_means, fuse
from boldstream.algorithms.detectors.random_field import Field, Smoothness
from boldstream.algorithms.detectors.window_features import Block, WindowFeatures
from boldstream.algorithms.glm.contrasts import DEFAULT
from boldstream.algorithms.glm.filtered import FilteredGlm, temporal_filter
from boldstream.algorithms.glm.hrf import regressor
from boldstream.service.validation import papers
from boldstream.service.validation.detectors import field_trial
from boldstream.streaming import Event

LATTICE = Lattice(np.ones((20, 20, 10), bool))
EVENTS = [Event(16 + 32 * n, 16, "on") for n in range(6)]
SCENE = Scene(LATTICE, np.full(3, 3.0), 2.0, EVENTS, DEFAULT)
BLOB = LATTICE.take(np.pad(np.ones((8, 8, 6), bool), ((6, 6), (6, 6), (2, 2))))


def noise(seed, *shape):
    return np.random.default_rng(seed).standard_normal((*shape, LATTICE.count), np.float32)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
@given(st.integers(0, 99), st.sampled_from([0.0, 2.0, 4.0]))
def test_thresholds_equal_nilearn(seed, height):
    import nibabel as nib

    z = noise(seed) + np.float32(height) * BLOB
    found = {name: DETECTORS[name](SCENE).detect(z).active for name in ("fdr", "bonferroni")}
    np.testing.assert_array_equal(found["fdr"], z >= fdr_threshold(z.astype(float), 0.05))
    image = nib.Nifti1Image(LATTICE.image(z), np.eye(4))
    mask = new_img_like(image, LATTICE.mask.astype("u1"))
    theirs = threshold_stats_img(image, mask, 0.05, height_control="bonferroni", two_sided=False)[0]
    np.testing.assert_array_equal(found["bonferroni"], LATTICE.take(get_data(theirs)) > 0)


def test_fdr_passes_over_a_voxel_with_no_value():
    z = np.float32(6) * BLOB
    z[0] = np.nan
    np.testing.assert_array_equal(DETECTORS["fdr"](SCENE).detect(z).active, BLOB)


def test_resels_and_thresholds_are_worsleys():
    """A box's counts have a closed form; a sphere of 1,000 cc at 20 mm has the threshold 4.16."""
    box = Field.of(np.ones((11, 21, 31), bool), np.array([2.0, 4.0, 10.0]))
    np.testing.assert_allclose(box.resels, [1, 5 + 5 + 3, 25 + 15 + 15, 75])
    radius = (3e6 / 4 / np.pi) ** (1 / 3) / 20
    sphere = Field(np.array([1, 4 * radius, 2 * np.pi * radius**2, 125]), 10**6)
    assert sphere.peak_threshold(0.05) == pytest.approx(4.16, abs=0.02)


def test_smoothness_is_found_on_each_axis():
    found, widths = Smoothness(LATTICE), np.array([2.5, 4.0, 3.0])
    for values in noise(0, 100):
        smooth = ndimage.gaussian_filter(LATTICE.image(values), widths / 2.3548, mode="wrap")
        found.add(LATTICE.take(smooth))
    np.testing.assert_allclose(found.fwhm(), widths, rtol=0.05)


@pytest.mark.long
def test_random_field_inference_on_null_fields():
    _, peaks, clusters = field_trial(4.0, 300, 0)
    assert 0.005 < np.mean(peaks) <= 0.05 and 0.005 < np.mean(clusters) <= 0.05


def test_the_prior_is_read_back_from_a_field_that_was_drawn_with_it():
    lattice, prior = Lattice(np.ones((30, 30, 30), bool)), np.array([-0.3, 0.2, 0.04])
    near, rng = neighbours(lattice, 2).astype(np.uint32), np.random.default_rng(0)
    spins = np.append(rng.choice([-1, 1], lattice.count), 0).astype(np.int8)
    for _ in range(60):
        mrf._sweep(spins, near, np.zeros(lattice.count), prior, rng.exponential(size=lattice.count))
    found = mrf.fit_prior(mrf._count_contexts(spins, near), np.zeros(3))
    np.testing.assert_allclose(found, prior, atol=0.05)


def test_a_neighbour_never_counts_against_its_own_class():
    contexts = mrf._CONTEXTS
    active = np.rint(1000 * expit(contexts @ [0.2, 0.5, -0.1]))
    found = mrf.fit_prior(np.column_stack([1000 - active, active]).astype(int), np.zeros(3))
    wanted = GLM(np.column_stack([active, 1000 - active]), contexts[:, :2], Binomial()).fit().params
    np.testing.assert_allclose(found, [*wanted, 0], atol=1e-3)


def test_mrf_errs_about_as_little_as_published():
    """The paper has 1.92% of the pixels wrong, and 3.08% for SPM."""
    _, spm, found = np.mean([papers._table_one((1, n))[0].sum(axis=1) for n in range(20)], axis=0)
    assert found < 2.1 and found < 0.78 * spm


def test_a_group_of_clear_responses_survives_fusion():
    """An empty map has 12% of the pixels wrong, and one subject's would empty the group's."""
    found = papers._group_study(1.2, False, 0)
    assert found["ffm"][1] < 0.01 and found["wcfcm"][1] < 0.01


def test_mrf_beats_any_threshold():
    z = noise(1) + np.float32(2.5) * BLOB
    best = min(((z > cut) != BLOB).sum() for cut in np.arange(0, 4, 0.05))
    assert (DETECTORS["mrf"](SCENE).detect(z).active != BLOB).sum() < best / 2


def test_mrf_finds_a_rise_beside_a_larger_fall():
    rise = LATTICE.take(np.pad(np.ones((3, 3, 3), bool), ((1, 16), (1, 16), (3, 4))))
    z = noise(1) + np.float32(6) * rise - np.float32(3) * BLOB
    active = DETECTORS["mrf"](SCENE).detect(z).active
    assert active[rise].mean() > 0.9 and active[BLOB].mean() < 0.1


def test_features_by_hand():
    """The means of this series' windows of 2 are 0, 2, 4, 3, 1."""
    series = np.array([0, 0, 4, 4, 2, 0], np.float32)[:, None] + 700
    arch = np.corrcoef([0, 2, 4, 3], -((np.arange(4) - 1.5) ** 2))[0, 1]
    wanted = [9 / 16, 9 / 13, arch, 2 / 3, 0]
    np.testing.assert_allclose(Block(0, 2, 4, 3).features(series)[:, 0], wanted, rtol=1e-5)


@given(st.lists(st.tuples(st.integers(0, 120), st.integers(0, 50)), min_size=1, max_size=6))
def test_features_block_by_block_equal_those_of_the_whole_run(blocks):
    events, series = [Event(*each, "a") for each in blocks], noise(2, 120)[:, :5]
    running = WindowFeatures(events, 2.0, 5)
    for index, values in enumerate(series):
        running.add(index, values)
    each = [b.features(series[b.start :]) for b in (Block.of(event, 2.0) for event in events)]
    np.testing.assert_allclose(running.mean(), np.mean(each, axis=0).T, atol=1e-4)


@pytest.mark.parametrize("weighted", [False, True])
def test_c_means_ends_at_the_fixed_point_of_the_thesis(weighted):
    features, near = noise(3, 5).T / 5 + BLOB[:, None], neighbours(LATTICE)
    u = contextual_c_means(features, near, features[[BLOB.argmax(), 0]], weighted).astype(float)
    groups = []
    for own, others in zip(features, near, strict=True):
        around = features[others[others < LATTICE.count]]
        weights = 1 / ((around - own) ** 2).sum(axis=1) if weighted else np.ones(len(around))
        groups.append((np.vstack([own, around]), np.r_[1, 3 * weights / len(around)]))
    sums, masses = np.array([w @ f for f, w in groups]), np.array([w.sum() for _, w in groups])
    centres = [m**2 @ sums / (m**2 @ masses) for m in (u, 1 - u)]
    costs = np.array([[w @ ((f - c) ** 2).sum(axis=1) for c in centres] for f, w in groups])
    np.testing.assert_allclose(u, (1 / costs[:, 0]) / (1 / costs).sum(axis=1), atol=0.01)


@pytest.mark.parametrize("name", ["rft", "ffm", "cfcm", "wcfcm"])
def test_a_late_response_is_found_in_the_volumes(name):
    response = regressor(EVENTS, np.arange(112) * 2.0 - 2)
    series = 1000 + noise(4, 112) + 2 * np.outer(response, BLOB).astype(np.float32)
    detector = DETECTORS[name](SCENE)
    for index, values in enumerate(series):
        detector.add(index, values, np.zeros(0))
    z = (stats.zscore(response) @ stats.zscore(series) / 112**0.5).astype(np.float32)
    active = detector.guarded(z, z > 5).active
    assert active[BLOB].mean() > 0.8 and active[~BLOB].mean() < (0.3 if name == "rft" else 0.02)


@pytest.mark.parametrize("name", ["mrf", "cfcm", "wcfcm"])
def test_noise_is_split_in_two_unless_guarded(name):
    detector = DETECTORS[name](SCENE)
    for index, values in enumerate(noise(5, 112)):
        detector.add(index, values, np.zeros(0))
    maps = [LATTICE.take(ndimage.gaussian_filter(LATTICE.image(v), 1.0)) for v in noise(6, 6)]
    maps = [z / z.std() for z in maps]
    assert max(detector.detect(z).active.mean() for z in maps) > 0.05
    assert not any(detector.guarded(z, np.zeros(len(z), bool)).active.any() for z in maps)


def test_fusion_keeps_what_all_runs_share():
    fused = fuse(np.array([[0.9, 0.9, 0.0, 0.4], [0.9, 0.1, 0.9, 0.9]], np.float32))
    np.testing.assert_allclose(fused, [1, 1 / 3, 0, 2 / 3], atol=1e-5)


def test_the_spm99_model():
    indices = np.delete(np.arange(112), [30, 31, 70])
    design = np.column_stack([regressor(EVENTS, indices * 2.0), np.ones(109)])
    data, row = noise(7, 109), np.array([[1.0, 0]])
    plain = FilteredGlm(design, np.eye(109))
    assert plain.dof == pytest.approx(107)
    p = stats.linregress(design[:, 0], data[:, 0], alternative="greater").pvalue
    assert plain.z(data, row, False)[0] == pytest.approx(stats.norm.isf(p), abs=1e-4)
    filtered = FilteredGlm(design, temporal_filter(indices, 2.0, 128.0))
    assert 20 < filtered.dof < 50
    drift = np.cos(np.pi * (indices[:, None] + 0.5) / 112).astype(np.float32)
    for is_f in (False, True):
        assert stats.kstest(filtered.z(data + 50 * drift, row, is_f), "norm").statistic < 0.04
