"""The variables that a rule may name. docs/reference/triggers.md describes each."""

import re
from collections.abc import Callable, Collection

from boldstream.algorithms.errors import InputError
from boldstream.service.inputs.settings import require
from boldstream.service.protocols.rules.conditions import Name, Variables

OF_QUALITY = (
    *("index", "framewise_displacement", "filtered_displacement", "drift_mm", "dvars"),
    *("global_signal", "signal_drift", "tsnr", "ghost_ratio", "task_motion", "task_motion_mm"),
    *("missing", "late_s", "usable_minutes", "usable_share", "recent_usable_share"),
    "minutes_to_goal",
)
OF_RUN = ("minutes", "minutes_left", "spikes", "dropouts", "unreadable")
# These are the same whatever the design.
OF_IMAGES = {*OF_QUALITY, *OF_RUN} - {
    "task_motion",
    "task_motion_mm",
    "minutes_left",
    "minutes_to_goal",
}
OF_EXPECTED = ("expected", "expected_undecided", "expected_ruled_out")
# Without a contrast's name, these stand for the greatest over all contrasts and not the least.
WORST_IS_GREATEST = ("building", "global_effect", "global_percent")
OF_CONTRAST = (
    *("confirmed", "confirmed_mm3", "stability", "completeness", "ruled_out_share"),
    *WORST_IS_GREATEST,
)
OF_EFFECT = ("z", "effect_percent", "confirmed", "confirmed_mm3", "ruled_out")

_FIELD = re.compile(r"\{([^{}]+)\}")


def check(
    name: Name,
    contrasts: Collection[str],
    regions: Collection[str],
    check_output: Callable[[str], None] = lambda _: None,
) -> None:
    """Raise InputError unless a run with these contrasts, regions and outputs has this variable."""
    first, *rest = name
    if first.startswith("provisional"):
        raise InputError("the provisional tier has no error control over a run; use confirmed")
    known = (*OF_QUALITY, *OF_RUN, *OF_EXPECTED, *OF_CONTRAST, "regions", "outputs")
    require(first, known, "variable")
    if first == "outputs":
        if len(rest) != 1:
            raise InputError('name one output, as in outputs.feedback or outputs["a name"]')
        return check_output(rest[0])
    by_contrast = first in OF_CONTRAST
    if first == "regions":
        if len(rest) < 2:
            raise InputError("name a region and its variable, as in regions.motor.z")
        region, variable, *rest = rest
        require(region, regions, "region")
        require(variable, ("percent_change", *OF_EFFECT), "variable of a region")
        by_contrast = variable in OF_EFFECT
    if len(rest) > by_contrast:
        raise InputError(f"there is no variable {'.'.join(name)!r}")
    if rest:
        require(rest[0], contrasts, "contrast")


def named_in(message: str) -> list[Name]:
    """The variables that a message shows, each written in braces."""
    return [tuple(field.split(".")) for field in _FIELD.findall(message)]


def fill(message: str, variables: Variables) -> str:
    def shown(match: re.Match[str]) -> str:
        value = variables.get(tuple(match[1].split(".")))
        if value is None:
            return "unknown"
        return f"{value:,.0f}" if abs(value) >= 10 else f"{value:.2g}"

    return _FIELD.sub(shown, message)
