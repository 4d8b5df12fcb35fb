"""Putting a run's volumes back in order, and knowing one that was seen before."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass

from boldstream.streaming import Volume

_MOST_HELD = 64
_MOST_BYTES = 256 * 2**20


def fingerprint(volume: Volume) -> int:
    """The same for a volume that is sent twice; noise makes it differ for any other."""
    voxels = volume.data.ravel("F")
    return zlib.crc32(voxels[:: len(voxels) // 2000 | 1].tobytes())


@dataclass(frozen=True)
class Arrival:
    volume: Volume
    at: float | None  # by `perf_counter`
    late_s: float | None


class Reorder:
    """Holds volumes that overtook an earlier one. ``next`` is the index that is due."""

    def __init__(self) -> None:
        self.next = 0
        self.held: dict[int, Arrival] = {}

    def add(self, arrival: Arrival) -> Iterator[Arrival]:
        """The volumes that are now due. One that was given up is too late for the model."""
        volume = arrival.volume
        if volume.index >= self.next:
            self.held[volume.index] = arrival
        if len(self.held) > min(_MOST_HELD, _MOST_BYTES / volume.data.nbytes):
            return self.skip()
        return self._due()

    def skip(self) -> Iterator[Arrival]:
        """Give up the first gap."""
        self.next = min(self.held, default=self.next)
        return self._due()

    def _due(self) -> Iterator[Arrival]:
        while self.next in self.held:
            self.next += 1
            yield self.held.pop(self.next - 1)
