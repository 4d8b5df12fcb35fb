"""The pace of arrivals against the TR, on a made-up clock."""

import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from boldstream.service.session.arrivals import ArrivalClock
from tests import scans


def verdicts(times, tr=1.0, busy=0.03, **fields):
    clock, idle_since, found = ArrivalClock(tr), 0.0, []
    for index, arrived in enumerate(times):
        arrived = max(arrived, idle_since)
        clock.add(replace(scans.volumes()[0], index=index, **fields), arrived, idle_since)
        idle_since = arrived + busy
        found.append(clock.contradicting_interval())
    return [interval for interval in found if interval]


def jittered(times, seed):
    return times + np.random.default_rng(seed).uniform(0, 0.08, len(times))


@given(st.sampled_from([0.5, 0.9, 1.1, 1.35, 27.0]), st.integers(0, 999))
def test_a_steady_pace_that_is_not_the_tr_is_found(interval, seed):
    found = verdicts(jittered(interval * np.arange(20), seed))
    assert found and found[0] == pytest.approx(interval, rel=0.03)


@given(st.integers(0, 999))
def test_bursts_stalls_backlogs_and_replays_are_not(seed):
    due = np.arange(80.0)
    assert not verdicts(jittered(due, seed))
    assert not verdicts(jittered(5 * (due // 5), seed))
    assert not verdicts(np.where(due < 10, due, np.maximum(due, 35 + due / 2)))  # catching up
    assert not verdicts(due / 20)
    assert not verdicts(due, busy=1.4)  # it is the service that is slow
    assert not verdicts(due / 2, replayed=True) and not verdicts(due * 2, replayed=True)


def test_the_session_alerts_once_on_such_a_pace(desk):
    now = time.perf_counter()
    for volume in scans.volumes()[:30]:
        desk.session.handle(volume, now + 100 + 2.7 * volume.index)
    desk.finish()
    [alert] = desk.alerts("tr_mismatch")
    assert "2.7 s apart" in alert.message and "TR in use is 2 s" in alert.message


def test_only_a_delay_that_is_not_our_own_counts_as_late():
    clock, volume = ArrivalClock(1.0), scans.volumes()[0]
    arrivals = [(0, False), (6, False), (12, True), (18, False), (24, False)]
    late = [
        clock.add(replace(volume, index=index), at, 0.0, held_back)
        for index, (at, held_back) in enumerate(arrivals)
    ]
    assert late == [None, 5, None, None, 5]
