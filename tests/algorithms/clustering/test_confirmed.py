"""The confirmed tier on bare noise, in many small seeded runs. `validate` does it at length."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from boldstream.algorithms.clustering.mapping import DetectionSettings, Mapper
from boldstream.algorithms.clustering.regions import find_regions
from boldstream.algorithms.clustering.spending import Spending, horizon
from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.glm.contrasts import parse_contrast
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.glm.hrf import regressor
from boldstream.algorithms.glm.model import ModelSettings, RecursiveGlm
from boldstream.algorithms.simulation import null_run
from boldstream.algorithms.simulation.designs import random_design

SHAPE, TR, VOLUMES = (9, 9, 6), 2.0, 70
LATTICE = Lattice(np.ones(SHAPE, bool))


def run(seed, expression="task", planned=VOLUMES, effect=0.0, alpha=0.05):
    """The mapper and its maps."""
    design = random_design(np.random.default_rng(seed), VOLUMES * TR, seed % 2 == 1)
    names = "ab" if ";" in expression else "a"
    events = [Event(e.onset, e.duration, names[n % len(names)]) for n, e in enumerate(design)]
    data = null_run("smooth", SHAPE, VOLUMES, TR, seed)
    course = regressor(events, (np.arange(VOLUMES) + 0.5) * TR)
    data[:, : 3 * 81] += effect * course[:, None] / course.std()
    model = RecursiveGlm(LATTICE, TR, ModelSettings())
    model.add_events(events)
    mapper = Mapper(model, [parse_contrast("c", expression)], DetectionSettings(alpha))
    maps = []
    for index, values in enumerate(data):
        mapper.fit(index, values, np.zeros(0), planned)
        maps.append(mapper.maps(index)["c"])
    return mapper, maps


@pytest.mark.parametrize(
    ("expression", "planned"), [("task", VOLUMES), ("a; b", VOLUMES), ("task", None), ("task", 35)]
)
def test_false_alarms_stay_within_alpha_where_the_published_rule_fails(expression, planned):
    runs = [run(seed, expression, planned, alpha=0.1)[1] for seed in range(30)]
    alarms = {
        tier: sum(any(m.active[tier].any() for m in maps) for maps in runs)
        for tier in ("confirmed", "provisional")
    }
    assert stats.binomtest(alarms["confirmed"], 30, 0.1, alternative="greater").pvalue > 0.05
    assert alarms["provisional"] > 15


@pytest.mark.parametrize(
    ("expression", "planned"), [("task", VOLUMES), ("a; b", VOLUMES), ("task", None), ("task", 25)]
)
def test_a_true_effect_is_confirmed(expression, planned):
    found = [run(seed, expression, planned, 12.0)[1][-1].active["confirmed"] for seed in range(4)]
    assert np.mean(found, axis=0)[: 3 * 81].mean() > 0.7
    assert np.mean(found, axis=0)[4 * 81 :].mean() < 0.02


def test_corrected_p_is_even_under_the_null():
    smallest = []
    for seed in range(40):
        mapper, maps = run(seed, alpha=0.1)
        regions = find_regions(LATTICE, maps[-1].active["provisional"], maps[-1].z, np.eye(4))
        smallest.append(min(mapper.region_p("c", "provisional", maps[-1], regions)(), default=1))
    assert stats.kstest(smallest, "uniform", alternative="greater").pvalue > 0.02
    assert min(smallest) < 0.15


@given(
    st.floats(0.001, 0.25),
    st.floats(0.3, 4),
    st.lists(st.none() | st.integers(1, 3000), min_size=1, max_size=5),
)
def test_no_history_of_plans_spends_more_than_alpha(alpha, tr, plans):
    spending = Spending(alpha, tr)
    shares = [spending.share(index, plans[index * len(plans) // 3000]) for index in range(15, 3000)]
    assert 0 < sum(shares) / (spending.surrogates + 1) <= alpha + 1e-12
    assert any(shares[2000:]), "a long run must still be able to confirm"
    assert np.diff(np.flatnonzero(shares)).min() >= 1


def test_the_horizon_follows_the_paradigm_unless_much_more_is_announced():
    assert [horizon(292, announced, 2) for announced in (None, 80, 156, 300)] == [146] * 3 + [300]
    assert [horizon(20, announced, 2) for announced in (None, 100)] == [None, 100]
