"""The names of the deep structures."""

import re

from boldstream.service.inputs.settings import require

# FreeSurfer's numbers, left and right.
STRUCTURES = {
    "thalamus": (10, 49),
    "caudate": (11, 50),
    "putamen": (12, 51),
    "pallidum": (13, 52),
    "hippocampus": (17, 53),
    "amygdala": (18, 54),
    "accumbens": (26, 58),
}
_NAMES = {name: list(pair) for name, pair in STRUCTURES.items()} | {
    f"{side} {name}": [number]
    for name, pair in STRUCTURES.items()
    for side, number in zip(("left", "right"), pair, strict=True)
}


def label_numbers(label: str | int) -> list[int]:
    """Look up FreeSurfer's label numbers. A structure named without a side means both sides."""
    if isinstance(label, int):
        return [label]
    name = " ".join(re.split(r"[\s_-]+", label.strip().lower()))
    require(name, _NAMES, "structure")
    return _NAMES[name]


def label_name(number: int) -> str:
    return next((name for name, own in _NAMES.items() if own == [number]), f"label {number}")
