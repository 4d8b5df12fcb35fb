"""A recorded run, read one volume at a time."""

import math
import os
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace
from nibabel.openers import ImageOpener

from boldstream.algorithms.core.arrays import F64, Shape
from boldstream.algorithms.errors import InputError
from boldstream.streaming import Volume
from boldstream.streaming.files import timing
from boldstream.streaming.files.images import load, reading, sides_of
from boldstream.streaming.files.kinds import find_kind
from boldstream.streaming.messages import checks, limits
from boldstream.streaming.messages.series_kinds import BOLD
from boldstream.streaming.messages.sides import Sides

__all__ = ["Recording", "open_recording"]


@dataclass(frozen=True, eq=False)
class Recording:
    """A 4D file, as `open_recording` returns it. Its ``len`` is the number of volumes.

    Parameters
    ----------
    path : Path
        The file.
    shape : tuple of 3 int
        The size of one volume.
    affine : ndarray, shape (4, 4)
        Maps voxel indices to RAS+ mm.
    tr : float
        The repetition time, in seconds.
    slice_times : tuple of float or None
        For each slice along ``slice_axis``, the seconds from the start of the volume.
    slice_axis, phase_axis : int
        The axes of the slices and of phase encoding. The second is None if it is unknown.
    series : str or None
        The scanner's series description.
    kind : str, optional
        The kind of series, such as "bold" or "diffusion", if the file says.
    sides : {"known", "unknown", "disputed"}
        Whether the header tells left from right.
    """

    path: Path
    shape: Shape
    affine: F64
    tr: float
    slice_times: tuple[float, ...] | None
    slice_axis: int
    phase_axis: int | None
    series: str | None
    # nibabel's description of the voxels on disk.
    _stored: Any = field(repr=False)
    kind: str | None = None
    sides: Sides = "known"

    def __len__(self) -> int:
        return int(self._stored.shape[3])

    @property
    def why_no_map(self) -> str | None:
        """What to tell the user if this is not BOLD."""
        if self.kind in (None, BOLD):
            return None
        return (
            f"This series is {self.kind}, not BOLD, so it gets no map. If it is BOLD after all, "
            "name it and its sidecar as BIDS does, such as sub-01_task-motor_bold."
        )

    def volumes(self, run: str) -> Iterator[Volume]:
        """Read the volumes in order.

        Parameters
        ----------
        run : str
            The run's name to give them.

        Yields
        ------
        Volume
            Each volume as stored, with the file's slope and intercept.
        """
        stored = self._stored
        size = math.prod(self.shape) * stored.dtype.itemsize
        # One pass through one stream: slicing would unpack a .gz from its start for each volume.
        with reading(self.path), ImageOpener(stored.file_like) as file:
            file.seek(stored.offset)
            for index in range(len(self)):
                raw = file.read(size)
                if len(raw) < size:
                    raise EOFError
                yield Volume(
                    run,
                    index,
                    np.frombuffer(raw, stored.dtype).reshape(self.shape, order="F"),
                    self.affine,
                    self.tr,
                    slice_times=self.slice_times,
                    slice_axis=self.slice_axis,
                    phase_axis=self.phase_axis,
                    series=self.series,
                    volumes=len(self),
                    slope=float(stored.slope),
                    intercept=float(stored.inter),
                    kind=self.kind,
                    sides=self.sides,
                )
            # gzip compares its checksum only on reaching the end.
            file.read(1)


def open_recording(path: str | Path, tr: float | None = None) -> Recording:
    """Check a 4D NIfTI or Analyze file and read its timing, or raise InputError.

    Parameters
    ----------
    path : str or Path
        The file. A BIDS sidecar is read too, if there is one.
    tr : float, optional
        A repetition time in seconds, which overrides the file's.

    Returns
    -------
    Recording
        The file's description. No volume has been read yet.
    """
    path = Path(path)
    if tr is not None:
        checks.check_tr(tr)
    with reading(path):
        image, affine = load(path)
        shape = image.shape
        if len(shape) < 4 or shape[3] < 2 or any(side != 1 for side in shape[4:]):
            raise InputError(f"its shape is {list(shape)}; give a 4D file with all of the run")
        checks.check_shape(shape[:3])
        checks.check_range(shape[3], "the number of volumes", 2, limits.MAX_VOLUMES)
        _check_complete(image.dataobj)
    sidecar = timing.read_sidecar(path)
    kind = find_kind(path, sidecar)
    with reading(path):
        if kind in (None, BOLD):
            timing.check_even(sidecar)
        tr = timing.find_tr(path, sidecar, image.header) if tr is None else float(tr)
    slice_axis, phase_axis = timing.find_axes(sidecar, image.header)
    times = timing.find_slice_times(path, sidecar, image.header, slice_axis, tr)
    series = "".join(filter(str.isprintable, sidecar.series_description or ""))
    return Recording(
        path,
        (int(shape[0]), int(shape[1]), int(shape[2])),
        affine,
        tr,
        slice_times=times,
        slice_axis=slice_axis,
        phase_axis=phase_axis,
        series=series[: limits.MAX_NAME_CHARS].strip() or None,
        _stored=image.dataobj,
        kind=kind,
        sides=sidecar.left_and_right or sides_of(image),
    )


def _check_complete(stored: Any) -> None:
    """Find a short file now, not minutes into a replay."""
    needed = stored.offset + math.prod(map(int, stored.shape)) * stored.dtype.itemsize
    path = Path(stored.file_like)
    if path.suffix.lower() == ".gz":
        # A gzip file ends with its unpacked size, which spares unpacking a sound one.
        with path.open("rb") as packed:
            packed.seek(-4, os.SEEK_END)
            if int.from_bytes(packed.read(), "little") == needed % 2**32:
                return
    with ImageOpener(stored.file_like) as file:
        file.seek(needed - 1)
        if not file.read(1):
            raise EOFError


def paced(volumes: Iterable[Volume], speed: float) -> Iterator[Volume]:
    """Yield each volume when it is due at ``speed`` times real time; 0 does not wait."""
    began = None
    for volume in volumes:
        began = began or time.monotonic()
        if speed:
            time.sleep(max(0.0, began + volume.index * volume.tr / speed - time.monotonic()))
        yield replace(volume, replayed=True)
