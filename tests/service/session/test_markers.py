"""Events that are reported as they happen, against the same events known beforehand."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.design import OpenBlock, TaskDesign, merged
from boldstream.algorithms.glm.hrf import regressor
from boldstream.service import runtime
from boldstream.service.pipeline.plan import Plan
from boldstream.service.protocols.setup import Setup
from boldstream.service.session import runs, session
from boldstream.service.session.catch_up import CatchUp
from boldstream.service.session.markers import Marker, NoScan, Pulse
from boldstream.streaming import Event, Map, RunEnd, RunUpdate
from tests import scans
from tests.end_to_end.harness import wait_for
from tests.service.session.desk import EVENTS, Desk, last_z, saved_z

ZERO = 1.7e9  # when volume 0 begins, by the wall clock
TR, LAG = 2.0, 0.5


class Scan:
    """Plays a scan by a wall clock of its own. Times are seconds from the start of volume 0."""

    def __init__(self, folder, setup=None, run="run"):
        self.folder, self.setup = folder, setup or Setup()
        self.desk, self.volumes, self.zero = (
            Desk(folder, default=self.setup),
            scans.volumes(run),
            ZERO,
        )

    def pulse(self, at, **fields):
        self.desk.session.markers.pulse(Pulse(**fields), self.zero + at)

    def mark(self, at, name="tap", **fields):
        return self.desk.session.markers.marker(Marker(name, **fields), self.zero + at)

    def send(self, *indices):
        for index in indices:
            with mock.patch.object(
                session, "steady_time", lambda n=index: self.zero + (n + 1) * TR + LAG
            ):
                self.desk.send(self.volumes[index])

    def play(self, indices, reports):
        """Each of ``reports`` is a time and a marker's fields, and is made in its turn."""
        for index in indices:
            while reports and reports[0][0] < (index + 1) * TR + LAG:
                at, fields = reports.pop(0)
                self.mark(at, **fields)
            self.send(index)

    def restart(self):
        """As after a crash: nothing is ended or saved."""
        self.live.journal.flush(timeout=5.0)
        self.desk.session.wait_for_disk()
        self.live.close()
        self.desk.data.close()
        self.desk = Desk(self.folder, default=self.setup)

    @property
    def live(self):
        return self.desk.session.runs.newest

    @property
    def z(self):
        return scans.only(self.desk.out, Map)[-1].z

    @property
    def problems(self):
        return " ".join(alert.message for alert in self.desk.alerts("markers"))


def blocks(events):
    ends = [(e.onset + e.duration, {"name": e.trial_type, "block": "end"}) for e in events]
    begins = [(e.onset, {"name": e.trial_type, "block": "begin"}) for e in events]
    return sorted(ends + begins, key=lambda report: report[0])


@pytest.fixture
def scan(tmp_path):
    return Scan(tmp_path)


def test_blocks_of_unknown_length_give_the_same_map_across_a_restart(scan):
    reports = blocks(EVENTS)
    scan.pulse(0.0)
    scan.play(range(25), reports)
    assert isinstance(scan.live.events[-1], OpenBlock)
    scan.restart()
    scan.play(range(25, 80), reports)
    assert scan.live.events == EVENTS
    np.testing.assert_allclose(scan.z, last_z(scan.volumes), atol=1e-4)
    assert scans.only(scan.desk.out, Map)[-1].confirmed > 40
    assert not scan.problems
    assert "evidence" not in scan.desk.rules()


def test_an_event_in_the_first_volume_needs_no_refit(scan):
    scan.pulse(0.0)
    scan.play(range(8), [(0.0, {}), (9.0, {})])
    scan.desk.session.publish_background()
    assert scan.live.catch_up is None


def test_a_pulse_that_comes_late_moves_no_marker(scan):
    scan.pulse(0.0, time=500.0)
    scan.send(*range(10))
    scan.pulse(22.0, time=520.0, volume=10)
    scan.mark(22.1, time=521.0)
    scan.send(10, 11)
    scan.mark(25.0, time=525.0)
    assert [event.onset for event in scan.live.events] == [21.0, 25.0]


def test_a_step_of_the_wall_clock_moves_no_marker_even_across_a_restart(scan, monkeypatch):
    before = runtime.steady_time()
    with mock.patch("time.time", return_value=before + 1000):
        assert runtime.steady_time() - before < 500
    scan.pulse(0.0)
    scan.send(*range(10))
    monkeypatch.setattr(runtime, "ORIGIN", runtime.ORIGIN + 8)
    scan.restart()
    assert scan.mark(21.0 + 8) == 21.0


def test_a_block_lasts_until_its_end_however_long(scan):
    scan.pulse(0.0)
    scan.play(range(50), blocks([Event(10, 80, "tap")]))
    known = Setup(events=[Event(10, 80, "tap")])
    np.testing.assert_allclose(scan.z, last_z(scan.volumes[:50], known), atol=1e-4)


def test_late_events_end_in_the_exact_map_and_a_recovery_agrees(scan, monkeypatch):
    monkeypatch.setattr(runs, "_LAST_REFIT", 60.0)

    def play(indices):
        for index in indices:
            if late := [e for e in EVENTS if e.onset + 8 == index * TR]:
                scan.desk.send(RunUpdate("run", late))
            scan.send(index)

    play(range(27))
    exact = last_z(scan.volumes[:27])
    assert np.abs(scan.z - exact).max() > 0.5
    scan.desk.wait_for(lambda: scan.live.run.revision)
    assert scan.desk.session.status.run is scan.live.run  # the console and the subject follow it
    np.testing.assert_allclose(scan.live.run.snapshot().maps["task"].z, exact, atol=1e-4)
    play(range(27, 43))
    before = scan.z
    scan.restart()
    np.testing.assert_array_equal(scan.live.run.snapshot().maps["task"].z, before)
    assert scan.live.run.planned is None  # the events so far are not taken for the whole run
    scan.desk.send(RunUpdate("run", [Event(50, 1, "tap")]), RunEnd("run"))
    assert ["is past" in reason for reason in scan.desk.refused] == [True]
    (name,) = scan.desk.finish()
    saved = saved_z(scan.folder / name)
    np.testing.assert_allclose(saved, last_z(scan.volumes[:43]), atol=1e-4)


def test_a_shutdown_gives_up_a_slow_refit(scan, monkeypatch):
    def stuck(catch_up):
        wait_for(lambda: catch_up._abandoned)

    monkeypatch.setattr(CatchUp, "_work", stuck)
    monkeypatch.setattr(runs, "_LAST_REFIT", 0.1)
    scan.send(*range(10))
    scan.desk.send(RunUpdate("run", [Event(10, 4, "tap")]))
    scan.desk.session.publish_background()
    assert scan.live.catch_up
    assert scan.desk.finish() == {"run": 10}
    assert "no time to fit" in scan.desk.alerts("setup")[-1].message


def test_a_new_design_neither_loses_markers_nor_counts_one_twice(scan):
    scan.pulse(0.0)
    scan.play(range(7), blocks(EVENTS))
    with pytest.raises(InputError, match="would be lost"):
        scan.live.redesign(Setup("bare"))
    scan.live.redesign(Setup("whole", events=EVENTS))
    scan.play(range(7, 14), blocks(EVENTS)[1:])
    scan.desk.wait_for(lambda: scan.live.run.revision)
    assert scan.live.events == EVENTS


@pytest.mark.parametrize(
    ("pulses", "volume"),
    [
        ([0.0], 0),
        ([0.0, 2.0], 0),
        ([-6.0, -4.0, -2.0, 0.0, 2.0], -3),  # dummy scans
        ([-6.0, -2.0, 0.0, 2.0], -3),  # of which one was missed
        ([-300.0, -298.0, -7.0, 0.0, 2.0], 0),  # an earlier try, and a key press
    ],
)
def test_the_first_pulse_of_this_scan_fixes_the_clock(scan, pulses, volume):
    for at in pulses:
        scan.pulse(at, volume=volume)
        if at < -100:
            scan.mark(at + 1, "old", block="begin")
    assert scan.mark(2.25) is None
    scan.send(0)
    scan.pulse(4.0, volume=volume)
    assert scan.mark(4.5, duration=1.0) == 4.5
    assert scan.live.events == [Event(2.25, 0, "tap"), Event(4.5, 1, "tap")]
    assert not scan.problems


def test_the_reporters_clock_takes_out_the_delays_of_its_reports(scan):
    scan.pulse(0.3, time=500.0)
    scan.send(0)
    scan.pulse(3.9, time=502.0)
    assert scan.mark(5.0, time=503.25) == scan.mark(5.1, time=503.25) == 3.25
    assert scan.live.events == [Event(3.25, 0, "tap")]
    with pytest.raises(InputError, match="give seconds"):
        scan.mark(5.0, time=503_250.0)


def test_the_next_scans_pulse_waits_while_the_last_run_is_still_open(scan):
    scan.pulse(0.0, time=0.0)
    scan.send(0, 1)
    first, scan.zero = scan.live, ZERO + 9
    scan.pulse(0.0, time=0.0)
    scan.mark(1.0, time=1.0)
    scan.send(2)  # it was held up
    scan.volumes = scans.volumes("next")
    scan.send(0)
    assert (first.events, scan.live.events) == ([], [Event(1, 0, "tap")])


def test_a_stray_pulse_in_a_run_moves_nothing(scan):
    scan.pulse(0.0)
    scan.send(0, 1, 2)
    scan.pulse(7.3)
    scan.play(range(3, 6), [(7.5, {})])
    assert scan.live.events == [Event(7.5, 0, "tap")]


def test_a_pulse_outlives_a_restart(scan):
    scan.pulse(0.0)
    scan.mark(1.0)
    scan.desk.finish()
    scan.desk = Desk(scan.folder, default=Setup())
    scan.send(0)
    assert scan.live.events == [Event(1, 0, "tap")]


@pytest.mark.parametrize(
    ("at", "problem", "is_used"),
    [(-100.0, "left over", False), (-12.0, "dummy scans", True), (2.0, "was missed", True)],
)
def test_a_pulse_that_does_not_fit_the_first_volume_is_reported(scan, at, problem, is_used):
    scan.pulse(at)
    scan.mark(2.2)
    scan.send(0)
    assert problem in scan.problems
    assert bool(scan.live.events) == is_used


def test_a_later_pulse_serves_only_with_its_volumes_number(scan):
    scan.send(0, 1)
    scan.pulse(6.0)
    scan.play([2, 3], [(6.2, {})])
    assert "first pulse was missed" in scan.problems
    with pytest.raises(NoScan):
        scan.mark(9.0)
    scan.pulse(16.0, volume=8)
    scan.play(range(4, 9), [(16.5, {})])
    assert scan.live.events == [Event(16.5, 0, "tap")]


def test_markers_of_announced_events_are_not_counted_twice(tmp_path):
    scan = Scan(tmp_path, Setup(events=EVENTS))
    scan.pulse(0.03)
    scan.play(range(15), blocks(EVENTS))
    assert scan.live.events == EVENTS


def test_markers_that_make_no_sense_are_refused(scan):
    with pytest.raises(NoScan):
        scan.mark(0.0)
    scan.pulse(0.0)
    scan.send(0)
    scan.mark(3.0, block="begin")
    for fields, cause in [
        ({"name": "tpa", "block": "end"}, "none had begun"),
        ({"block": "begin"}, "has not ended"),
        ({"time": 4.0}, "the pulse had none"),
        ({"duration": -1.0}, "negative"),
        ({"duration": 1.0, "block": "end"}, "not both"),
    ]:
        with pytest.raises(InputError, match=cause):
            scan.mark(4.0, **fields)
    scan.desk.send(RunEnd("run"))
    with pytest.raises(NoScan):
        scan.mark(5.0)


def test_no_stop_while_conditions_may_still_turn_up():
    plan, may_stop = Plan([], None, TR), []
    for index in range(150):
        plan.update([e for e in EVENTS if e.onset == index * TR], None)
        plan.fitted(index)
        may_stop.append(plan.all_seen)
    # The second condition first came at 42 s.
    assert may_stop[5:].index(True) + 5 + 1 == (42 + 120) / TR


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(0, 20), st.floats(0.1, 25), st.sampled_from([0.5, 2.0]))
def test_a_block_that_is_closed_in_time_has_the_rows_of_a_known_one(onset, duration, tr):
    block, whole = OpenBlock(onset, 30.0), Event(onset, duration)
    design, known = (TaskDesign(tr, np.array([tr / 2]), "spm", ("canonical",)) for _ in "ab")
    design.add([block])
    known.add([whole])
    for index in range(int(70 / tr)):
        if index == int((onset + duration) / tr):
            design.add([whole])
        expected = regressor([whole], np.array((index + 0.5) * tr))
        assert design.rows(index).sum() == pytest.approx(expected, abs=1e-9)
        known.rows(index)
    assert design.conditions == known.conditions
    assert merged([block], [whole, whole]) == [whole, whole]
