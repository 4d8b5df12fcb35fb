"""A run's motion-corrected brain voxels on disk, so that memory need not grow with the run.

The file has a row for each volume index and a little-endian int16 for each brain voxel, x fastest:
its difference from the reference, in units of 0.01% of the reference's median.
"""

import logging
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from boldstream.algorithms.core.arrays import F32, Ints
from boldstream.algorithms.core.jit import kernel
from boldstream.service.storage.open_files import OpenFile

log = logging.getLogger(__name__)

FILE = "desc-aligned_series.i16"
_UNIT = 0.1  # with the median at 1000
_MOST_WAITING = 64


class AlignedSeries:
    """Reads a run's motion-corrected volumes.

    ``reference`` has the brain's voxels, scaled to a median of 1000.

    Readers on other threads can outlive the renaming of its folder.
    """

    def __init__(self, reference: F32, lost: Iterable[int] = ()) -> None:
        self.reference = reference
        self.rows = 0
        self.lost = set(lost)
        self._file: OpenFile | None = None

    def open(self, path: Path, flags: int = os.O_RDONLY) -> Self:
        file = OpenFile(path, flags)
        with file.use() as descriptor:
            self.rows = os.fstat(descriptor).st_size // (2 * len(self.reference))
        self._file = file
        return self

    def volume(self, index: int) -> F32:
        row = np.zeros(len(self.reference), "<i2")
        with self._reading() as file:
            if file is not None:
                os.preadv(file, [row.data], index * row.nbytes)
        return self.reference + np.float32(_UNIT) * row.astype(np.float32)

    def block(self, indices: Ints, voxels: slice) -> F32:
        """``[volume, voxel]`` for a range of the voxels."""
        reference = self.reference[voxels]
        rows = np.zeros((len(indices), len(reference)), "<i2")
        with self._reading() as file:
            for row, index in zip(rows, indices.tolist(), strict=True):
                if file is not None:
                    os.preadv(file, [row.data], 2 * (index * len(self.reference) + voxels.start))
        return reference + np.float32(_UNIT) * rows.astype(np.float32)

    def mean(self, voxels: Ints, indices: Ints) -> F32:
        """The mean of some voxels, given in rising order, at each of these volumes."""
        span = np.zeros(voxels[-1] - voxels[0] + 1, "<i2")
        within, totals = voxels - voxels[0], np.zeros(len(indices), np.float32)
        with self._reading() as file:
            for row, index in enumerate(indices.tolist()):
                place = 2 * (index * len(self.reference) + int(voxels[0]))
                if file is not None and os.preadv(file, [span.data], place) == span.nbytes:
                    totals[row] = span[within].sum()
        return np.float32(self.reference[voxels].mean()) + totals * np.float32(_UNIT / len(voxels))

    @contextmanager
    def _reading(self) -> Iterator[int | None]:
        """The file's descriptor; None if there is no file."""
        if self._file is None:
            yield None
            return
        with self._file.use() as descriptor:
            yield descriptor


class AlignedSeriesWriter(AlignedSeries):
    """Writes off the caller's thread. Rows that the disk does not take are ``lost``."""

    def __init__(self, path: Path, reference: F32, order: NDArray[np.uint32]) -> None:
        super().__init__(reference[order])
        self._path, self._order = path, order
        self._thread = ThreadPoolExecutor(1, "series")
        self._given = self._done = 0

    def add(self, index: int, aligned: F32) -> None:
        if self._given - self._done > _MOST_WAITING:
            self.lost.add(index)
            return
        self._given += 1
        self._thread.submit(self._write, index, aligned)

    @property
    def is_writing(self) -> bool:
        return self._given > self._done

    def flush(self) -> None:
        self._thread.submit(int).result()

    def sync(self) -> bool:
        """Bring the rows so far onto the disk. False if any is lost."""
        self.flush()
        if self._file is not None:
            with self._file.use() as file:
                os.fsync(file)
        return not self.lost

    def go_on_after(self, index: int) -> bool:
        """Take over the rows that the file already has, unless they end before this one."""
        self.flush()
        self.rows = index + 1
        return not self.lost and self._path.stat().st_size >= 2 * self.rows * len(self.reference)

    def move(self, path: Path) -> None:
        """Give the file another name. Readers keep the one that this replaces."""
        self.flush()
        if self._file is not None:
            self._path.replace(path)
            self._file.path = path.resolve()
        self._path = path

    def close(self) -> None:
        self._thread.shutdown(wait=False)

    def _write(self, index: int, aligned: F32) -> None:
        try:
            row = _encode(aligned, self._order, self.reference)
            if self._file is None:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                self.open(self._path, os.O_RDWR | os.O_CREAT)
            assert self._file is not None
            with self._file.use() as file:
                if os.pwrite(file, row.data, index * row.nbytes) < row.nbytes:
                    self.lost.add(index)
        except Exception as error:
            # A failing disk has its own alert, and anything else is a fault of ours.
            if not isinstance(error, OSError):
                log.exception("could not write volume %d of the aligned series", index)
            self.lost.add(index)
        self.rows = index + 1
        self._done += 1


@kernel
def _encode(aligned: F32, order: NDArray[np.uint32], reference: F32) -> NDArray[Any]:
    row = np.empty(len(order), np.int16)
    for v in range(len(order)):
        steps = np.rint((aligned[order[v]] - reference[v]) * np.float32(1 / _UNIT))
        row[v] = np.int16(min(max(steps, np.float32(-32767)), np.float32(32767)))
    return row
