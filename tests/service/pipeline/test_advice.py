import numpy as np
import pytest
from msgspec import convert

from boldstream.algorithms.simulation import Jerk, Sphere
from boldstream.service.pipeline.run import Run
from boldstream.service.protocols.schema import Protocol
from boldstream.service.protocols.setup import Setup
from boldstream.streaming import Alert, Event
from tests import scans


@pytest.fixture
def alerts(tmp_path):
    def alerts(volumes, events=scans.EVENTS, /, **settings):
        setup = Setup(protocol=convert(settings, Protocol), events=list(events))
        run = Run("r", volumes[0], setup, tmp_path)
        results = [result for volume in volumes for result in run.process(volume)]
        run.close()
        return scans.only(results, Alert)

    return alerts


def test_each_1_mm_jerk_warns_on_its_very_volume_and_a_quiet_run_does_not(alerts):
    jerks = (Jerk(9, (1.0, 0.0, 0.0)), Jerk(12, (0.0, 0.0, -1.0)))
    found = alerts(scans.volumes(jerks=jerks), ())
    assert [(a.index, a.rule, a.action) for a in found] == [(n, "motion", "warn") for n in (9, 12)]


def test_stop_waits_for_the_last_planned_condition(alerts):
    volumes = scans.volumes()
    [early] = alerts(volumes)
    assert (early.action, early.rule) == ("stop", "evidence") and early.index < 70
    eager = {"eager": {"when": "minutes > 0", "action": "Stop"}, "evidence": {"enabled": False}}
    [late] = alerts(volumes, [*scans.EVENTS, Event(140, 6, "late")], triggers=eager)
    assert (late.action, late.index) == ("stop", (140 + 6 + 6) / 2 - 1)


def test_a_condition_that_fell_into_a_gap_was_not_seen(alerts):
    volumes = [volume for volume in scans.volumes() if not 20 <= volume.index < 40]
    found = alerts(volumes, triggers={"eager": {"when": "minutes > 0", "action": "stop"}})
    assert next(a.index for a in found if a.action == "stop") == 63


def test_with_no_effect_the_advice_is_to_extend_and_never_to_stop(alerts):
    [alert] = alerts(scans.volumes(spheres=()), volumes=80)
    assert alert.action == "extend" and 60 < alert.index < 70
    assert 16 <= alert.details["extend_volumes"] <= 67
    assert f"{alert.details['extend_s']:.0f} s" in alert.message


def test_a_goal_of_usable_minutes_stops_or_extends(alerts):
    volumes = scans.volumes()
    [enough] = alerts(volumes, (), quality={"goal_minutes": 1})
    assert (enough.action, enough.index) == ("stop", 29)
    [short] = alerts(volumes, (), volumes=80, quality={"goal_minutes": 3})
    assert (short.action, short.details["extend_volumes"]) == ("extend", 10)


def test_reposition_gives_the_way_back(alerts):
    jerk = Jerk(10, (4.0, 0.0, 0.0), (np.radians(2), 0.0, 0.0))
    alert = alerts(scans.volumes(jerks=(jerk,), slow_motion=0.0)[:20], ())[-1]
    assert (alert.action, alert.index) == ("reposition", 12)
    np.testing.assert_allclose(alert.details["translation_mm"], [-4, 0, 0], atol=0.1)
    np.testing.assert_allclose(alert.details["rotation_deg"], [-2, 0, 0], atol=0.1)
    assert "4.0 mm to the subject's left, 2.0° chin down" in alert.message


def test_a_restless_run_is_to_be_repeated_and_a_site_may_name_its_own_action(alerts):
    jerks = tuple(Jerk(n, (0.0, 0.7 * (-1) ** n, 0.0)) for n in range(20, 70))
    own = {"when": "index == 5", "action": "call_nurse", "message": "tSNR is {tsnr}."}
    found = {a.action: a for a in alerts(scans.volumes(jerks=jerks), (), triggers={"own": own})}
    assert "minutes are usable" in found["repeat"].details["reason"]
    assert found["call_nurse"].message.removeprefix("tSNR is ")[:-1].isdigit()


def test_motion_that_follows_the_task_is_reported(alerts):
    edges = [(e.onset, 0.4) for e in scans.EVENTS] + [(e.onset + 16, -0.4) for e in scans.EVENTS]
    jerks = tuple(Jerk(int(time / 2), (0.0, 0.0, step)) for time, step in edges)
    assert "task_motion" in [alert.rule for alert in alerts(scans.volumes(jerks=jerks))]


RIGHT = {"centre_mm": [30, 0, 0], "radius_mm": 12}
REGIONS = {"left": {"centre_mm": scans.LEFT, "radius_mm": 12}, "right": RIGHT}


def test_stop_waits_while_a_second_region_is_building(alerts):
    spheres = (Sphere(scans.LEFT, 13.0, 4.0), Sphere((30, 0, 0), 13.0, 0.7))
    seen = {"seen": {"when": "regions.right.confirmed > 0", "once": True}}
    found = alerts(scans.volumes(spheres=spheres), regions=REGIONS, triggers=seen)
    [alone] = alerts(scans.volumes())
    assert found[0].rule == "seen" and found[0].index > alone.index


def test_a_change_of_the_whole_brain_is_reported_and_holds_back_the_stop(alerts):
    breathing = scans.volumes(
        spheres=(Sphere(scans.LEFT, 13.0, 4.0), Sphere((0, 0, 0), 200.0, 1.0))
    )
    assert [alert.rule for alert in alerts(breathing)] == ["global_effect"]
    wanted = alerts(breathing, detection={"remove_global_effect": False})
    assert [alert.rule for alert in wanted] == ["evidence"]


def test_expected_regions_decide_the_advice(alerts):
    def said(expect, least):
        detection = {"expect": expect, "least_effect_percent": least}
        found = alerts(scans.volumes(), regions=REGIONS, detection=detection)
        return {alert.rule: alert for alert in found}

    assert list(said("left", 1)) == ["evidence"]
    [silent] = said(["left", "right"], 2).values()
    assert silent.rule == "region_ruled_out" and silent.details["regions"] == ["right"]
    assert "doing the task" in silent.message
    [more] = said(["left", "right"], 0.05).values()
    assert (more.rule, more.action) == ("region_undecided", "extend")
    assert "concerns right." in more.message and more.details["extend_s"] >= 30
