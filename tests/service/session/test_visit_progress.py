"""What counts as done, from a visit's record alone."""

from dataclasses import replace as copy_with

import numpy as np
import pytest
from msgspec.structs import replace

from boldstream.service.session.visit import findings, progress
from boldstream.service.storage.visit_record import Findings, RunRecord, StepRecord, VisitRecord
from boldstream.streaming import Alert
from tests import scans

BOTH, ONE = Findings(["left", "right"]), Findings(["left"])
TASK = {"expect": ["left", "right"], "minutes": 4.0}


def judged(goal, *runs, decision=None):
    step = StepRecord(name="s", protocol="p", decision=decision, **goal)
    visit = VisitRecord(id="v", started="", steps=[step])
    usual = {"state": "repeat", "has_reference": True, "minutes": 4.0, "usable_minutes": 3.0}
    usual["protocol"] = "p"
    for number, fields in enumerate(runs, 1):
        visit.runs.append(RunRecord(id=f"r{number}", started="", step="s", **usual | fields))
    progress.update_states(visit)
    return progress.as_message(visit)


POOLED = {"found": ONE, "pooled": BOTH, "after": ["r1"]}


@pytest.mark.parametrize(
    ("goal", "runs", "done"),
    [
        (TASK, [{"found": BOTH}], True),
        (TASK, [{"found": ONE}], False),
        (TASK, [{}], False),
        (TASK, [{"found": BOTH, "fault": "Spoiled."}], False),
        (TASK, [{"found": BOTH, "left_out": True}], False),
        (TASK, [{"found": ONE}, POOLED], True),
        (TASK, [{"found": ONE}, POOLED | {"found": BOTH, "pooled": ONE}], False),
        (TASK, [{"found": ONE, "left_out": True}, POOLED], False),
        (TASK, [{"found": ONE, "left_out": True}, POOLED | {"found": BOTH}], True),
        (TASK, [{"fault": "Spoiled."}, POOLED], True),
        (TASK, [{"fault": findings.GLOBAL_EFFECT}, POOLED], False),
        (TASK, [{"fault": "Spoiled."}, POOLED | {"cut_short": True}], False),
        ({"goal_minutes": 5}, [{}], False),
        ({"goal_minutes": 5}, [{}, {}], True),
        ({"goal_minutes": 5}, [{"left_out": True}, {}], False),
        ({"goal_minutes": 5}, [{}, {"fault": "Spoiled."}], False),
        ({}, [{"found": Findings()}], True),
        ({}, [{"found": Findings([], ["task"])}], False),
        ({}, [{"found": Findings(), "cut_short": True, "planned_minutes": 8}], False),
        ({"minutes": 8}, [{}], False),
        ({}, [{"has_reference": False}], False),
    ],
)
def test_what_counts_as_done(goal, runs, done):
    visit = judged(goal, *runs)
    assert (visit.steps[0].state == "done") == visit.can_come_out == done
    assert ("can come out" in visit.advice) == done


def test_the_forecast_uses_the_usable_share_so_far():
    visit = judged({"goal_minutes": 8}, {}, {"state": "running", "minutes": 2, "usable_minutes": 1})
    assert (visit.usable_minutes, visit.minutes_left) == (4, 6)  # 4 more, at 4 in every 6
    assert visit.advice == "Scanning s: 4 of 8 usable minutes, about 6.0 more to scan."
    assert judged(TASK, {"state": "running", "minutes": 1.5}).minutes_left == 2.5
    assert judged({}).minutes_left is None


def test_repeats_are_capped_and_the_operator_decides():
    twice = judged(TASK, *[{"found": ONE}] * 2)
    assert (twice.next_protocol, twice.advice) == ("p", "Repeat s. Not confirmed: right.")
    thrice = judged(TASK, *[{"found": ONE}] * 3)
    assert thrice.next_protocol is None and not thrice.can_come_out
    assert "accept it or skip it" in thrice.advice
    accepted = judged(TASK, {"found": ONE}, decision="accepted")
    assert accepted.can_come_out and "s was accepted" in accepted.advice
    assert not judged(TASK, {"left_out": True}, decision="accepted").can_come_out
    assert not judged(TASK, {"state": "running"}, decision="skipped").can_come_out


def test_the_pooled_map_and_the_alerts_are_noted(desk):
    desk.send(*scans.volumes()[:12])
    run = desk.session.runs.newest.run.snapshot()
    own = run.maps["task"]
    tiers = np.zeros_like(own.brain_tiers)
    tiers[:20] = 2
    run = copy_with(
        run,
        regions={"hit": np.arange(10, 40), "rim": np.arange(17, 40)},
        pooled={"task": replace(own, brain_tiers=tiers)},
        after=["first"],
    )
    record = RunRecord(id="r", started="")
    findings.note_end(record, run)
    assert (record.found, record.pooled) == (Findings([], ["task"]), Findings(["hit"]))
    assert record.cut_short and record.after == ["first"] and not record.fault
    for rule, action in (("global_effect", "warn"), ("spoiled", "repeat")):
        findings.note_end(record, copy_with(run, alerts=[Alert("r", 1, "r:1", rule, action, "No")]))
        assert record.fault
    desk.finish()
