import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from boldstream.algorithms.feedback.cleaning import Cleaner
from boldstream.algorithms.feedback.scaling import FeedbackScale, activity, correlation
from boldstream.algorithms.feedback.timing import condition_at, matching_time, task_blocks
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.glm.hrf import regressor

TIMES = 2.0 * np.arange(200)
EVENTS = [Event(30 + 50 * n, 24) for n in range(7)]
TASK = regressor(EVENTS, TIMES + 1)
ON, OFF = TASK > 0.9, np.abs(TASK) < 0.05
LATE = TIMES > 100


def noise(size=0.2, seed=0):
    return np.random.default_rng(seed).normal(0, size, len(TIMES))


def cleaned(signal, moved=0 * TIMES, whole=None):
    cleaner = Cleaner(whole is not None)
    columns = zip(TIMES, signal, moved, TASK, 0 * TIMES if whole is None else whole, strict=True)
    values = [cleaner.clean(t, y, np.eye(6)[2] * m, {"task": x}, g) for t, y, m, x, g in columns]
    return np.array(values, float)


def height(values):
    return np.nanmean(values[ON & LATE]) - np.nanmean(values[OFF & LATE])


def test_drift_and_motion_go_and_the_response_stays():
    moved = np.cumsum(noise(0.05, 1)) + 0.8 * (TIMES > 120)
    truth = TASK + noise()
    found = cleaned(truth + 0.01 * TIMES + 1.5 * moved, moved)
    assert np.nanstd((found - truth)[LATE]) < 0.15
    assert height(found) == pytest.approx(1, abs=0.1)
    assert abs(np.nanmean(found[OFF & LATE])) < 0.2  # the noise, against a drift of 4


@pytest.mark.parametrize("artefact", [0, 1.5, -1.5])
def test_motion_that_follows_the_task_neither_takes_the_response_nor_adds_to_it(artefact):
    moved = 0.5 * np.array([condition_at(EVENTS, t) is not None for t in TIMES]) + noise(0.1, 1)
    found = cleaned(TASK + artefact * moved + noise(), moved)
    assert height(found) == pytest.approx(1, abs=0.15)


def test_motion_that_is_exactly_the_task_leaves_the_response():
    assert height(cleaned(TASK + noise(), 0.3 * TASK)) == pytest.approx(1, abs=0.1)


def test_a_block_without_a_response_shows_none():
    failed = (TIMES > 278) & (TIMES < 326)
    found = cleaned(2 * TASK * ~failed + noise())
    assert abs(np.nanmean(found[failed & ON])) < 0.5 < 1.8 < np.nanmean(found[~failed & ON])


def test_holding_the_breath_earns_nothing_once_the_global_signal_is_removed():
    whole = 0.8 * TASK + noise(0.3, 2)
    signal = 1.3 * whole + noise()
    assert height(cleaned(signal)) > 0.9 and abs(height(cleaned(signal, whole=whole))) < 0.15
    assert height(cleaned(signal + TASK, whole=whole)) == pytest.approx(1, abs=0.15)


def test_a_spike_is_left_out_and_a_step_is_let_through():
    signal = TASK + noise()
    assert not np.isnan(plain := cleaned(signal)).any()
    spiked = cleaned(signal + 5 * (TIMES == 160))
    assert np.flatnonzero(np.isnan(spiked)).tolist() == [80]
    assert np.nanmax(np.abs(spiked - plain)) < 0.1
    assert np.isnan(cleaned(signal + 5 * (TIMES >= 160))).sum() <= 3


def test_a_signal_that_begins_within_a_block_waits_for_rest():
    cleaner, ready = Cleaner(), []
    for t, x in list(zip(TIMES, TASK, strict=True))[22:40]:
        cleaner.clean(t, x, np.zeros(6), {"task": x})
        ready.append(cleaner.ready)
    assert not any(ready[:6]) and ready[-1]


def test_the_scale_has_the_baseline_in_the_middle_and_ignores_outliers():
    scale = FeedbackScale(100, least=1.0)
    assert (scale(0), scale(0.5), scale(-3)) == (0.5, 0.75, 0)
    for signal in [4.0] * 50 + [0.0] * 48 + [90.0] * 2:
        scale.observe(signal)
    assert (scale(4), scale(2), scale(-2)) == (1, 0.75, 0.25)
    fixed = FeedbackScale(100, 1.0, fixed=2.0)
    fixed.observe(10.0)
    assert fixed(1) == 0.75


def test_summaries():
    pairs = list(zip(noise(), noise() + noise(seed=1), strict=True))
    assert np.tanh(correlation(pairs)) == pytest.approx(np.corrcoef(np.transpose(pairs))[0, 1])
    assert correlation(pairs[:3]) is correlation([(1.0, t) for t in TIMES]) is activity([]) is None
    assert activity([(3.0, 1.0), (5.0, 1.0)]) == 3


def test_blocks_leave_out_rest_and_join_what_overlaps():
    events = [Event(0, 10, "rest"), Event(10, 10, "a"), Event(15, 10, "b"), Event(25, 5, "a")]
    assert task_blocks([*events, Event(40, 5, "a", 0)], ["rest"]) == [(10, 25), (25, 30)]
    assert [condition_at(events, t) for t in (0, 10, 16, 30)] == ["rest", "a", "b", None]
    assert condition_at([Event(2.1, 1)], 3 * 0.7) == "task"


@st.composite
def designs(draw):
    steps = draw(st.lists(st.tuples(st.integers(0, 40), st.integers(1, 40)), min_size=1))
    return [tuple(pair) for pair in np.cumsum(steps).reshape(-1, 2).tolist()]


@settings(derandomize=True, max_examples=60, deadline=None)
@given(designs(), designs(), st.integers(0, 400))
def test_a_block_is_matched_with_a_block_and_rest_with_rest(ours, theirs, seconds):
    def within(blocks, time):
        return any(start <= time < end for start, end in blocks)

    assert matching_time(seconds, ours, ours) == pytest.approx(seconds)
    matched = matching_time(seconds, ours, theirs)
    assert within(ours, seconds) <= within(theirs, matched)
    # Their rest may have no length, and ours may outlast theirs, so its ends count as rest.
    assert within(ours, seconds) or not any(a + 1e-6 < matched < b for a, b in theirs)
