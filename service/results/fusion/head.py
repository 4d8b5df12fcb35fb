"""Where a run lies in a T1, and in the head coordinates of MEG and TMS."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from boldstream.algorithms.anatomy.linear import coregister
from boldstream.algorithms.core.arrays import F64
from boldstream.algorithms.core.resampling import Image, inverse, moved
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.fusion.markers import (
    LANDMARKS,
    MarkerSet,
    fit_markers,
    head_frame,
    marker_key,
)
from boldstream.algorithms.fusion.sides import check_named_sides
from boldstream.service.inputs.settings import require
from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.service.results.compare.repeats import reference
from boldstream.service.results.fusion.markers import check_within, loose, read_markers
from boldstream.streaming import Map
from boldstream.streaming.files.images import read_image

FRAMES = ("neuromag", "ctf")

_EARS_MM = (70.0, 220.0)  # apart, from a newborn's to well beyond an adult's
_MIDDLE = np.array([0.0, 15.0, 45.0])  # of a brain, in Neuromag's frame
_BRAIN_MM, _HEAD_MM = 115.0, 170.0  # from there


def chosen_map(run: Snapshot, contrast: str | None) -> Map:
    if not run.maps:
        raise InputError(f"run {run.id} has no map, since it had no events")
    if contrast:
        require(contrast, list(run.maps), "contrast")
    return run.maps[contrast or next(iter(run.maps))]


def run_to_t1(run: Snapshot, t1: Image, path: Path) -> F64:
    """The matrix from a run's world to a T1's, which may be from another visit."""
    epi = reference(run)
    assert run.brain
    for own in (epi, run.anatomy.t1 if run.anatomy else epi):
        if np.allclose(own.affine, t1.affine, atol=1e-3) and np.array_equal(own.data, t1.data):
            return np.eye(4)
    try:
        return coregister(epi, run.brain.mask, t1, run.protocol.anatomy.least_agreement)[0]
    except InputError as error:
        raise InputError(f"{path} and run {run.id}: {error}") from None


@dataclass(frozen=True, eq=False)
class HeadCoordinates:
    """``matrix`` leads from a run's world to head coordinates, whose kind is ``frame``."""

    landmarks: MarkerSet
    matrix: F64
    frame: str
    warnings: list[str]
    residuals: dict[str, float]

    @classmethod
    def of(cls, run: Snapshot, landmarks: Path, t1: Path | None, frame: str = FRAMES[0]) -> Self:
        """From landmarks that were picked in the T1, or else are in the run's own world."""
        found = _landmarks(given := read_markers(landmarks))
        if found is None:
            raise InputError(
                f"{landmarks}: needs rows named nasion, lpa and rpa; it has "
                + ", ".join(map(repr, given.names[:10]))
            )
        check_named_sides(found)
        warnings = [
            f"{landmarks} is taken to be in the coordinates of run {run.id}. If it was picked in a "
            "T1, give that with --t1, since the head may have lain differently"
        ]
        if t1:
            image = Image(*read_image(t1))
            warnings = check_within(found, image, t1)
            places = moved(inverse(run_to_t1(run, image, t1)), found.places)
            found = MarkerSet(found.source, found.names, places)
        nasion, left, right = found.places
        head = cls(found, head_frame(nasion, left, right, frame), frame, warnings, {})
        brain = Image(run.brain.mask, run.affine).places() if run.brain else _MIDDLE[None]
        if run.brain and np.quantile(head._from_middle(brain), 0.8) > _BRAIN_MM:
            raise InputError(
                f"{landmarks}: the brain of run {run.id} does not lie above these landmarks; give "
                "them in RAS+ mm, with --t1 for the image that they were picked in"
            )
        return head

    def fitted(self, measured: MarkerSet) -> "HeadCoordinates":
        """The head coordinates in which the three landmarks were ``measured``."""
        fit = fit_markers(self.landmarks, measured)
        nasion, left, right = fit.target.places
        # The fit would turn a mirrored triangle over, and the brain with it.
        if head_frame(nasion, left, right, FRAMES[0])[2, 2] < 0.5:
            raise InputError(
                f"{measured.source}: z does not point up from these landmarks, so they are "
                "mirrored or not in head coordinates; check that lpa and rpa are not swapped"
            )
        residuals = dict(zip(fit.source.names, fit.residuals.tolist(), strict=True))
        return HeadCoordinates(
            self.landmarks, fit.matrix, "head", self.warnings + loose(fit), residuals
        )

    def bring(self, points: MarkerSet) -> F64:
        """Points in these head coordinates, in the run's world."""
        if np.abs(points.places).max() < 16:  # no cortex is so near the origin
            raise InputError(f"{points.source}: the points look like cm or metres; give them in mm")
        places = moved(inverse(self.matrix), points.places)
        if (gaps := self._from_middle(places)).max() > _HEAD_MM:
            raise InputError(
                f"{points.source}: point {points.names[gaps.argmax()]!r} lies far outside the "
                "head; give head coordinates in mm"
            )
        return places

    def _from_middle(self, places: F64) -> F64:
        nasion, left, right = self.landmarks.places
        in_head = moved(head_frame(nasion, left, right, FRAMES[0]), places)
        return np.asarray(np.linalg.norm(in_head - _MIDDLE, axis=1))


def head_and_points(
    run: Snapshot, landmarks: Path, t1: Path | None, frame: str | None, table: Path | None
) -> tuple[HeadCoordinates, tuple[list[str], F64] | None]:
    """The head coordinates of a table of points, and the points in the run's world."""
    if frame:
        require(frame, FRAMES, "frame")
    points = read_markers(table, named=False) if table else None
    measured = _landmarks(points) if points else None
    if not (frame or measured):
        # There is no default, since the wrong frame is a quarter turn off and still in the head.
        raise InputError(
            "say which head coordinates: --frame neuromag (x to the right ear) or --frame ctf (x "
            "to the nasion); or add rows nasion, lpa and rpa to --points"
        )
    head = HeadCoordinates.of(run, landmarks, t1, frame or FRAMES[0])
    if measured:
        expected, head = moved(head.matrix, head.landmarks.places), head.fitted(measured)
        if frame and np.abs(expected - measured.places).max() > 30:
            raise InputError(f"{table}: its nasion, lpa and rpa are not in the {frame} frame")
    if points is None:
        return head, None
    # Without the other two landmarks, "NA" is a point that lacks a name, and not a nasion.
    used = LANDMARKS if measured else ()
    kept = [n for n, name in enumerate(points.names) if marker_key(name) not in used]
    if not kept:
        return head, None
    points = MarkerSet(points.source, [points.names[n] for n in kept], points.places[kept])
    return head, (points.names, head.bring(points))


def _landmarks(markers: MarkerSet) -> MarkerSet | None:
    """The nasion and the left and right ears, in that order, if all three are there."""
    keys = list(map(marker_key, markers.names))
    if not set(LANDMARKS) <= set(keys):
        return None
    rows = [n for landmark in LANDMARKS for n, key in enumerate(keys) if key == landmark]
    found = MarkerSet(markers.source, [markers.names[n] for n in rows], markers.places[rows])
    found.check()
    if not _EARS_MM[0] < (apart := np.linalg.norm(found.places[1] - found.places[2])) < _EARS_MM[1]:
        raise InputError(
            f"{markers.source}: the ears are {apart:.3g} apart, so the unit is not mm; give mm"
        )
    return found
