import numpy as np
from scipy import stats

from boldstream.service.results.secondary.trial_averages import trial_averages
from boldstream.streaming import Event


def test_the_mean_and_its_error_are_those_of_the_epochs():
    signal = np.random.default_rng(0).normal(size=120)
    starts = {"a": [5, 45, 85], "b": [25, 65]}
    events = [Event(2.0 * i + 1, 6, name) for name, own in starts.items() for i in own]
    unseen = [Event(500, 6, "a"), Event(500, 6, "later"), Event(21, 6, "a", amplitude=0)]
    found = trial_averages(events + unseen, np.arange(120), signal, tr=2.0, offset=1.0)
    assert [(each.condition, each.trials) for each in found] == [("a", 3), ("b", 2)]
    for each in found:
        epochs = np.array([signal[i - 2 : i + 12] for i in starts[each.condition]])
        np.testing.assert_array_equal(each.times, np.arange(-4, 23, 2))
        np.testing.assert_allclose(each.mean, epochs.mean(axis=0), atol=1e-3)
        np.testing.assert_allclose(each.error, stats.sem(epochs), atol=1e-3)


def test_onsets_between_volumes_are_timed_and_gaps_are_not_filled():
    indices = np.delete(np.arange(30), 10)
    clock = indices * 2.0 + 0.5
    (found,) = trial_averages([Event(11.3, 0, "a")], indices, clock, tr=2.0, offset=0.5)
    expected = 11.3 + found.times
    expected[np.abs(expected - 20.5) < 2] = np.nan
    np.testing.assert_allclose(found.mean, expected, atol=1e-3)
    assert np.isnan(found.error).all()
