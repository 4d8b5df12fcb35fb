"""Whether the core keeps apart the two banks of a sulcus."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import ndimage

from boldstream.algorithms.core.arrays import Bools
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.simulation.designs import blocks
from boldstream.service.protocols.setup import Setup
from boldstream.service.validation.experiment import Experiment, Figure, met
from boldstream.service.validation.runs import Scan, Stretch, analyse

_BOX = (6, 10, 8)  # two sheets of two voxels, and the gap of two between them
_PERCENTS = (1.5, 3.0)
_SECONDS = 300.0
_BLOCK = 20.0  # seconds


def sheets(setup: Setup, scans: Sequence[Scan], placings: int, seed: int) -> Experiment:
    def figures(outcomes: list[tuple[float, ...]]) -> list[Figure]:
        rows = []
        for place, percent in enumerate(_PERCENTS):
            dice, gap, whole, whole_gap = np.mean(outcomes[place :: len(_PERCENTS)], axis=0)
            is_met = met(dice >= 0.92 and gap <= 0.1)
            rows += [
                Figure(f"{percent:g}%: core", f"{dice:.2f}; {gap:.0%}", "0.92; 10%", is_met),
                Figure(f"{percent:g}%: whole region", f"{whole:.2f}; {whole_gap:.0%}"),
            ]
        return rows

    trials = [
        partial(_trial, setup, scans[number % len(scans)].whole, percent, (seed, number))
        for number in range(placings)
        for percent in _PERCENTS
    ]
    return Experiment("Two planted sheets: Dice, and the share of the gap filled", trials, figures)


def _trial(
    setup: Setup, whole: Stretch, percent: float, seed: tuple[int, int]
) -> tuple[float, ...]:
    part = Stretch(whole.path, whole.tr, 0, min(whole.count, round(_SECONDS / whole.tr)))
    truth, gap = two_sheets(part.brain(), np.random.default_rng([12, *seed]))
    events = blocks(_BLOCK, part.seconds)
    found = analyse(part.planted(events, percent * truth), setup.overridden(events)).last["task"]
    return (*_overlap(found.core_mask, truth, gap), *_overlap(found.confirmed_mask, truth, gap))


def two_sheets(brain: Bools, rng: np.random.Generator) -> tuple[Bools, Bools]:
    """The sheets and the gap between them, at a random place in the brain."""
    centres = np.argwhere(ndimage.minimum_filter(brain, _BOX, mode="constant"))
    if not len(centres):
        raise InputError(f"the brain is too small for sheets in a box of {_BOX} voxels")
    x, y, z = centres[rng.integers(len(centres))] - np.array(_BOX) // 2
    box = np.zeros_like(brain)
    box[x : x + _BOX[0], y : y + _BOX[1], z : z + _BOX[2]] = True
    gap = np.zeros_like(brain)
    gap[x + 2 : x + 4] = box[x + 2 : x + 4]
    return box & ~gap, gap


def _overlap(found: Bools, truth: Bools, gap: Bools) -> tuple[float, float]:
    dice = 2 * (found & truth).sum() / (found.sum() + truth.sum())
    return float(dice), float(found[gap].mean())
