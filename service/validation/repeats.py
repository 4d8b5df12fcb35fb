"""What pooling a repeat with earlier runs gains, and whether it keeps the error rate."""

from collections.abc import Sequence
from dataclasses import replace as copy_with
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.simulation.designs import random_design
from boldstream.service.pipeline.run import Run
from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.service.protocols.setup import Setup
from boldstream.service.results.pooling import earlier_runs
from boldstream.service.validation.experiment import Experiment, Figure, met, rate
from boldstream.service.validation.runs import Scan, Stretch, analyse, events_in


def false_alarms(setup: Setup, rests: Sequence[Scan], designs: int, seed: int) -> Experiment:
    """An invented design on each third of a scan in turn, until something is confirmed."""

    def figures(alarms: list[int | None]) -> list[Figure]:
        alpha = setup.protocol.detection.alpha
        return [
            rate("in any of the three runs", [alarm is not None for alarm in alarms], alpha),
            rate("first in a pooled map", [bool(alarm) for alarm in alarms]),
        ]

    trials = [
        partial(_thirds_trial, setup, rests[n % len(rests)].whole, (seed, n), n // len(rests) % 2)
        for n in range(designs)
    ]
    return Experiment("False alarms when a run that found nothing is repeated", trials, figures)


def halves(tasks: Sequence[Scan]) -> Experiment:
    """How soon a scan's second half has half as many voxels as the whole scan ends with."""

    def figures(outcomes: list[tuple[int | None, int | None]]) -> list[Figure]:
        return [
            Figure(
                f"{scan.name}: volumes needed",
                f"{pooled or 'too many'} after the first half, {alone or 'too many'} alone",
                "at most 70%" if alone else "",
                met(pooled and pooled <= 0.7 * alone) if alone else "",
            )
            for scan, (alone, pooled) in zip(tasks, outcomes, strict=True)
        ]

    trials = [partial(_halves_trial, scan) for scan in tasks]
    return Experiment("The second half of a task scan, as a repeat of the first", trials, figures)


def _run(part: Stretch, setup: Setup, folder: Path, after: Sequence[Snapshot] = ()) -> Snapshot:
    """A run whose maps are pooled with those ``after`` which it comes."""
    volumes, waiting = part.volumes(), list(after)
    run = Run(folder.name, volumes[0], setup, folder, strict=True)
    try:
        for volume in volumes:
            list(run.process(volume))
            if waiting and (repeat := run.as_repeat()):
                run.build_on(earlier_runs(waiting, repeat, strict=True), pooled_only=True)
                waiting = []
        run.flush()
        return run.snapshot()
    finally:
        run.close()


def _counts(run: Snapshot) -> list[int]:
    return [sum(confirmed for confirmed, _, _ in row.tiers.values()) for row in run.rows]


def _thirds_trial(setup: Setup, whole: Stretch, seed: tuple[int, int], brief: int) -> int | None:
    """The number of the run that first confirmed anything."""
    count, runs = whole.count // 3, list[Snapshot]()
    events = random_design(np.random.default_rng([5, *seed]), count * whole.tr, bool(brief))
    with TemporaryDirectory() as root:
        for number in range(3):
            part = copy_with(whole, start=number * count, count=count)
            runs.append(_run(part, setup.overridden(events), Path(root, str(number)), runs))
            if any(_counts(runs[-1])):
                return number
    return None


def _halves_trial(scan: Scan) -> tuple[int | None, int | None]:
    whole, half = scan.whole, scan.whole.count // 2
    goal = sum(found.confirmed for found in analyse(whole.volumes(), scan.setup).last.values()) / 2
    events: Sequence[Event] = scan.setup.events or ()
    first, second = (
        partial(_run, part, scan.setup.overridden(events_in(part, events), volumes=half))
        for part in (copy_with(whole, start=start, count=half) for start in (0, half))
    )
    with TemporaryDirectory() as root:
        earlier = first(Path(root, "first"))
        alone, pooled = (
            next((n + 1 for n, count in enumerate(_counts(run)) if count >= max(goal, 1)), None)
            for run in (second(Path(root, "alone")), second(Path(root, "pooled"), [earlier]))
        )
    return alone, pooled
