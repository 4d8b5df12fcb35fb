"""A simulated task, and what a subject who is late, or who stops, makes of it."""

from boldstream.algorithms.glm.design import shifted
from boldstream.algorithms.simulation import Sphere
from boldstream.streaming import Event
from tests import scans

DESIGN = [Event(12.0 + 28 * n, 14.0, "tap") for n in range(8)]
COUNT = 120
BLOB = Sphere(scans.LEFT, 13.0, 3.0)


def scanned(done, run="run", seed=0):
    """The volumes of a subject who does these events."""
    return scans.volumes(run, volumes=COUNT, events=tuple(done), spheres=(BLOB,), seed=seed)


def late(seconds, run="run"):
    return scanned(shifted(DESIGN, seconds), run)


def stopping(run="run"):
    """The last three blocks are missed, from 152 s on."""
    return scanned(DESIGN[:5], run)
