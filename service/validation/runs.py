"""Whole runs through the product's own pipeline."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from boldstream.algorithms.core.arrays import Bools
from boldstream.algorithms.motion import brain_mask
from boldstream.service.inputs.recording import open_recording
from boldstream.service.pipeline import Pipeline
from boldstream.service.protocols.setup import Setup
from boldstream.streaming import Map, Volume

VOXELWISE = 1e9  # an s so large that neighbours count for nothing


def maps(volumes: Iterable[Volume], setup: Setup) -> Iterator[Map]:
    pipeline = None
    for volume in volumes:
        pipeline = pipeline or Pipeline(volume, setup, strict=True)
        yield from (result for result in pipeline.process(volume) if isinstance(result, Map))


def ever_confirms(volumes: Iterable[Volume], setup: Setup) -> bool:
    return any(found.confirmed for found in maps(volumes, setup))


def with_s(setup: Setup, s: float) -> Setup:
    detection = replace(setup.protocol.detection, s=s)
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


@cache
def _recorded(path: Path, tr: float) -> list[Volume]:
    return list(open_recording(path, tr).volumes("validation"))
