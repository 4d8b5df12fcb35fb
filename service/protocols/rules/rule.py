"""A trigger's settings, and those that apply when a protocol says nothing."""

import re
from collections.abc import Callable, Collection, Mapping
from typing import Annotated

from msgspec import Meta
from msgspec.structs import asdict, replace

from boldstream.algorithms.clustering.global_effect import CERTAIN, SUSPECTED
from boldstream.algorithms.errors import InputError
from boldstream.service.inputs.settings import Section, at, require
from boldstream.service.protocols.rules import variables
from boldstream.service.protocols.rules.conditions import Condition
from boldstream.streaming.messages import checks

ACTIONS = ("warn", "stop", "extend", "repeat", "reposition")
JERK_MM = 0.8

_LIMIT_IN_MM = re.compile(r"(?P<comparison>_(?P<unit>mm3?|displacement) [<>]=? )(?P<number>[\d.]+)")


class Rule(Section, frozen=True):
    """What is None keeps the value of the default rule of the same name."""

    when: str | None = None
    action: str | None = None
    message: Annotated[str, Meta(max_length=1000)] | None = None
    for_volumes: Annotated[int, Meta(ge=1, le=10_000)] | None = None
    clear: str | None = None
    cooldown_s: Annotated[float, Meta(ge=0, le=1e6)] | None = None
    once: bool | None = None
    extend_s: Annotated[float, Meta(gt=0, le=1e5)] | None = None
    enabled: bool = True


DEFAULTS = {
    "motion": Rule(
        f"framewise_displacement > {JERK_MM}",
        message="The head moved {framewise_displacement} mm. Remind the subject to lie still.",
    ),
    "restless": Rule(
        "minutes > 1 and recent_usable_share < 0.7",
        message="Much of the last minute is spoiled. Ask whether the subject is comfortable.",
        clear="recent_usable_share > 0.85",
    ),
    "position": Rule(
        "drift_mm > 3",
        "reposition",
        "The head is {drift_mm} mm from where it began.",
        for_volumes=3,
        clear="drift_mm < 2",
    ),
    "task_motion": Rule(
        "minutes > 2 and task_motion > 0.7 and task_motion_mm > 0.15",
        message="The head moves with the task (r = {task_motion}), which can hide or mimic "
        "activation. Ask the subject to keep the head still while responding.",
        for_volumes=5,
        clear="task_motion < 0.5",
    ),
    "spikes": Rule(
        "spikes > 0",
        message="Spikes in {spikes} slice(s). Check the coil's plugs, and look for loose metal.",
        cooldown_s=30,
    ),
    "dropout": Rule(
        "dropouts > 0",
        message="Signal dropped out in {dropouts} slice(s). Check the subject and the coil.",
        cooldown_s=30,
    ),
    "ghost": Rule(
        "ghost_ratio > 0.1",
        message="Strong ghosting (ratio {ghost_ratio}). Shim again before the next run.",
        for_volumes=5,
        clear="ghost_ratio < 0.07",
    ),
    "noisy": Rule(
        "usable_minutes > 1 and tsnr < 15",
        message="The images are very noisy (tSNR {tsnr}). Check the coil and the sequence.",
        for_volumes=5,
        clear="tsnr > 20",
    ),
    "unreadable": Rule(
        "unreadable > 0",
        message="A volume was blank, invalid or unlike the others, and was left out. "
        "Check the images on the scanner.",
        cooldown_s=30,
    ),
    "missing": Rule(
        "missing > 0",
        message="{missing} volume(s) did not arrive; the model's timing is unaffected. "
        "Check the link to the scanner.",
    ),
    "late": Rule(
        "late_s > 3",
        message="A volume came {late_s} s late, so the display may lag the scan. "
        "Check the scanner's reconstruction queue and the link.",
        cooldown_s=60,
    ),
    "spoiled": Rule(
        "minutes > 2 and usable_share < 0.6",
        "repeat",
        "Only {usable_minutes} of {minutes} minutes are usable. Settle the subject and repeat "
        "the run.",
        for_volumes=3,
        once=True,
    ),
    "global_effect": Rule(
        f"minutes > 1.5 and global_effect >= {CERTAIN}",
        message="The whole brain changes with the task, by {global_percent}%. That is not "
        "activation, and is kept out of the map. Ask the subject to breathe normally throughout.",
        clear=f"global_effect < {SUSPECTED}",
    ),
    "evidence": Rule(
        "confirmed_mm3 >= 500 and completeness >= 0.75 and building < 0.1",
        "stop",
        "Activation is confirmed, and no other region is building. The run can be stopped.",
        for_volumes=5,
        once=True,
    ),
    "enough_data": Rule(
        "minutes_to_goal <= 0",
        "stop",
        "The goal is reached, with {usable_minutes} usable minutes. The run can be stopped.",
        once=True,
    ),
    "too_little_data": Rule(
        "0 < minutes_left < 1 and minutes_to_goal > minutes_left",
        "extend",
        "The run will end short of its goal of usable minutes.",
        clear="minutes_left > 1",
    ),
    "too_little_evidence": Rule(
        "minutes > 1 and 0 < minutes_left < 0.5 and confirmed == 0 and expected == 0",
        "extend",
        "The run is about to end, and a contrast has nothing confirmed.",
        clear="minutes_left > 0.5",
    ),
    "region_undecided": Rule(
        "minutes > 1 and 0 < minutes_left < 0.5 and expected_undecided > 0",
        "extend",
        "The run is about to end, and an expected region is neither confirmed nor ruled out.",
        clear="minutes_left > 0.5",
    ),
    "region_ruled_out": Rule(
        "expected_ruled_out > 0",
        message="An expected region shows no response. Check that the subject is doing the task.",
        for_volumes=5,
    ),
}


def in_force(given: Mapping[str, Rule], head_scale: float = 1.0) -> dict[str, Rule]:
    """The defaults, fitted to the head's size and changed by a protocol's rules; then its own."""
    rules = {
        name: replace(
            rule, when=_scaled(rule.when, head_scale), clear=_scaled(rule.clear, head_scale)
        )
        for name, rule in DEFAULTS.items()
    }
    for name, rule in given.items():
        base = rules.get(name, Rule())
        if rule.when is not None:  # the default's hysteresis went with its own limit
            base = replace(base, clear=None)
        rules[name] = replace(base, **{k: v for k, v in asdict(rule).items() if v is not None})
    return {name: rule for name, rule in rules.items() if rule.enabled}


def _scaled(condition: str | None, head_scale: float) -> str | None:
    """A default condition with its limits in mm and mm³ fitted to the head's size."""

    def fitted(limit: re.Match[str]) -> str:
        power = 3 if limit["unit"] == "mm3" else 1
        return f"{limit['comparison']}{float(limit['number']) * head_scale**power:g}"

    return condition and _LIMIT_IN_MM.sub(fitted, condition)


def check_rules(
    given: Mapping[str, Rule],
    contrasts: Collection[str],
    regions: Collection[str],
    check_output: Callable[[str], None] = lambda _: None,
) -> None:
    """Raise `SettingError` for a rule that cannot work."""
    for name, rule in given.items():
        with at("triggers", name):
            checks.check_name(name, "the name")
            if rule.when is None:
                try:
                    require(name, DEFAULTS, "default rule")
                except InputError as error:
                    raise InputError(f"a new rule needs `when`; {error}") from None
        with at("triggers", name, "action"):
            checks.check_name(rule.action or "warn", "the action")
        for key, text in (("when", rule.when), ("clear", rule.clear), ("message", rule.message)):
            with at("triggers", name, key):
                if text is not None:
                    for variable in (
                        variables.named_in(text) if key == "message" else Condition(text).names
                    ):
                        variables.check(variable, contrasts, regions, check_output)
