"""vsend, the Siemens add-on that feeds MURFI: a header and an image on each connection."""

import math
import re
import socket
import struct
import threading
import time
from dataclasses import replace

import numpy as np

from boldstream.algorithms.errors import InputError
from boldstream.streaming.adapters.assembly.pieces import Piece, Series, cut, sliced
from boldstream.streaming.adapters.receivers.base import as_unsigned, is_unsigned, new_series
from boldstream.streaming.adapters.receivers.tcp import Read, TcpReceiver, reader
from boldstream.streaming.messages import checks, limits, series_kinds

_HEADER = 616
_MARKS = (b"ERTI", b"SIMU")
_TYPES = {
    "int16_t": "i2",
    "uint16_t": "u2",
    "int32_t": "i4",
    "uint32_t": "u4",
    "float32_t": "f4",
    "float64_t": "f8",
}
_RAW_LATELY = 60.0  # seconds


def read_image(read: Read) -> tuple[Piece, bool] | None:
    """The next image and whether the scanner has corrected it; None if there is none."""
    head = read(8)
    if not head:
        return None
    head = bytes(head + read(_HEADER - 8) if head[:4] in _MARKS else read(_HEADER))
    if len(head) < _HEADER or head[:4] not in _MARKS:
        raise InputError("it does not begin with a vsend header")

    def text(start: int, size: int) -> str:
        return head[start : start + size].split(b"\0")[0].decode("latin-1").strip()

    order = "<" if head[428] else ">"
    width, height, slices = shape = struct.unpack_from(order + "3i", head, 464)
    tr, delay, current, total = struct.unpack_from(order + "4i", head, 540)
    affine = np.array(struct.unpack_from(order + "16f", head, 476)).reshape(4, 4)
    checks.check_shape(shape, limits.MAX_STRUCTURAL_VOXELS)
    checks.check_affine(affine)
    if text(412, 16) not in _TYPES or text(140, 16) not in ("3D", "3Dt", "2Dzt"):
        raise InputError("its image is not a whole volume of real numbers")
    kind, side = np.dtype(order + _TYPES[text(412, 16)]), math.ceil(math.sqrt(slices))
    size = width * height * (side**2 if head[429] else slices) * kind.itemsize
    if len(voxels := read(size)) < size:
        raise InputError("its image is cut short")
    if head[429]:
        mosaic = np.frombuffer(voxels, kind).reshape(side * height, side * width).T
        data = np.stack([cut(mosaic, n, side, shape) for n in range(slices)], axis=2)
    else:
        data = np.frombuffer(voxels, kind).reshape(shape, order="F")
    if is_unsigned(data):
        data = as_unsigned(data)
    # A TR of 0 means that the sender does not know it; the delay alone is no volume time.
    seconds = (tr + max(delay, 0)) / 1000 if tr > 0 else None
    series = _series(text(12, 64), text(76, 64), text(140, 16) == "3D", seconds, total)
    index = max(current - 1, 0)
    return Piece(series, sliced(data, affine), index, slices, ordered=True), bool(head[556])


def _series(uid: str, scan_type: str, single: bool, tr: float | None, total: int) -> Series:
    kind = series_kinds.kind_from_description(scan_type)
    if kind == series_kinds.STRUCTURAL:
        single = single or total <= 1
    if single and not re.search("epi|ep2d|bold", scan_type.lower()):
        return Series(uid, structural=True, unwanted=series_kinds.other_contrast(scan_type))
    return Series(uid, tr=tr, volumes=total, kind=None if kind == series_kinds.BOLD else kind)


class VsendReceiver(TcpReceiver):
    _current: tuple[str, Series, set[int]] | None = None
    _raw = -_RAW_LATELY

    def _talk(self, link: socket.socket, stop: threading.Event) -> None:
        read = reader(link, stop, patience=30.0)
        while found := read_image(read):
            with self._lock:
                pieces = self._named(*found)
            self._deliver(pieces)

    def _named(self, piece: Piece, corrected: bool) -> list[Piece]:
        sent, index = piece.series, piece.index or 0
        if not corrected:
            self._raw = time.monotonic()
        elif time.monotonic() - self._raw < _RAW_LATELY:
            return []
        else:
            self._feed.warn("The scanner sends corrected images, so motion figures are too low.")
        # Some senders use one UID for every run.
        if not self._current or self._current[0] != sent.key or index in self._current[2]:
            known = ("structural", "unwanted", "kind", "tr", "volumes")
            fields = {name: getattr(sent, name) for name in known}
            self._current = sent.key, new_series("vsend", **fields), set()
        self._current[2].add(index)
        return [replace(piece, series=self._current[1])]
