"""How often a run ever confirms a region where there is no effect."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from dataclasses import replace as copy_with
from functools import partial
from itertools import product
from typing import get_args

import numpy as np
from msgspec.structs import replace
from scipy import ndimage

from boldstream.algorithms.simulation import NullKind, null_run
from boldstream.algorithms.simulation.designs import random_design
from boldstream.algorithms.simulation.noise import BASELINE
from boldstream.service.protocols.setup import Setup
from boldstream.service.validation.experiment import Experiment, Figure, rate
from boldstream.service.validation.runs import Scan, Stretch, analyse, events_in
from boldstream.streaming import Volume

_SHAPE, _VOLUMES, _TR = (20, 20, 14), 120, 2.0
_SECONDS = (180, 330)  # the lengths of the stretches of real scans
_NEAR = 0.12  # of a block's length
_INVENTED = "invented"
_NAMES = {"white": "white", "ar": "AR(1) and drift", "smooth": "spatially smooth"}


def null_volumes(kind: NullKind, seed: int, count: int = _VOLUMES) -> Iterator[Volume]:
    """A small, still, textured head of about 2,000 voxels in noise of this kind."""
    x, y, z = np.ogrid[-1:1:20j, -1:1:20j, -1:1:14j]
    texture = 1 + 0.2 * np.sin(7 * x + 1) * np.cos(5 * y) + 0.1 * np.sin(6 * z + 2 * x)
    head = ndimage.gaussian_filter((x**2 + y**2 + z**2 < 0.85) * texture, 0.5) * BASELINE
    for index, noise in enumerate(null_run(kind, _SHAPE, count, _TR, seed)):
        data = head + noise.reshape(_SHAPE, order="F") - 0.95 * BASELINE
        yield Volume("null", index, data, np.diag([3.0, 3.0, 3.0, 1.0]), _TR, volumes=count)


def simulated(setup: Setup, runs: int, seed: int) -> Experiment:
    kinds = get_args(NullKind)

    def figures(alarms: list[bool]) -> list[Figure]:
        limit = setup.protocol.detection.alpha
        return [rate(_NAMES[k], alarms[i :: len(kinds)], limit) for i, k in enumerate(kinds)]

    first = seed * 1_000_000
    trials = [
        partial(_simulated_trial, setup, kinds[number % len(kinds)], first + number)
        for number in range(runs * len(kinds))
    ]
    return Experiment("False alarms on simulated noise", trials, figures)


@dataclass(frozen=True)
class _Trial:
    scan: str
    near_period: bool
    alarm: bool
    global_effect: bool


def real_noise(scans: Sequence[Scan], designs: int, seed: int, beside_effect: bool) -> Experiment:
    """Invented designs on real scans, by turns; with no effect, or with one of 4% in two boxes."""

    def figures(trials: list[_Trial]) -> list[Figure]:
        alpha, fair = (
            scans[0].setup.protocol.detection.alpha,
            [t for t in trials if not t.near_period],
        )
        rows = [rate("all designs", [trial.alarm for trial in fair], alpha)] if fair else []
        for scan, near in product(scans, (False, True)):
            if alarms := [t.alarm for t in trials if (t.scan, t.near_period) == (scan.name, near)]:
                rows.append(rate(scan.name + ", near its own period" * near, alarms))
        return [*rows, rate("runs that raise global_effect", [t.global_effect for t in trials])]

    trials = [
        partial(_real_trial, scans[n % len(scans)], n // len(scans), (seed, n), beside_effect)
        for n in range(designs)
    ]
    what = "False regions beside a planted 4% effect" if beside_effect else "False alarms"
    return Experiment(f"{what} on real scans", trials, figures)


def _simulated_trial(setup: Setup, kind: NullKind, seed: int) -> bool:
    events = random_design(np.random.default_rng([1, seed]), _VOLUMES * _TR, seed % 2 == 1)
    return analyse(null_volumes(kind, seed), setup.overridden(events)).has_false_region("task")


def _real_trial(scan: Scan, turn: int, seed: tuple[int, int], beside_effect: bool) -> _Trial:
    rng, whole = np.random.default_rng([2, *seed, beside_effect]), scan.whole
    count = min(whole.count, round(rng.uniform(*_SECONDS) / whole.tr))
    start = int(rng.integers(whole.count - count + 1))
    part = Stretch(whole.path, whole.tr, start, count)
    design = random_design(rng, part.seconds, event_related=turn % 2 == 1)
    invented = [copy_with(event, trial_type=_INVENTED) for event in design]
    real = events_in(part, scan.setup.events or ())
    protocol = replace(scan.setup.protocol, contrasts={_INVENTED: _INVENTED}, volumes=None)
    setup = replace(scan.setup, protocol=protocol, events=[*real, *invented])
    truth = part.boxes(2, rng) if beside_effect else None
    found = analyse(part.volumes() if truth is None else part.planted(invented, 4.0 * truth), setup)
    # A hidden task matches blocks that repeat at its period, or at twice that.
    lengths = [scan.period / 2, scan.period] if scan.period else []
    near = any(abs(design[0].duration / length - 1) < _NEAR for length in lengths)
    alarm = found.has_false_region(_INVENTED, truth)
    return _Trial(scan.name, near, alarm, "global_effect" in found.rules)
