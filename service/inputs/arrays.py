"""A run and its events as a notebook holds them: in arrays, images, lists and data frames."""

import csv
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.events import Event
from boldstream.streaming import Volume
from boldstream.streaming.files import timing
from boldstream.streaming.files.images import sides_of
from boldstream.streaming.files.kinds import find_kind
from boldstream.streaming.files.text import warn_once
from boldstream.streaming.messages import checks, limits
from boldstream.streaming.messages.sides import CAUSES, Sides

_MM_PER_UNIT = {1: 1000.0, 3: 0.001}  # by NIfTI's codes
_COLUMNS = ("onset", "duration", "trial_type", "modulation")


class ImageRun:
    """A nibabel image, or an array with its affine, checked as a file would be.

    An image that was loaded from a file has that file's sidecar too.
    """

    def __init__(self, bold: Any, affine: Any, tr: float | None) -> None:
        if not isinstance(bold, nib.spatialimages.SpatialImage):
            bold = _as_image(np.asarray(bold), affine)
        elif affine is not None:
            raise InputError("an image has its own affine; give affine only with an array")
        elif bold.affine is None:
            raise InputError(f"{CAUSES['unknown']}; give the image an affine")
        if len(bold.shape) != 4:
            raise InputError(f"the shape is {list(bold.shape)}; give the run as [x, y, z, volume]")
        checks.check_shape(bold.shape[:3])
        checks.check_range(bold.shape[3], "the number of volumes", 2, limits.MAX_VOLUMES)
        file = bold.get_filename()
        path, self._stored = Path(file or "the image"), bold.dataobj
        sidecar = timing.read_sidecar(path) if file else timing.Sidecar()
        self._sides: Sides = sidecar.left_and_right or "known"
        if not isinstance(bold, nib.AnalyzeImage):
            bold = nib.Nifti1Image(bold.dataobj, bold.affine)
        # An Analyze header holds no affine, so one that was made in memory has the caller's.
        elif file or isinstance(bold.header, nib.Nifti1Header):
            self._sides = sidecar.left_and_right or sides_of(bold)
        if self._sides != "known":
            warn_once("%s: %s", path, CAUSES[self._sides])
        header, self._affine = bold.header, np.array(bold.affine, np.float64)
        self._affine[:3] *= _MM_PER_UNIT.get(int(header.get("xyzt_units", 0)) & 7, 1.0)
        checks.check_affine(self._affine)
        timing.check_even(sidecar)
        self.tr = timing.find_tr(path, sidecar, header) if tr is None else float(tr)
        self._kind = find_kind(path, sidecar) if file else None
        self.slice_axis, self._phase_axis = timing.find_axes(sidecar, header)
        self._times = timing.find_slice_times(path, sidecar, header, self.slice_axis, self.tr)

    def volumes(self, run: str) -> Iterator[Volume]:
        stored, slope, intercept = self._stored, 1.0, 0.0
        # Scaled as a file's volumes are, since another rounding would give other numbers.
        if isinstance(stored, nib.arrayproxy.ArrayProxy):
            stored, slope, intercept = stored.get_unscaled(), stored.slope, stored.inter
        data = np.asarray(stored)
        _check_type(data)
        for index in range(data.shape[3]):
            yield Volume(
                run,
                index,
                np.array(data[..., index], order="F"),
                self._affine,
                self.tr,
                slice_times=self._times,
                slice_axis=self.slice_axis,
                phase_axis=self._phase_axis,
                volumes=data.shape[3],
                slope=float(slope),
                intercept=float(intercept),
                kind=self._kind,
                sides=self._sides,
            )


def event_files(events: Any, scratch: Path) -> list[Path]:
    """The files that hold ``events``. Those in memory are written to ``scratch`` as a table.

    They are then read like any other table, with the same columns, checks and messages.
    """
    if isinstance(events, str | Path):
        return [Path(events)]
    if hasattr(events, "to_dict"):  # a pandas DataFrame
        events = events.astype(object).where(events.notna(), None).to_dict("records")
    try:
        if isinstance(events, Mapping):
            events = [dict(zip(events, r, strict=True)) for r in zip(*events.values(), strict=True)]
        events = [] if events is None else list(events)
        if all(isinstance(each, str | Path) for each in events):
            return list(map(Path, events))
        rows = list(map(_row, events))
    except (TypeError, ValueError):
        raise InputError(
            "give events as a file, a DataFrame, or a list of (onset, duration, trial_type)"
        ) from None
    columns = list(dict.fromkeys(name for row in rows for name in row))
    with scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerow(columns)
        # An event that states no amplitude is not to be skipped for it.
        filled = ({"modulation": 1, "amplitude": 1} | row for row in rows)
        writer.writerows([_cell(row.get(name)) for name in columns] for row in filled)
    return [scratch]


def _as_image(data: Any, affine: Any) -> Any:
    if affine is None or np.shape(affine) != (4, 4):
        raise InputError("an array needs its affine, 4 x 4, which tells left from right")
    _check_type(data)
    checks.check_affine(affine := np.array(affine, np.float64))
    return nib.Nifti2Image(data, affine, dtype=np.float32)


def _check_type(data: Any) -> None:
    if data.dtype.kind not in "iuf":
        raise InputError(f"the voxels are of type {data.dtype}; give real numbers")


def _row(event: Event | Mapping[str, Any] | Sequence[Any]) -> dict[str, Any]:
    if isinstance(event, Mapping):
        return dict(event)
    cells = astuple(event) if isinstance(event, Event) else event
    if isinstance(cells, str) or len(cells) < 2:
        raise ValueError
    return dict(zip(_COLUMNS[: len(cells)], cells, strict=True))


def _cell(value: Any) -> str:
    return (
        "n/a" if value is None or (isinstance(value, float) and math.isnan(value)) else str(value)
    )
