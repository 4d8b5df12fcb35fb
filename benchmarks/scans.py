"""The runs that are timed."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from msgspec.structs import replace
from nibabel.affines import rescale_affine, voxel_sizes
from scipy.ndimage import affine_transform

from boldstream.algorithms.simulation import ScanSettings, SimulatedScanner, Sphere
from boldstream.service.inputs.events import read_events
from boldstream.service.inputs.recording import open_recording
from boldstream.service.validation.example import scan
from boldstream.streaming import Event, Volume


@dataclasses.dataclass
class Scan:
    volumes: list[Volume]
    events: list[Event]

    def repeated(self, count: int, run: str) -> tuple[list[Event], Iterator[Volume]]:
        """The same over and over, as one run."""
        period, tr = len(self.volumes), self.volumes[0].tr
        events = [
            dataclasses.replace(event, onset=event.onset + start * tr)
            for start in range(0, count, period)
            for event in self.events
        ]
        fields = {"run": run, "volumes": count}
        return events, (replace(self.volumes[n % period], index=n, **fields) for n in range(count))


def recorded(bold: Path, events: Path) -> Scan:
    return Scan(list(open_recording(bold).volumes("benchmark")), read_events(events))


def enlarged(small: Scan, shape: tuple[int, int, int] = (128, 128, 72)) -> Scan:
    """One real volume on a finer grid, with simulated motion, noise and activation at TR 0.5 s."""
    volume = small.volumes[len(small.volumes) // 2]
    zooms = voxel_sizes(volume.affine) * volume.shape / shape
    affine = rescale_affine(volume.affine, volume.shape, zooms, shape)
    head = affine_transform(
        volume.as_float32(), np.linalg.solve(volume.affine, affine), output_shape=shape
    )
    centre = tuple((affine @ [*(np.array(shape) / 2), 1])[:3])
    events = tuple(Event(6 + 20 * n, 10, "task") for n in range(4))
    settings = ScanSettings(
        volumes=160, tr=0.5, events=events, spheres=(Sphere(centre, 15.0, 3.0),)
    )
    return Scan(
        list(scan(SimulatedScanner(np.maximum(head, 0), affine, settings), "benchmark")),
        list(events),
    )
