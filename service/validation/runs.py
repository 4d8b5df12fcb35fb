"""Whole runs through the product's own pipeline."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from dataclasses import replace as copy_with
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray
from scipy import ndimage

from boldstream.algorithms.core.arrays import Bools
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.glm.hrf import regressor
from boldstream.algorithms.motion import brain_mask
from boldstream.service.inputs.recording import open_recording
from boldstream.service.pipeline import Pipeline
from boldstream.service.pipeline.advice.adviser import Adviser
from boldstream.service.protocols.setup import Setup
from boldstream.streaming import Map, Quality, Volume

VOXELWISE = 1e9  # an s so large that neighbours count for nothing
_BOX = (6, 6, 4)
_LONGEST_RESPONSE = 32.0  # seconds


@dataclass
class History:
    """What a run showed.

    By contrast, ``confirmed`` has the mask at each volume where it changed, ``last`` the last map,
    and ``ever_ruled_out`` a mask. ``rules`` has the volume at which each rule first fired.
    """

    confirmed: dict[str, dict[int, Bools]] = field(default_factory=dict)
    last: dict[str, Map] = field(default_factory=dict)
    ever_ruled_out: dict[str, Bools] = field(default_factory=dict)
    rules: dict[str, int] = field(default_factory=dict)

    def add(self, found: Map) -> None:
        name, mask = found.contrast, found.confirmed_mask
        if name not in self.last or not np.array_equal(mask, self.last[name].confirmed_mask):
            self.confirmed.setdefault(name, {})[found.index] = mask
        if name not in self.last or found.ruled_out_bits != self.last[name].ruled_out_bits:
            self.ever_ruled_out[name] = found.ruled_out_mask | self.ever_ruled_out.get(name, False)
        self.last[name] = found

    def first(self, contrast: str, within: Bools | bool = True) -> int | None:
        """The volume at which a voxel was first confirmed."""
        masks = self.confirmed[contrast].items()
        return next((index for index, mask in masks if (mask & within).any()), None)

    def lowest_share(self, contrast: str) -> float:
        """The lowest count as a share of the highest before it, once that is past 50 voxels."""
        counts = np.array([mask.sum() for mask in self.confirmed[contrast].values()])
        highest = np.maximum.accumulate(counts)
        return float((counts[highest > 50] / highest[highest > 50]).min(initial=1.0))

    def has_false_region(self, contrast: str, truth: Bools | None = None) -> bool:
        """Whether any region, at any volume, lay wholly over one step away from the truth."""
        near = False if truth is None else within_steps(truth, 1)
        masks = self.confirmed[contrast].values()
        return any(not (region & near).any() for mask in masks for region in regions_of(mask))


def analyse(volumes: Iterable[Volume], setup: Setup) -> History:
    volumes, outcome = iter(volumes), History()
    first = next(volumes)
    adviser = Adviser(pipeline := Pipeline(first, setup, strict=True))
    for volume in chain([first], volumes):
        for result in pipeline.process(volume):
            if isinstance(result, Map):
                outcome.add(result)
            elif isinstance(result, Quality):
                for advice in adviser.advise(result):
                    outcome.rules.setdefault(advice.rule, result.index)
    return outcome


def regions_of(mask: Bools) -> list[Bools]:
    """A mask's connected regions, largest first."""
    labels, count = ndimage.label(mask, np.ones((3, 3, 3)))
    return sorted((labels == n + 1 for n in range(count)), key=np.count_nonzero, reverse=True)


def within_steps(mask: Bools, steps: int) -> Bools:
    """The voxels up to so many steps from a mask, a step being to any of the 26 neighbours."""
    return np.asarray(ndimage.maximum_filter(mask, 2 * steps + 1))


def with_detection(setup: Setup, **settings: Any) -> Setup:
    detection = replace(setup.protocol.detection, **settings)
    return replace(setup, protocol=replace(setup.protocol, detection=detection))


@dataclass(frozen=True)
class Stretch:
    """Volumes ``start`` to ``start + count`` of a recording, as a run of their own."""

    path: Path
    tr: float
    start: int
    count: int

    @property
    def seconds(self) -> float:
        return self.count * self.tr

    def volumes(self) -> list[Volume]:
        chosen = _recorded(self.path, self.tr)[self.start : self.start + self.count]
        return [replace(v, index=i, volumes=self.count) for i, v in enumerate(chosen)]

    def brain(self) -> Bools:
        volume = self.volumes()[self.count // 2]
        return brain_mask(np.nan_to_num(volume.as_float32()), volume.affine)

    def boxes(self, count: int, rng: np.random.Generator) -> Bools:
        """A mask of boxes at random places in the brain, apart from one another."""
        brain = self.brain()
        truth = np.zeros_like(brain)
        for _ in range(count):
            free = brain & ~ndimage.binary_dilation(truth, iterations=3)
            centres = np.argwhere(ndimage.minimum_filter(free, _BOX, mode="constant"))
            if not len(centres):
                raise InputError(f"{self.path}: the brain is too small for boxes of {_BOX} voxels")
            centre = centres[rng.integers(len(centres))]
            box = (slice(c - n // 2, c + n // 2) for c, n in zip(centre, _BOX, strict=True))
            truth[tuple(box)] = True
        return truth

    def planted(self, events: Sequence[Event], percent: NDArray[Any]) -> Iterator[Volume]:
        """The volumes with a response to ``events`` that peaks at the image ``percent``."""
        course = regressor(events, (np.arange(self.count) + 0.5) * self.tr)
        size = np.asfortranarray(percent / 100 / course.max(), np.float32)
        for volume, response in zip(self.volumes(), course.astype(np.float32), strict=True):
            data = volume.as_float32() * (1 + size * response)
            yield replace(volume, data=data, slope=1.0, intercept=0.0)


def events_in(part: Stretch, events: Iterable[Event]) -> list[Event]:
    """Those of a whole recording's events that bear on a stretch of it, on the stretch's clock."""
    shifted = (copy_with(event, onset=event.onset - part.start * part.tr) for event in events)
    return [
        event
        for event in shifted
        if event.onset + event.duration > -_LONGEST_RESPONSE and event.onset < part.seconds
    ]


@dataclass(frozen=True)
class Scan:
    """One person's recording. Its ``setup`` has the real task's events, if there was one.

    ``period`` is how often (s) a task repeats whose timing is unknown.
    """

    name: str
    whole: Stretch
    setup: Setup
    period: float | None = None


@cache
def _recorded(path: Path, tr: float) -> list[Volume]:
    return list(open_recording(path, tr).volumes("validation"))
