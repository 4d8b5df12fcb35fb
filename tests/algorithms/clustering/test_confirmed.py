"""The confirmed tier on bare noise, in many small seeded runs. `validate` does it at length."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

from boldstream.algorithms.clustering.global_effect import CERTAIN
from boldstream.algorithms.clustering.mapping import Mapper
from boldstream.algorithms.clustering.regions import find_regions, holding
from boldstream.algorithms.clustering.settings import DetectionSettings
from boldstream.algorithms.clustering.spending import Spending, horizon
from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.glm.contrasts import parse_contrast
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.glm.hrf import regressor
from boldstream.algorithms.glm.model import ModelSettings, RecursiveGlm
from boldstream.algorithms.simulation import null_run
from boldstream.algorithms.simulation.designs import random_design
from boldstream.algorithms.simulation.noise import BASELINE

SHAPE, TR, VOLUMES = (14, 10, 7), 2.0, 60
LATTICE = Lattice(np.ones(SHAPE, bool))
BOX = np.zeros(SHAPE, bool)
BOX[1:5, 2:7, 1:5] = True
NEAR = LATTICE.take(ndimage.maximum_filter(BOX, 3))
CASES = [("task", VOLUMES), ("a; b", VOLUMES), ("task", None), ("task", 30)]


def run(seed, expression="task", planned=VOLUMES, effect=0.0, **settings):
    """The mapper and its maps. ``effect`` is in percent, for the box or for every voxel."""
    design = random_design(np.random.default_rng(seed), VOLUMES * TR, seed % 2 == 1)
    names = "ab" if ";" in expression else "a"
    events = [Event(e.onset, e.duration, names[n % len(names)]) for n, e in enumerate(design)]
    data = null_run("smooth", SHAPE, VOLUMES, TR, seed)
    course = regressor(events, (np.arange(VOLUMES) + 0.5) * TR)
    size = effect if np.ndim(effect) else effect * LATTICE.take(BOX)
    data += np.float32(BASELINE / 100 * size * course[:, None] / course.max())
    model = RecursiveGlm(LATTICE, TR, ModelSettings())
    mapper = Mapper(model, [parse_contrast("c", expression)], DetectionSettings(**settings))
    mapper.add_events(events)
    maps = []
    for index, values in enumerate(data):
        mapper.fit(index, values, np.zeros(0), planned)
        maps.append(mapper.maps(index)["c"])
    return mapper, maps


def has_false_region(maps, tier, true):
    return any((m.active[tier] & ~holding(LATTICE, m.active[tier], true)).any() for m in maps)


@pytest.mark.long
@pytest.mark.parametrize("effect", [0.0, 6.0])
def test_false_regions_stay_within_alpha_where_the_published_rule_fails(effect):
    """Of 120 runs, 30 may alarm. At twice that rate, 38 or fewer would have a chance of 0.005%."""
    alarms = {"confirmed": 0, "provisional": 0}
    for seed in range(120):
        maps = run(seed, *CASES[seed // 2 % 4], effect, alpha=0.25)[1]
        for tier in alarms:
            alarms[tier] += has_false_region(maps, tier, NEAR & bool(effect))
    least = 1 if effect else 5  # once a region is confirmed, further ones need a wider margin
    assert least <= alarms["confirmed"] <= 38 and alarms["provisional"] > 60


@pytest.mark.parametrize(("expression", "planned"), CASES)
def test_a_true_effect_is_confirmed_and_stays(expression, planned):
    runs = [run(seed, expression, planned, 6.0)[1] for seed in range(4)]
    found = np.mean([maps[-1].active["confirmed"] for maps in runs], axis=0)
    assert found[LATTICE.take(BOX)].mean() > 0.9 and found[~NEAR].mean() < 0.02
    for maps in runs:
        counts = np.array([m.active["confirmed"].sum() for m in maps])
        assert (counts >= 0.7 * np.maximum.accumulate(counts)).all()


def test_a_strong_region_does_not_hide_a_weak_one():
    weak = LATTICE.take(BOX[::-1])
    for seed in (0, 2, 4):
        found = run(seed, effect=40 * LATTICE.take(BOX) + 2.5 * weak)[1][-1].active["confirmed"]
        assert found[weak].mean() > 0.8


def test_a_change_of_the_whole_brain_is_measured_and_kept_out_unless_wanted():
    everywhere = 2 + 4 * LATTICE.take(BOX)
    last = run(0, effect=everywhere)[1][-1]
    assert last.active["confirmed"][~NEAR].mean() < 0.02
    assert last.active["confirmed"][LATTICE.take(BOX)].mean() > 0.8
    assert last.global_effect.percent == pytest.approx(2 / 1.14, rel=0.2)
    assert last.global_effect.strength > CERTAIN > run(0, effect=6.0)[1][-1].global_effect.strength
    kept = run(0, effect=everywhere, remove_global_effect=False)[1][-1]
    assert kept.active["confirmed"].mean() > 0.9 and kept.global_effect is None


@pytest.mark.parametrize("share", [0.35, 0.75])
def test_a_fall_in_part_of_the_brain_does_not_confirm_the_rest(share):
    falls = LATTICE.take(np.indices(SHAPE)[0] < share * SHAPE[0])
    runs = [run(seed, effect=-2.0 * falls)[1] for seed in range(4)]
    assert not any(m.active["confirmed"].any() for maps in runs for m in maps)


def test_a_strong_f_contrast_has_no_halo():
    for seed in range(3):
        ever = np.any([m.active["confirmed"] for m in run(seed, "a; b", effect=20.0)[1]], axis=0)
        assert ever[LATTICE.take(BOX)].mean() > 0.9
        assert not ever[~LATTICE.take(ndimage.maximum_filter(BOX, 5))].any()


def test_the_published_method_is_contextual_clustering_and_no_more():
    last = run(0, effect=3.0, published=True, remove_global_effect=False)[1][-1]
    assert last.active["confirmed"][LATTICE.take(BOX)].mean() > 0.8
    assert last.active["confirmed"][~LATTICE.take(BOX)].sum() <= 4  # smoothing would add a rim


def test_an_effect_of_the_least_size_is_seldom_ever_ruled_out_and_none_mostly_is():
    half = LATTICE.take(np.indices(SHAPE)[0] < 7)
    ever = []
    for seed in range(0, 20, 2):
        # A block's response peaks 14% above its plateau, which is what an effect's size means.
        settings = {"least_effect_percent": 2.0, "remove_global_effect": False, "s": 1e9}
        maps = run(seed, effect=2 * 1.14 * half, published=True, alpha=0.1, **settings)[1]
        ever.append(np.any([m.ruled_out for m in maps], axis=0))
        assert not any((m.ruled_out & m.active["confirmed"]).any() for m in maps)
    assert (
        0 < np.mean(ever, axis=0)[half].mean() < 0.1 and np.mean(ever, axis=0)[~half].mean() > 0.6
    )


def test_corrected_p_is_even_under_the_null():
    smallest, tier = [], "provisional"
    for seed in range(40):
        mapper, maps = run(seed, alpha=0.25)
        regions = find_regions(LATTICE, maps[-1].active[tier], maps[-1].z, np.eye(4))
        smallest.append(min(mapper.region_p("c", maps[-1], tier, regions)(), default=1))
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
