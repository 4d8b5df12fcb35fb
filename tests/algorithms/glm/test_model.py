import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.glm.contrasts import DEFAULT, parse_contrast
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.glm.hrf import regressor
from boldstream.algorithms.glm.model import MIN_DOF, ModelSettings, RecursiveGlm

WHITE = ModelSettings(noise="white")
NONE = np.zeros(0)


def box(*shape):
    return Lattice(np.ones(shape, bool))


def alternating(seconds, names="ab", period=30.0, duration=12.0):
    onsets = np.arange(10.0, seconds, period)
    return [Event(t, duration, names[i % len(names)]) for i, t in enumerate(onsets)]


def batch_design(events, times, offset, confounds):
    """The whole design matrix, written out: conditions in name order, confounds, all hats."""
    names = sorted({e.trial_type for e in events})
    task = [regressor([e for e in events if e.trial_type == n], times + offset) for n in names]
    knots = times[0] + 64.0 * np.arange((times[-1] - times[0]) // 64 + 2)
    hats = np.maximum(0, 1 - np.abs(times[:, None] - knots) / 64)
    return np.column_stack([*task, confounds, hats])


def batch_fit(design, y, weights):
    weights = np.pad(np.atleast_2d(weights), ((0, 0), (0, design.shape[1] - np.shape(weights)[-1])))
    inverse = np.linalg.pinv(design, rcond=1e-13)
    beta = inverse @ y
    dof = len(y) - np.linalg.matrix_rank(design)
    variance = ((y - design @ beta) ** 2).sum(axis=0) / dof
    effect, spread = weights @ beta, weights @ inverse @ inverse.T @ weights.T
    f = np.einsum("iv,iv->v", effect, np.linalg.solve(spread, effect)) / len(weights) / variance
    return effect[0], effect[0] / np.sqrt(spread[0, 0] * variance), f, dof


def check_against_batch(volumes, kept, looks, seed, slice_times=None):
    rng = np.random.default_rng(seed)
    events = [*alternating(2.0 * volumes), Event(33.3, 0.0, "c", 2.0), Event(71.0, 0.0, "c", -1.0)]
    confounds = 0.02 * rng.normal(size=(volumes, 6)).cumsum(axis=0)
    y = (1000 + 10 * rng.normal(size=(volumes, 12))).astype(np.float32)
    model = RecursiveGlm(box(2, 2, 3), 2.0, WHITE, 6, slice_times)
    model.add_events(events)
    t_contrast, f_contrast = parse_contrast("t", "a - b"), parse_contrast("f", "a; b; a - b")
    checked = 0
    for n, index in enumerate(kept, 1):
        model.update(index, y[index], confounds[index])
        if not looks(index) or (result := model.statistic(t_contrast)) is None:
            continue
        rows = kept[:n]
        for z, offset in enumerate([1.0] * 3 if slice_times is None else slice_times):
            part = slice(4 * z, 4 * z + 4)
            design = batch_design(events, 2.0 * rows, offset, confounds[rows])
            effect, t, _, _ = batch_fit(design, y[rows, part].astype(float), [1, -1])
            np.testing.assert_allclose(model.estimate(t_contrast)[part], effect, 1e-6, 1e-6)
            np.testing.assert_allclose(result.scores[0, part], t, 1e-6, 1e-6)
            f = batch_fit(design, y[rows, part].astype(float), np.eye(2))[2]
            ours = (model.statistic(f_contrast).scores[:, part] ** 2).mean(axis=0)
            np.testing.assert_allclose(ours, f, 1e-5, 1e-6)
        checked += 1
    return checked


@pytest.mark.parametrize("slice_times", [None, np.array([0.0, 1.3, 0.7])])
def test_equals_batch_least_squares_at_every_volume(slice_times):
    assert check_against_batch(150, np.arange(150), lambda _: True, 0, slice_times) > 120


def test_equals_batch_least_squares_after_2000_volumes():
    assert check_against_batch(2100, np.arange(2100), lambda i: i in (1999, 2099), 1) == 2


@given(st.integers(0, 999), st.integers(40, 100), st.integers(0, 140))
def test_censored_volumes_and_long_gaps_are_left_out_exactly(seed, gap_start, gap):
    kept = np.flatnonzero(np.random.default_rng(seed).random(280) > 0.1)
    kept = kept[(kept < gap_start) | (kept >= gap_start + gap)]
    assert check_against_batch(280, kept, lambda i: i == kept[-1], seed) == 1


def fit(y, events, tr=2.0, settings=None, shape=None):
    lattice = box(*(shape or (y.shape[1], 1, 1)))
    model = RecursiveGlm(lattice, tr, settings or ModelSettings())
    model.add_events(events)
    for index, values in enumerate(y.astype(np.float32)):
        model.update(index, values, NONE)
    return model


def test_nothing_is_published_before_it_is_estimable():
    y = np.random.default_rng(0).normal(100, 1, (60, 4))
    twins = [Event(t, 10, name) for t in (10, 50, 90) for name in "ab"]
    model = fit(y, [*twins, Event(500, 10, "late")])
    assert model.statistic(parse_contrast("x", "a - b")) is None
    assert model.statistic(parse_contrast("x", "a")) is None
    assert model.statistic(parse_contrast("x", "late")) is None
    assert model.statistic(parse_contrast("x", "a + b")) is not None
    assert fit(y[: MIN_DOF + 1], [Event(0, 4)]).statistic(DEFAULT) is None


def test_task_is_the_mean_of_the_conditions_seen_so_far():
    y = np.random.default_rng(0).normal(100, 1, (60, 4))
    model = fit(y, [*alternating(100), Event(117, 10, "just begun"), Event(500, 10, "late")])
    mean = model.statistic(parse_contrast("x", "(a + b) / 2")).z
    np.testing.assert_allclose(model.statistic(DEFAULT).z, mean, 1e-5)
    np.testing.assert_allclose(model.statistic(parse_contrast("x", "-task")).z, -mean, 1e-5)


@pytest.mark.parametrize(("tr", "ar"), [(2.0, [0.0]), (2.0, [0.45]), (0.8, [0.3, 0.15, 0.1])])
@pytest.mark.parametrize("expression", ["a", "a; b"])
def test_z_is_standard_normal_under_serial_correlation(tr, ar, expression):
    noise = np.random.default_rng(1).normal(size=(int(300 / tr) + 50, 8000))
    y = 1000 + 10 * signal.lfilter([1], [1, *-np.array(ar)], noise, axis=0)[50:]
    contrast = parse_contrast("x", expression)
    z = fit(y, alternating(300), tr, shape=(20, 20, 20)).statistic(contrast).z
    assert z.std() == pytest.approx(1, abs=0.05)
    assert np.mean(z > stats.norm.isf(0.01)) == pytest.approx(0.01, abs=0.005)
    if any(ar):
        naive = fit(y, alternating(300), tr, WHITE).statistic(contrast).z
        assert np.mean(naive > stats.norm.isf(0.01)) > 0.04


def test_serial_correlation_is_voxelwise():
    rng = np.random.default_rng(2)
    y = rng.normal(size=(400, 8000))
    coloured = rng.random(8000) < 0.5
    y[:, coloured] = signal.lfilter([1], [1, -0.6], y[:, coloured], axis=0)
    z = fit(1000 + y, alternating(800), shape=(20, 20, 20)).statistic(DEFAULT).z
    assert [z[coloured].std(), z[~coloured].std()] == pytest.approx([1, 1], abs=0.06)


@pytest.mark.parametrize("duration", [0.0, 1.0, 20.0])
def test_percent_change_is_the_height_of_a_response(duration):
    events = alternating(400, "a", 50.0, duration)
    response = regressor(events, 0.5 + np.arange(400.0))
    y = 500 * (1 + 0.02 * response / min(1, response.max()))
    assert fit(y[:, None], events, 1.0).percent_change(DEFAULT) == pytest.approx(2, abs=0.05)


def test_derivatives_catch_a_late_response_and_constant_voxels_have_no_statistic():
    events = alternating(400, "a", 17.0, 0.0)
    late = 1000 + 100 * regressor(events, 1.0 + 2 * np.arange(200.0) - 1.5)
    y = np.column_stack([late + np.random.default_rng(0).normal(size=200), np.full(200, 700.0)])
    plain, flexible = (
        fit(y, events, settings=ModelSettings(noise="white", derivatives=d)).statistic(DEFAULT).z
        for d in (0, 2)
    )
    assert flexible[0] > plain[0] + 3
    assert plain[1] == flexible[1] == 0


def test_events_added_on_the_way_give_the_same_fit():
    y = np.random.default_rng(0).normal(100, 1, (100, 8)).astype(np.float32)
    events = alternating(200, "abc")
    model = RecursiveGlm(box(8, 1, 1), 2.0, ModelSettings())
    for index in range(100):
        model.add_events(e for e in events if index == e.onset // 2)
        model.update(index, y[index], NONE)
    np.testing.assert_array_equal(model.statistic(DEFAULT).z, fit(y, events).statistic(DEFAULT).z)


def test_noise_bookkeeping_equals_the_matrix_formulas():
    """Fitting unit impulses exposes the filters that give residuals and scores."""
    kept = np.delete(np.arange(260), [40, 41, 97, 200])
    rng = np.random.default_rng(0)
    model = RecursiveGlm(box(260, 1, 1), 1.0, ModelSettings(), 2)
    model.add_events(alternating(260))
    residual_filters = np.zeros((260, 260))
    for index in kept:
        impulse = np.eye(260, dtype=np.float32)[index]
        residual_filters[index] = model.update(index, impulse, rng.normal(size=2))
    for lag, j in np.ndindex(model._lagged.bias.shape):
        band = np.eye(260, k=j) + np.eye(260, k=-j) if j else np.eye(260)
        expected = np.trace(residual_filters @ band @ residual_filters.T, lag)
        assert model._lagged.bias[lag, j] == pytest.approx(expected, abs=1e-7)
    a = model.estimate(DEFAULT)
    expected = np.correlate(a, a, "full")[259 : 260 + model.lags] / (a @ a)
    np.testing.assert_allclose(model.statistic(DEFAULT).autocorrelation[0], expected, atol=1e-8)


def test_a_ridge_gives_the_penalised_estimate_of_the_batch_formula():
    rng, events = np.random.default_rng(5), [Event(10 + 30 * n, 14) for n in range(4)]
    confounds, data = 0.05 * rng.normal(size=(60, 2)), 1000 + rng.normal(size=(60, 8))
    ridge, settings = np.array([0.3, 0.0]), ModelSettings(high_pass=None)
    model = RecursiveGlm(Lattice(np.ones((2, 2, 2), bool)), 2.0, settings, 2, None, ridge)
    model.add_events(events)
    for index, values in enumerate(data.astype(np.float32)):
        model.update(index, values, confounds[index])
    design = np.column_stack([regressor(events, 2.0 * np.arange(60) + 1), confounds, np.ones(60)])
    penalty = np.diag([0, *ridge**2, 0])
    expected = np.linalg.solve(design.T @ design + penalty, design.T @ data.astype(np.float32))
    np.testing.assert_allclose(model.estimate(DEFAULT), expected[0], rtol=1e-6)
