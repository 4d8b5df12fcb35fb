"""What a run concludes when the subject or the design is not as it was told."""

from dataclasses import astuple

import numpy as np
import pytest
from msgspec.structs import replace

from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.design import shifted
from boldstream.service.inputs.events import read_events
from boldstream.service.pipeline.plan import Plan
from boldstream.service.pipeline.remedies import remedies
from boldstream.service.pipeline.response_words import on_ruling_out
from boldstream.service.pipeline.verdict import judge
from boldstream.service.protocols.correction import Correction, joined, parse_span
from boldstream.service.protocols.load import load_setup
from boldstream.service.protocols.setup import Setup
from boldstream.service.validation.runs import Stretch
from boldstream.service.validation.unplanned import stopped, watch
from boldstream.streaming import Event
from tests import scans
from tests.mishaps import COUNT, DESIGN, late, scanned, stopping

SETUP = Setup(events=DESIGN)


@pytest.fixture(scope="module")
def sound():
    return watch(scanned(DESIGN), SETUP)


@pytest.fixture(scope="module")
def truth(sound):
    return sound.run.maps["task"].confirmed_mask & (sound.percent["task"] > 1.2)


def with_protocol(tmp_path, text):
    (tmp_path / "p.toml").write_text(text)
    return load_setup(tmp_path / "p.toml").overridden(DESIGN)


def test_a_sound_run_is_good_and_rules_out_the_rest(sound, truth):
    found = sound.run.maps["task"]
    assert (judge(sound.run).level, judge(sound.run).reasons) == ("good", [])
    assert found.ruled_out > 0.3 * len(found.brain_z) and truth.sum() > 20
    assert on_ruling_out(sound.run, found) is None and not remedies(sound.run)
    assert np.array_equal(found.core_mask, found.confirmed_mask & found.provisional_mask)
    assert found.typical_percent == pytest.approx(
        np.median(sound.percent["task"][found.confirmed_mask]), abs=0.01
    )


@pytest.mark.parametrize("seconds", [-8, 8])
def test_a_late_subject_is_noticed_and_the_remedy_gives_the_map(truth, seconds):
    found = watch(late(seconds), SETUP)
    alert = found.alerts["timing"]
    assert alert.details["shift_s"] == pytest.approx(seconds, abs=1)
    assert f"about 8 s {'later' if seconds > 0 else 'earlier'} than the design." in alert.message
    assert not found.history.ever_ruled_out["task"][truth].any()
    assert not found.run.maps["task"].ruled_out and judge(found.run).level == "doubtful"
    assert not [each for each in found.alerts.values() if each.action in ("stop", "extend")]

    (remedy,) = remedies(found.run)
    mended = watch(late(seconds), replace(SETUP, correction=remedy.correction)).run
    assert judge(mended).level == "good" and mended.maps["task"].confirmed_mask[truth].mean() > 0.9
    assert mended.cued_events == DESIGN and mended.events[0].onset != DESIGN[0].onset


def test_what_is_ruled_out_holds_for_a_response_that_is_four_seconds_off():
    brief = [Event(onset, 1.0, "tap") for onset in np.arange(8.0, 230, 16).tolist()]
    found = watch(scanned(shifted(brief, 4)), Setup(events=brief))
    on_time = watch(scanned(shifted(brief, 4)), Setup(events=shifted(brief, 4)))
    responding = on_time.run.maps["task"].confirmed_mask & (on_time.percent["task"] > 0.5)
    least = float(np.median(on_time.percent["task"][responding]))
    assert np.median(found.percent["task"][responding]) < 0.6 * least
    detection = replace(SETUP.protocol.detection, least_effect_percent=least)
    setup = Setup(protocol=replace(SETUP.protocol, detection=detection), events=brief)
    strong = responding & (on_time.percent["task"] >= least)
    pipeline = scans.results(scanned(shifted(brief, 4)), setup)[0]
    last, image = pipeline.analysis.mapper.maps(COUNT)["task"], pipeline.analysis.image
    assert last.ruled_out.mean() > 0.1 and not image(last.ruled_out)[strong].any()


def test_a_subject_who_stops_is_noticed_and_those_blocks_can_be_left_out(sound, truth):
    found = watch(stopping(), SETUP)
    assert found.alerts["lapse"].details["from_s"] == 152 and "timing" not in found.alerts
    assert not found.run.maps["task"].ruled_out and judge(found.run).level == "doubtful"
    (remedy,) = remedies(found.run)
    assert remedy.correction == Correction(0, ((152, 230),))

    mended = watch(stopping(), replace(SETUP, correction=remedy.correction))
    ratio = np.median(mended.percent["task"][truth] / sound.percent["task"][truth])
    assert ratio == pytest.approx(1, abs=0.1) and judge(mended.run).level == "good"
    left_out = [row.quality.index for row in mended.run.rows if row.quality.excluded == "ignored"]
    assert left_out == list(range(76, 115)) and mended.run.rows[-1].quality.usable_share > 0.95


def test_a_run_that_confirms_nothing_rules_out_nothing_but_still_warns(tmp_path):
    text = 'regions.hand = { centre_mm = [-30, 0, 0], radius_mm = 12 }\ndetection.expect = "hand"'
    found = watch(
        scanned([]), with_protocol(tmp_path, f"{text}\ndetection.least_effect_percent = 2")
    )
    assert not found.history.ever_ruled_out["task"].any() and "region_ruled_out" in found.alerts
    assert judge(found.run).reasons[0] == "Not confirmed: hand."


def test_a_region_that_was_never_placed_is_called_that(tmp_path):
    text = 'regions.hand = { atlas = "left precentral gyrus" }\ndetection.expect = "hand"'
    found = watch(scanned(DESIGN), with_protocol(tmp_path, text))
    assert judge(found.run).reasons == ["Never placed, so not tested: hand."]


def test_a_response_under_the_least_effect_comes_with_a_warning(tmp_path):
    run = watch(scanned(DESIGN), with_protocol(tmp_path, "detection.least_effect_percent = 5")).run
    assert "under the 5% that is ruled out" in on_ruling_out(run, run.maps["task"])


@pytest.mark.parametrize(
    ("events", "words"),
    [
        ([Event(2 * e.onset, 2 * e.duration, "tap") for e in DESIGN], "check that the TR is 2 s"),
        ([*DESIGN, *(Event(28.0 * n - 2, 14.0, "rest") for n in range(9))], "fill the whole run"),
    ],
    ids=["past the end", "rest fills the run"],
)
def test_a_faulty_design_is_warned_of_in_the_results(events, words):
    found = watch(scanned(DESIGN), Setup(events=events).overridden(volumes=COUNT))
    assert words in found.alerts["design"].message and words in judge(found.run).reasons[0]
    assert not found.history.ever_ruled_out["task"].any()


def test_durations_in_milliseconds_are_refused():
    with pytest.raises(InputError, match="durations look like milliseconds"):
        watch(scanned(DESIGN), Setup(events=[Event(e.onset, 14000.0) for e in DESIGN]))


def test_an_extended_design_goes_on_repeating():
    found = watch(scanned(DESIGN), SETUP.overridden(DESIGN[:4], volumes=60), COUNT).run
    whole = Setup(events=[*DESIGN, Event(236.0, 14.0, "tap")])
    assert [astuple(event) for event in found.cued_events] == [astuple(e) for e in whole.events]
    assert (found.design.first_planned, found.planned) == (60, COUNT)
    np.testing.assert_array_equal(
        found.maps["task"].z, scans.results(scanned(DESIGN), whole)[1][-1].z
    )


def test_an_extension_can_be_taken_back():
    plan = Plan(DESIGN[:4], 60, 2.0)
    plan.update([], 1200)
    plan.update([], 118)
    assert list(map(astuple, plan.events)) == list(map(astuple, DESIGN))


def test_a_timing_that_covers_half_of_the_scan_is_doubtful():
    verdict = judge(watch(scanned(DESIGN), Setup(events=DESIGN[:4])).run)
    assert verdict.level == "doubtful" and "the rest is not fitted" in verdict.reasons[-1]


def test_what_follows_any_other_design_is_not_fitted():
    uneven = [*DESIGN[:2], DESIGN[3]]
    found = watch(scanned([*uneven, *DESIGN[4:]]), SETUP.overridden(uneven, volumes=60), COUNT)
    assert "runs out at 120 s" in found.alerts["design_ended"].message
    assert [row.quality.excluded for row in found.run.rows[60:]] == ["unplanned"] * 60
    assert found.run.design.ran_out_s == 120 and found.run.maps["task"].confirmed > 20


def test_a_program_that_reports_its_own_events_overrules_the_repeats():
    plan = Plan(DESIGN[:4], 60, 2.0)
    assert len(plan.update([], 120, now=100)) == 5
    plan.update([own := Event(130.0, 10.0, "tap")], None, now=110)
    assert plan.events == [*DESIGN[:4], own] and plan.leaves_out(119) is None


def test_a_length_that_is_only_learnt_late_is_no_extension():
    plan = Plan(DESIGN, None, 2.0)
    assert plan.update([], 125) == [] and (plan.first_planned, plan.runs_out) == (125, 250)


@pytest.mark.parametrize("text", ["120-180", " 120 - 180 s", "120,0\u2013180.0"])
def test_spans_are_read_as_people_write_them(text):
    assert parse_span(text) == (120, 180)


@pytest.mark.parametrize(
    ("spans", "words"),
    [
        ([(9, 3)], "the earlier first"),
        ([(300, 400)], "ends at 240"),
        ([(0, 99), (50, 240)], "nothing"),
    ],
)
def test_a_span_that_makes_no_sense_is_refused(spans, words):
    with pytest.raises(InputError, match=words):
        Correction(0, joined(spans)).check(240)


@pytest.fixture(scope="module")
def motor(data):
    part = Stretch(data / "task-motor" / "bold.nii.gz", 2.0, 0, 139)
    events = list(read_events(data / "task-motor" / "events.tsv"))
    return part, events, watch(part.volumes(), Setup(events=events))


def hands(found):
    """The sides that have a confirmed region high up and far from the midline."""
    places = [r.centroid_mm for r in found.run.maps["task"].regions if r.tier == "confirmed"]
    return sorted("left" if x < 0 else "right" for x, _, z in places if abs(x) > 25 and z > 0)


@pytest.mark.long
def test_real_hands_survive_a_shift_a_lapse_and_an_extension(motor):
    part, events, sound = motor
    assert hands(sound) == ["left", "right"]
    moved = Setup(events=shifted(events, -8))
    found = watch(part.volumes(), moved)
    assert found.when("timing") <= 180 and not found.run.maps["task"].ruled_out
    mended = watch(part.volumes(), replace(moved, correction=remedies(found.run)[0].correction))
    assert hands(mended) == ["left", "right"]
    assert hands(watch(part.volumes(), Setup(events=events[:4]).overridden(volumes=60), 139)) == [
        "left",
        "right",
    ]
    asleep = watch(stopped(part, events, 120), Setup(events=events))
    assert asleep.alerts["lapse"].details["from_s"] == 126 and asleep.when("lapse") < 216


@pytest.mark.long
def test_real_hands_that_are_lost_behind_a_quicker_area_are_not_ruled_out(motor):
    part, events, sound = motor
    found = watch(part.volumes(), Setup(events=shifted(events, -6))).run
    assert (judge(sound.run).level, judge(found).level) == ("good", "doubtful")
    assert not found.maps["task"].ruled_out
    assert remedies(found)[0].correction.shift_s == pytest.approx(6, abs=1)


@pytest.mark.long
@pytest.mark.parametrize("file", ["first-event-scale/events.tsv", "weights-rule-out/motor.txt"])
def test_real_verdicts_do_not_depend_on_how_the_blocks_are_written(data, motor, file):
    part, _, sound = motor
    found = watch(part.volumes(), Setup(events=list(read_events(data / "design-faults" / file))))
    ours, theirs = found.run.maps["task"], sound.run.maps["task"]
    assert ours.ruled_out == pytest.approx(theirs.ruled_out, rel=0.05)
    assert ours.typical_percent == pytest.approx(theirs.typical_percent, rel=0.2)
    assert not ours.ruled_out_mask[sound.percent["task"] >= 1].any()
