"""How much of a signal that is planted in a resting scan ends up confirmed."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import partial
from itertools import product

import numpy as np
from scipy import ndimage

from boldstream.algorithms.simulation.designs import blocks
from boldstream.service.protocols.setup import Setup
from boldstream.service.validation.experiment import Experiment, Figure, met
from boldstream.service.validation.runs import (
    VOXELWISE,
    Scan,
    Stretch,
    analyse,
    with_detection,
    within_steps,
)

_VOLUMES = 240
_PERCENTS = {1.0: 0.05, 1.5: 0.02}  # each signal, and the share of it that may ever be ruled out
_EPOCH = 15 * 2.083  # seconds, in Salli et al. 2001
# Their Table 3: percent found, and false voxels, in the order of `_PHANTOM_CASES`.
_PUBLISHED = {
    6.0: ((95.9, 2), (99.1, 2), (46.4, 4), (93.1, 8)),
    4.0: ((96.6, 6), (99.1, 3), (72.2, 33), (93.8, 20)),
    VOXELWISE: ((25.4, 0), (85.4, 0), (1.9, 0), (3.1, 0)),
}
_PHANTOM_CASES = ((8, 2.5), (8, 5.0), (4, 2.5), (4, 5.0))  # epochs, percent


@dataclass(frozen=True)
class Found:
    """Shares at a run's end: of the planted voxels, and for ``ruled_out`` of the brain."""

    hits: float
    beyond: float  # confirmed over one step from a planted voxel
    ruled_out: float
    wrongly_ruled_out: float  # at any volume
    lowest_share: float


def planted(setup: Setup, rests: Sequence[Scan], placings: int, seed: int) -> Experiment:
    """Four boxes at random places, in each end of each scan by turns."""

    def figures(outcomes: list[Found]) -> list[Figure]:
        rows = []
        for number, (scan, percent) in enumerate(product(rests, _PERCENTS)):
            runs = np.array([astuple(r) for r in outcomes[number * placings :][:placings]])
            mean, lowest = Found(*runs.mean(axis=0)), Found(*runs.min(axis=0))
            name = f"{scan.name}, {percent:g}%"
            rows += [
                Figure(
                    f"{name}: found",
                    f"{mean.hits:.1%} (least {lowest.hits:.1%}); "
                    f"{mean.beyond:.1%} over one step out",
                    "95%; at most 2%",
                    met(mean.hits >= 0.95 and mean.beyond <= 0.02),
                ),
                Figure(
                    f"{name}: ruled out",
                    f"{mean.ruled_out:.0%} of the brain; "
                    f"{mean.wrongly_ruled_out:.1%} of the signal",
                    f"30%; at most {_PERCENTS[percent]:.0%}",
                    met(mean.ruled_out >= 0.3 and mean.wrongly_ruled_out <= _PERCENTS[percent]),
                ),
                Figure(
                    f"{name}: lowest count, of the highest so far",
                    f"{lowest.lowest_share:.0%}",
                    "70%",
                    met(lowest.lowest_share >= 0.7 and lowest.hits > 0),
                ),
            ]
        return rows

    trials = [
        partial(_boxes_trial, setup, _end(scan, number), percent, (seed, number))
        for scan, percent in product(rests, _PERCENTS)
        for number in range(placings)
    ]
    return Experiment(f"Boxes planted in up to {_VOLUMES} volumes, 16 s blocks", trials, figures)


def global_effect(setup: Setup, rests: Sequence[Scan], seed: int) -> Experiment:
    """The whole image follows the task, and so do four boxes by 2% more."""
    cases = list(product(rests, (0.5, -0.5, 2.0)))

    def figures(outcomes: list[tuple[float, float, dict[str, int]]]) -> list[Figure]:
        return [
            Figure(
                f"{scan.name}, {percent:+g}%",
                f"{hits:.0%} of the boxes and {rest:.2%} of the rest confirmed; "
                f"{'an' if 'global_effect' in rules else 'no'} alert; "
                f"{'' if 'evidence' in rules else 'no '}advice to stop",
                "under 1% of the rest; an alert; no advice",
                met(rest < 0.01 and "global_effect" in rules and "evidence" not in rules),
            )
            for (scan, percent), (hits, rest, rules) in zip(cases, outcomes, strict=True)
        ]

    trials = [
        partial(_global_trial, setup, _end(scan, number), percent, (seed, number))
        for number, (scan, percent) in enumerate(cases)
    ]
    return Experiment("A change of the whole image that follows the task", trials, figures)


def phantom(setup: Setup, whole: Stretch) -> Experiment:
    """The comparison in Table 3 of Salli et al. 2001, by their method on this scan's noise."""
    cases = [(s, case) for s in _PUBLISHED for case in range(len(_PHANTOM_CASES))]

    def figures(outcomes: list[tuple[float, int, int]]) -> list[Figure]:
        return [
            Figure(
                "{}, {} epochs, {:g}%".format(_detector(s), *_PHANTOM_CASES[case]),
                "{:.1%} found, {} false ({} at the border)".format(*r),
                "published: {}%, {} false".format(*_PUBLISHED[s][case]),
            )
            for (s, case), r in zip(cases, outcomes, strict=True)
        ]

    trials = [
        partial(
            _phantom_trial,
            with_detection(setup, s=s, method="published"),
            whole,
            *_PHANTOM_CASES[c],
        )
        for s, c in cases
    ]
    return Experiment("A phantom planted in the resting scan", trials, figures)


def _detector(s: float) -> str:
    return "voxel threshold" if s == VOXELWISE else f"s = {s:g}"


def _end(scan: Scan, number: int) -> Stretch:
    whole = scan.whole
    count = min(_VOLUMES, whole.count)
    return Stretch(whole.path, whole.tr, (whole.count - count) * (number % 2), count)


def _boxes_trial(setup: Setup, part: Stretch, percent: float, seed: tuple[int, int]) -> Found:
    truth, events = part.boxes(4, np.random.default_rng([3, *seed])), blocks(16.0, part.seconds)
    found = analyse(part.planted(events, percent * truth), setup.overridden(events))
    last = found.last["task"]
    return Found(
        last.confirmed_mask[truth].mean(),
        last.confirmed_mask[~within_steps(truth, 1)].sum() / truth.sum(),
        last.ruled_out / len(last.brain_z),
        found.ever_ruled_out["task"][truth].mean(),
        found.lowest_share("task"),
    )


def _global_trial(
    setup: Setup, part: Stretch, percent: float, seed: tuple[int, int]
) -> tuple[float, float, dict[str, int]]:
    truth, events = part.boxes(4, np.random.default_rng([11, *seed])), blocks(16.0, part.seconds)
    found = analyse(part.planted(events, percent + 2.0 * truth), setup.overridden(events))
    last, ever = found.last["task"], np.any(list(found.confirmed["task"].values()), axis=0)
    rest = last.brain_mask & ~within_steps(truth, 1)
    return last.confirmed_mask[truth].mean(), ever[rest].mean(), found.rules


def _phantom_trial(
    setup: Setup, whole: Stretch, epochs: int, percent: float
) -> tuple[float, int, int]:
    """Three alike planes, each a disc with a hole and a notch, for edges of every kind."""
    part = Stretch(whole.path, whole.tr, 0, min(round(epochs * _EPOCH / whole.tr), whole.count))
    brain = part.brain()
    centre = np.round(ndimage.center_of_mass(brain))
    x, y, z = (axis - c for axis, c in zip(np.indices(brain.shape), centre, strict=True))
    disc = (np.hypot(x, y) <= 9) & (np.hypot(x + 3, y) > 2.5) & ~((x > 4) & (np.abs(y) <= 1))
    truth = brain & disc & (np.abs(z - brain.shape[2] // 8) <= 1)
    events = blocks(_EPOCH, part.seconds)
    found = analyse(part.planted(events, percent * truth), setup.overridden(events))
    confirmed = found.last["task"].confirmed_mask
    false = confirmed & ~truth
    return confirmed[truth].mean(), int(false.sum()), int(false[within_steps(truth, 1)].sum())
