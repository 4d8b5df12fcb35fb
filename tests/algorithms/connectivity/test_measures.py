import itertools

import numpy as np
import pytest
from statsmodels.tsa.stattools import grangercausalitytests

from boldstream.algorithms.connectivity import network
from boldstream.algorithms.connectivity.granger import granger
from boldstream.service.validation.papers import network_trial


def chain(seed, length=300, strength=0.8):
    """Region 0 drives 1, and 2 is alone."""
    series = np.random.default_rng(seed).standard_normal((length, 3))
    series[1:, 1] += strength * series[:-1, 0]
    return series


@pytest.mark.parametrize("order", [1, 3])
def test_granger_equals_statsmodels(order):
    series = chain(0, strength=0.2)
    values, p = granger(series, order)
    for i, j in itertools.permutations(range(3), 2):
        tests, (alone, both, _) = grangercausalitytests(series[:, [j, i]], [order])[order]
        assert values[i, j] == pytest.approx(np.log(alone.ssr / both.ssr), abs=1e-10)
        assert p[i, j] == pytest.approx(tests["ssr_ftest"][1], abs=1e-8)


def test_no_step_crosses_a_gap():
    series = chain(1, 900)
    series[1::2] = np.nan
    assert granger(series) is None
    assert network.edge_probabilities([series])[0, 1] == pytest.approx(0.5, abs=0.06)


def test_the_posterior_equals_a_sum_of_one_step_predictions():
    series = chain(2, 90, 0.6)
    states, exact = network.ternary(series), np.zeros((3, 3))
    for node in range(3):
        sets = [s for s in itertools.product([0, 1], repeat=3) if s[node]]
        evidence = np.ones((len(sets), 3))
        for (row, parents), (column, strength) in itertools.product(
            enumerate(sets), enumerate([1, 4, 16])
        ):
            seen, prior = {}, strength / 3 ** (sum(parents) + 1)
            for before, after in itertools.pairwise(states):
                counts = seen.setdefault(tuple(before * parents), np.full(3, prior))
                evidence[row, column] *= counts[after[node]] / counts.sum()
                counts[after[node]] += 1
        exact[:, node] = evidence.sum(axis=1) @ sets / evidence.sum()
    assert ((exact > 0.1) & (exact < 0.9)).any()
    np.testing.assert_allclose(network.edge_probabilities([series]), exact, atol=1e-9)


def test_levels_are_cut_between_the_mean_and_each_extreme():
    series = np.array([-3, -3, -3, -1.1, -0.9, 2.1, 2.9, 6, np.nan])[:, None]
    assert network.ternary(series)[:-1, 0].tolist() == [0, 0, 0, 0, 1, 2, 2, 2]


def test_a_loop_is_found_among_twelve_regions():
    series = np.random.default_rng(3).standard_normal((400, 12))
    links = np.zeros((12, 12))
    links[[0, 5, 11], [5, 11, 0]] = 0.8
    for t in range(1, 400):
        series[t] += series[t - 1] @ links
    np.testing.assert_array_equal(
        network.edge_probabilities([series]) > 0.5, links + np.eye(12) > 0
    )


def test_runs_that_differ_in_sign_still_add_their_evidence():
    runs = [chain(n, 100, 0.7 * (-1) ** n) for n in range(8)]
    found = network.edge_probabilities(runs)
    assert found[0, 1] > 0.95 and found[1, 0] < 0.1 and found[2, 1] < 0.1


def test_the_simulation_of_the_thesis():
    area, error, *_ = np.mean([network_trial((0, n))[0] for n in range(60)], axis=0)
    assert area > 0.9 and error < 0.05  # an empty graph has 0.5 and 0.1
