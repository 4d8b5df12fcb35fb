"""Sending volumes at a scanner's pace."""

import time
from collections.abc import Iterable, Iterator

from msgspec.structs import replace

from boldstream.streaming import Volume


def paced(volumes: Iterable[Volume], speed: float) -> Iterator[Volume]:
    """Each volume when it is due at ``speed`` times real time; 0 does not wait."""
    began = None
    for volume in volumes:
        began = began or time.monotonic()
        if speed:
            time.sleep(max(0.0, began + volume.index * volume.tr / speed - time.monotonic()))
        yield replace(volume, replayed=True)
