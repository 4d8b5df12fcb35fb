"""SPM's multiple conditions (.mat)."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from boldstream.algorithms.errors import InputError
from boldstream.service.inputs.timing.conditions import TimedCondition, TimingFile
from boldstream.service.inputs.timing.matlab import read_matlab
from boldstream.streaming.messages import checks, limits

_NEEDED = ("names", "onsets", "durations")


def read_spm(path: Path) -> TimingFile:
    """Read the conditions. Their unit is set in SPM's batch, so the file does not have it."""
    found = read_matlab(path, (*_NEEDED, "pmod", "tmod"))
    try:
        conditions = _conditions(found)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    # In SPM, a modulator is a regressor of its own, and never scales the condition's.
    return TimingFile(path, None, [conditions], weights_scale=False)


def _conditions(found: dict[str, Any]) -> list[TimedCondition]:
    if missing := [name for name in _NEEDED if name not in found]:
        held = "a whole SPM model" if "SPM" in found else f"a MAT-file with no {missing[0]!r}"
        raise InputError(f"{held}; give the multiple-conditions file, with {', '.join(_NEEDED)}")
    names, onsets, durations = cells = [found[name] for name in _NEEDED]
    if not all(isinstance(cell, list) and len(cell) == len(names) for cell in cells):
        raise InputError("names, onsets and durations must be cell arrays of the same length")
    checks.check_range(len(names), "the number of conditions", 0, limits.MAX_CONDITIONS)
    total = sum(np.size(times) for times in onsets if isinstance(times, np.ndarray))
    checks.check_range(total, "the number of events", 0, limits.MAX_EVENTS)
    conditions = []
    for place, cell in enumerate(names):
        name = _text(cell, f"names{{{place + 1}}}")
        starts = _numbers(onsets[place], f"the onsets of {name!r}")
        # Scripts write NaN for a condition that never occurred, since SPM refuses an empty one.
        if np.isnan(starts).all():
            conditions.append(TimedCondition(name, [], []))
            continue
        lengths = _numbers(durations[place], f"the durations of {name!r}")
        lengths = lengths * len(starts) if len(lengths) == 1 else lengths
        weights = _modulators(_item(found.get("pmod"), place), name)
        if isinstance(order := _item(found.get("tmod"), place), np.ndarray) and order.any():
            weights["time"] = starts
        for what, values in [("durations", lengths), *weights.items()]:
            if len(values) != len(starts):
                raise InputError(f"{name!r} has {len(starts)} onsets, but {len(values)} {what}")
        conditions.append(TimedCondition(name, starts, lengths, weights))
    return conditions


def _modulators(pmod: Any, condition: str) -> dict[str, Sequence[float]]:
    names = pmod.get("name") if isinstance(pmod, dict) else None
    if names is None or not len(names):
        return {}
    values = pmod.get("param")
    if not (isinstance(names, list) and isinstance(values, list) and len(names) == len(values)):
        raise InputError(f"the pmod of {condition!r} needs a cell of param for each cell of name")
    checks.check_range(len(names), f"the number of modulators of {condition!r}", 0, 32)
    return {
        _text(name, f"a pmod name of {condition!r}"): _numbers(value, f"the pmod of {condition!r}")
        for name, value in zip(names, values, strict=True)
    }


def _item(cells: Any, place: int) -> Any:
    return cells[place] if isinstance(cells, list) and place < len(cells) else None


def _text(value: Any, what: str) -> str:
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    if not isinstance(value, str):
        raise InputError(f"{what} must be text; in MATLAB, write it in single quotes")
    checks.check_name(value.strip(), what)
    return value.strip()


def _numbers(value: Any, what: str) -> list[float]:
    if not isinstance(value, np.ndarray) or value.size > limits.MAX_EVENTS:
        raise InputError(f"{what} must be up to {limits.MAX_EVENTS:,} numbers")
    return [float(number) for number in value]
