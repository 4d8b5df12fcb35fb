"""What the other detectors find where there is nothing."""

import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import ndimage

from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.core.smoothing import FWHM
from boldstream.algorithms.detectors import DETECTORS
from boldstream.algorithms.detectors.random_field import (
    CLUSTER_Z,
    Field,
    Smoothness,
    large_clusters,
)
from boldstream.algorithms.simulation.designs import random_design
from boldstream.service.pipeline.run import Run
from boldstream.service.protocols.setup import Setup
from boldstream.service.results.secondary.detectors import DetectorRunner
from boldstream.service.validation.experiment import Experiment, Figure, interval, met, rate
from boldstream.service.validation.runs import Stretch

_WIDTHS = (3.0, 5.0)  # voxels
_FEWEST = 0.005  # The theory is cautious, but a tenth of alpha means that it is blind.


def smooth_fields(count: int, seed: int) -> Experiment:
    def figures(outcomes: list[tuple[float, list[bool], list[bool]]]) -> list[Figure]:
        rows = []
        for width, (estimate, peaks, clusters) in zip(_WIDTHS, outcomes, strict=True):
            name, near = f"FWHM {width:g} voxels", abs(estimate / width - 1) <= 0.05
            rows.append(Figure(name, f"estimated as {estimate:.2f}", "within 5%", met(near)))
            rows += [_alarms("  a false peak", peaks), _alarms("  a false cluster", clusters)]
        return rows

    trials = [partial(field_trial, width, count, seed) for width in _WIDTHS]
    return Experiment("Random field theory on smooth Gaussian fields, at 0.05", trials, figures)


def resting(setup: Setup, whole: Stretch, designs: int, seed: int) -> Experiment:
    def figures(outcomes: list[dict[str, tuple[float, bool]]]) -> list[Figure]:
        rows = []
        for name in DETECTORS:
            shares, shown = zip(*(outcome[name] for outcome in outcomes), strict=True)
            often = np.mean(np.array(shares) > 0)
            raw = f"unguarded: {often:.0%}, marking {np.mean(shares):.1%} of the brain"
            rows.append(Figure(name, rate(name, shown).measured, raw))
        return rows

    half = whole.count // 2
    trials = [
        partial(_resting, setup, Stretch(whole.path, whole.tr, n % 2 * half, half), (seed, n))
        for n in range(designs)
    ]
    return Experiment("Runs of rest in whose last map a detector shows anything", trials, figures)


def field_trial(width: float, count: int, seed: int) -> tuple[float, list[bool], list[bool]]:
    """The estimated FWHM, and for each field whether it has a false peak, and a false cluster."""
    rng, shape, sigma = np.random.default_rng([9, seed]), (56, 56, 48), width / FWHM
    lattice = Lattice(np.linalg.norm(np.indices(shape).T / shape - 0.5, axis=-1).T < 0.42)
    impulse = np.zeros(shape)
    impulse[0, 0, 0] = 1
    spread = np.linalg.norm(ndimage.gaussian_filter(impulse, sigma, mode="wrap"))

    def draw() -> np.typing.NDArray[np.float64]:
        noise = ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), sigma, mode="wrap")
        return np.asarray(lattice.take(noise) / spread, np.float64)

    smoothness = Smoothness(lattice)
    for _ in range(60):
        smoothness.add(draw())
    field = Field.of(lattice.mask, smoothness.fwhm())
    peak, extent, peaks, clusters = field.peak_threshold(0.05), field.extent_threshold(0.05), [], []
    for _ in range(count):
        z = draw()
        peaks.append(bool(z.max() > peak))
        clusters.append(bool(large_clusters(lattice, z > CLUSTER_Z, extent).any()))
    return float(smoothness.fwhm().mean()), peaks, clusters


def _alarms(name: str, alarms: list[bool]) -> Figure:
    """The rate has a lower limit too, or a detector that never finds anything would meet it."""
    row = replace(rate(name, alarms, 0.05), against=f"{_FEWEST:.1%} to 5%")
    if np.mean(alarms) >= _FEWEST:
        return row
    high = interval(sum(alarms), len(alarms))[1]
    return replace(row, verdict="missed" if high < _FEWEST else "unclear")


def _resting(setup: Setup, part: Stretch, seed: tuple[int, int]) -> dict[str, tuple[float, bool]]:
    events = random_design(np.random.default_rng([10, *seed]), part.seconds, False)
    volumes, found = part.volumes(), {}
    with tempfile.TemporaryDirectory() as folder:
        run = Run("rest", volumes[0], setup.overridden(events), Path(folder), True)
        for volume in volumes:
            list(run.process(volume))
        run.flush()
        run.close()
        for name in DETECTORS:
            runner, last = DetectorRunner(name, "task"), run.snapshot()
            shown = runner.finding(last).active.any()
            assert runner.state
            found[name] = runner.state.detect(last.maps["task"].brain_z).active.mean(), shown
    return {name: (float(share), bool(shown)) for name, (share, shown) in found.items()}
