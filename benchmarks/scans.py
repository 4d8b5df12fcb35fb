"""The runs that are timed."""

import dataclasses
from collections.abc import Iterator
from itertools import combinations, islice
from pathlib import Path

import numpy as np
from nibabel.affines import rescale_affine, voxel_sizes
from scipy.ndimage import affine_transform

from boldstream.algorithms.simulation import ScanSettings, SimulatedScanner, Sphere
from boldstream.service.inputs.events import read_events
from boldstream.service.inputs.recording import open_recording
from boldstream.service.validation.example import scan
from boldstream.streaming import Event, Volume

_CONDITIONS = "abcd"


@dataclasses.dataclass
class Scan:
    volumes: list[Volume]
    events: list[Event]

    def simulated(
        self, count: int, tr: float, shape: tuple[int, int, int] | None = None, **settings: float
    ) -> tuple[list[Event], Iterator[Volume]]:
        """One of its volumes on any grid, with fresh noise and a response to four conditions."""
        volume = self.volumes[len(self.volumes) // 2]
        shape = shape or volume.shape
        zooms = voxel_sizes(volume.affine) * volume.shape / shape
        affine = rescale_affine(volume.affine, volume.shape, zooms, shape)
        head = affine_transform(
            volume.as_float32(), np.linalg.solve(volume.affine, affine), output_shape=shape
        )
        sphere = Sphere(tuple((affine @ [*(np.array(shape) / 2), 1])[:3]), 15.0, 3.0)
        events = [Event(6 + 20 * n, 10, _CONDITIONS[n % 4]) for n in range(int(count * tr / 20))]
        run = ScanSettings(tr, count, tuple(events), (sphere,), **settings)
        return events, scan(SimulatedScanner(np.maximum(head, 0), affine, run), "benchmark")

    def contrasts(self, count: int) -> dict[str, str]:
        """So many different ones: the conditions, and then their differences."""
        names = list(dict.fromkeys(event.trial_type for event in self.events))
        every = [*names, *(f"{a} - {b}" for a, b in combinations(names, 2))]
        return {f"c{n}": text for n, text in enumerate(islice(every, count))}


def recorded(bold: Path, events: Path) -> Scan:
    return Scan(list(open_recording(bold).volumes("benchmark")), read_events(events))


def enlarged(small: Scan) -> Scan:
    events, volumes = small.simulated(160, 0.5, (128, 128, 72))
    return Scan(list(volumes), [dataclasses.replace(e, trial_type="task") for e in events])


def fast(small: Scan) -> Scan:
    events, volumes = small.simulated(3000, 0.1, (64, 64, 32))
    return Scan(list(volumes), events)
