"""Runs of bare noise, pooled one after another."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from boldstream.algorithms.clustering.mapping import Mapper
from boldstream.algorithms.clustering.pooling import Earlier, refit
from boldstream.algorithms.clustering.settings import DetectionSettings
from boldstream.algorithms.clustering.spending import RepeatSpending
from boldstream.algorithms.glm.contrasts import DEFAULT
from boldstream.algorithms.glm.hrf import regressor
from boldstream.algorithms.glm.model import ModelSettings, RecursiveGlm
from boldstream.algorithms.simulation import null_run
from boldstream.algorithms.simulation.designs import random_design
from boldstream.algorithms.simulation.noise import BASELINE
from tests.algorithms.clustering.test_confirmed import BOX, LATTICE, SHAPE, TR

VOLUMES = 50
NOTHING = np.zeros(LATTICE.count, bool)


def repeats(seed, count, effect=0.0, alpha=0.05, alpha_left=None):
    """For each run, what was ever confirmed in it alone, and in the map of all so far."""
    events = random_design(np.random.default_rng(seed), VOLUMES * TR, seed % 2 == 1)
    course = regressor(events, (np.arange(VOLUMES) + 0.5) * TR)
    signal = np.float32(BASELINE / 100 * effect * LATTICE.take(BOX) * course[:, None] / max(course))
    settings, earlier = DetectionSettings(alpha), None
    for number in range(count):
        data = null_run("smooth", SHAPE, VOLUMES, TR, 10 * seed + number) + signal
        volumes = [(index, values, np.zeros(0), None) for index, values in enumerate(data)]
        live, model, twin = (RecursiveGlm(LATTICE, TR, ModelSettings()) for _ in range(3))
        mapper, alone, pooled = Mapper(live, [DEFAULT], settings), NOTHING, NOTHING
        mapper.add_events(events)
        mapper.build_on({"task": earlier} if earlier else {})
        for index, values, confounds, _ in volumes:
            mapper.fit(index, values, confounds, VOLUMES)
            alone = alone | mapper.maps(index)["task"].active["confirmed"]
            pooled = pooled | mapper.pooled_maps()["task"].active["confirmed"] if earlier else alone
        yield alone, pooled
        everywhere = np.arange(LATTICE.count)
        runs = dict(refit(model, twin, events, volumes, [DEFAULT], settings, everywhere))
        runs = earlier.runs.plus(runs["task"]) if earlier else runs["task"]
        earlier = Earlier(runs, NOTHING, alpha_left or mapper.alpha_left()["task"])


@pytest.mark.long
def test_a_pooled_map_alarms_no_more_often_than_it_spends():
    """The repeat is given 0.4, and spends about 0.24, which is 14 of 60 runs."""
    alarms = [list(repeats(seed, 2, alpha_left=0.4))[1][1].any() for seed in range(60)]
    assert 2 <= sum(alarms) <= 20


def test_runs_together_confirm_what_each_is_too_weak_for():
    last = np.array([list(repeats(seed, 3, effect=1.2))[-1] for seed in (0, 2, 4)])
    alone, pooled = last[..., LATTICE.take(BOX)].mean(axis=(0, 2))
    assert pooled > 0.6 and pooled > alone + 0.3


@given(st.floats(1e-4, 0.25), st.lists(st.tuples(st.floats(0, 900), st.booleans()), max_size=40))
def test_no_history_of_repeats_spends_more_than_was_left(left, looks):
    spending = RepeatSpending(left, 120.0, 399)
    spent = sum(spending.share(*look) for look in looks) / 400
    assert spending.alpha_left > 0 and spent + spending.alpha_left == pytest.approx(left)
