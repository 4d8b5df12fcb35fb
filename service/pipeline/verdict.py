"""The one judgement of a run, which the console, the reports, the plan and the exports all show.

A run has failed if little of it can be used. It is doubtful for any of three kinds of reason:

- A doubt says that its map may be wrong. Such a run is not pooled unless the operator says so, and
  the plan asks for it again.
- A shortfall says that it gave less than was wanted. A repeat builds on such a run.
- A reservation is something that the reader should know, and that a repeat would hardly mend.
"""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from boldstream.algorithms.core.arrays import Bools, Ints
from boldstream.service.inputs.settings import listed
from boldstream.service.pipeline.response_words import lapse_in_words, shift_in_words
from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.service.storage.summary import RunVerdict
from boldstream.streaming import Map
from boldstream.streaming.messages.series_kinds import BOLD
from boldstream.streaming.messages.sides import caveat

MOSTLY = 0.9  # of its planned length makes a run complete
RESTLESS = "Much of the run was spoiled."
POOLED_DOUBT = "pooled_doubt"

_FEWEST_CONFIRMED = 5  # voxels; fewer may be the rim of a neighbouring region
_SHORTEST = 60.0  # seconds, where no length is planned
_LEAST_USABLE = 0.6
_LEAST_FITTED = 0.8  # of the scan, which its design must cover
_RESTLESS_BELOW = 0.8
# By the rule of the alert that tells of each.
_DOUBTS = {
    "global_effect": "The whole brain changed with the task, as it does with breathing.",
    "task_motion": "The head moved with the task, which can mimic or hide activation.",
    "tr_mismatch": "The volumes did not arrive at the pace of the TR.",
    "continued": "The sender broke off, and the parts may not be of one scan.",
    POOLED_DOUBT: "The maps are pooled with a doubtful run.",
}
_RESERVATIONS = {
    "setup": "There was a fault in the set-up; see the alerts.",
    "ghost": "The images have strong ghosts.",
    "noisy": "The images are very noisy.",
    "geometry": "The slices changed during the scan, and this is the part after that.",
    "anatomy": "Some of the anatomy could not be used; see the alerts.",
}


def judge(run: Snapshot) -> RunVerdict:
    """Judge a run as it stands. Its pooled maps count for what it has confirmed."""
    if run.brain is None or not run.rows:
        return RunVerdict("failed", ["The run is too short, or too blank, to analyse."])
    reasons = [*doubts(run), *_shortfalls(run), *reservations(run)]
    if failure := _failure(run):
        return RunVerdict("failed", [failure, *reasons])
    reasons += [RESTLESS] * is_restless(run)
    return RunVerdict("doubtful" if reasons else "good", reasons)


def doubts(run: Snapshot) -> list[str]:
    """Why the run's maps may be wrong."""
    shift = run.response.shift
    reasons = list(run.design.doubts)
    if shift and shift.is_in_doubt:
        reasons.append(shift_in_words(shift))
    reasons += map(lapse_in_words, run.response.lapses)
    return reasons + (_told(run, _DOUBTS) if run.maps else [])


def reservations(run: Snapshot) -> list[str]:
    reasons = [] if run.sides_known else [caveat(run.sides)]
    reasons += _told(run, _RESERVATIONS)
    if not run.maps:
        reasons += _told(run, _DOUBTS)
    if missing := run.index + 1 - len(run.rows):
        reasons.append(f"{missing} volume(s) never arrived.")
    seconds = (run.index + 1) * run.tr
    if (end := run.design.ran_out_s) and end < _LEAST_FITTED * seconds:
        reasons.append(
            f"The design ends at {end:.0f} s and the scan at {seconds:.0f} s, so the rest is not "
            "fitted. Check that the timing is whole."
        )
    return reasons


def is_restless(run: Snapshot) -> bool:
    return run.kind == BOLD and _usable_share(run) < _RESTLESS_BELOW


def is_cut_short(run: Snapshot) -> bool:
    """Whether it ended well before its plan, and without the advice to stop."""
    planned = run.design.first_planned or run.planned
    enough = MOSTLY * min(planned, run.planned or planned) * run.tr if planned else _SHORTEST
    advised = any(alert.action == "stop" for alert in run.alerts)
    return (run.index + 1) * run.tr < enough and not advised


def short_of_goal(run: Snapshot) -> str | None:
    if not run.rows[-1].quality.minutes_to_goal:
        return None
    return f"The goal of {run.protocol.quality.goal_minutes:g} minutes was not reached."


def holds_a_response(confirmed: Bools) -> bool:
    """Whether a region counts as confirmed, given which of its voxels are."""
    count = int(np.count_nonzero(confirmed))
    return count > 0 and count >= min(_FEWEST_CONFIRMED, len(confirmed) / 2)


def confirms(maps: Iterable[Map], region: Ints) -> bool:
    """Whether any of these maps confirms the region that has these voxels."""
    tiers = (found.brain_tiers for found in maps if len(found.brain_tiers))
    return any(holds_a_response(each[region] & 2 > 0) for each in tiers)


def unplaced_regions(run: Snapshot) -> list[str]:
    return [name for name in run.protocol.regions if not len(run.regions.get(name, ()))]


def _failure(run: Snapshot) -> str | None:
    if run.kind == BOLD and _usable_share(run) < _LEAST_USABLE:
        return "Too much of this run is spoiled. Consider repeating it."
    return next((alert.message for alert in run.alerts if alert.action == "repeat"), None)


def _shortfalls(run: Snapshot) -> Iterator[str]:
    maps = run.maps | run.pooled
    expected = listed(run.protocol.detection.expect)
    unplaced = unplaced_regions(run)
    if unplaced:
        yield f"Never placed, so not tested: {', '.join(unplaced)}."
    all_maps = [*run.maps.values(), *run.pooled.values()]
    placed = [name for name in expected if name not in unplaced]
    if missing := [name for name in placed if not confirms(all_maps, run.regions[name])]:
        yield f"Not confirmed: {', '.join(missing)}."
    if not maps and run.protocol.contrasts:
        yield "The run has no events, and so no map."
    empty = [n for n, found in run.maps.items() if not (found.confirmed or maps[n].confirmed)]
    if empty:
        yield f"Nothing is confirmed for {', '.join(empty)}."
    if shortfall := short_of_goal(run):
        yield shortfall
    goal = run.protocol.quality.goal_minutes
    if run.kind == BOLD and is_cut_short(run) and not (expected or goal or run.after):
        yield "It ended early."


def _told(run: Snapshot, sentences: Mapping[str, str]) -> list[str]:
    rules = {alert.rule for alert in run.alerts}
    return [sentence for rule, sentence in sentences.items() if rule in rules]


def _usable_share(run: Snapshot) -> float:
    return run.rows[-1].quality.usable_share or 0.0
