"""Pyneal's scanner side, which sends over a ZeroMQ PAIR socket and waits for each reply."""

import json
import math
import socket
import threading
from collections import deque
from dataclasses import dataclass, field

import numpy as np
from nibabel.affines import voxel_sizes
from numpy.typing import NDArray

from boldstream.algorithms.core.arrays import F64
from boldstream.algorithms.errors import InputError
from boldstream.streaming.adapters.assembly.pieces import Piece, Series, sliced
from boldstream.streaming.adapters.feed import Feed
from boldstream.streaming.adapters.options import Options
from boldstream.streaming.adapters.receivers.base import Hosts, new_series
from boldstream.streaming.adapters.receivers.tcp import Bytes, TcpReceiver, reader
from boldstream.streaming.adapters.receivers.zmtp import Pair
from boldstream.streaming.messages import checks, limits
from boldstream.streaming.messages.headers import voxel_type

_MOST_HEADER = 2**16


@dataclass
class _Progress:
    """How far a sender has come with its series. ``source`` is its address and its grid."""

    series: Series
    source: tuple[object, ...]
    indices: set[int] = field(default_factory=set)


class PynealReceiver(TcpReceiver):
    # Each run has a sender of its own, which stays connected until someone stops it.
    _most_connections = limits.MAX_CLIENTS

    def __init__(self, host: str, port: int, hosts: Hosts, feed: Feed, options: Options) -> None:
        super().__init__(host, port, hosts, feed, options)
        self._recent: deque[_Progress] = deque(maxlen=self._most_connections)

    def _talk(self, link: socket.socket, stop: threading.Event) -> None:
        pair = Pair(reader(link, stop, patience=math.inf), link.sendall)
        try:
            Pair(reader(link, stop, patience=10.0), link.sendall).greet()
            self._converse(pair, link.getpeername()[0])
        except (EOFError, OSError):
            return

    def _converse(self, pair: Pair, address: str) -> None:
        progress: _Progress | None = None
        greeted = False
        while True:
            frames = pair.receive([_MOST_HEADER, limits.MAX_FRAME_BYTES])
            if len(frames) == 1 and not frames[0].startswith(b"{"):
                progress, greeted = None, True
                pair.send(frames[0])
                continue
            if len(frames) == 1:  # the voxels are a message of their own
                frames += pair.receive([limits.MAX_FRAME_BYTES])
            try:
                index, data, affine, tr = _volume(*frames)
                source = (address, data.shape, tr)
                with self._lock:
                    if not (progress or greeted):
                        progress = self._interrupted(source, index)
                    if progress is None or index in progress.indices:
                        axis = slice_axis(data.shape, affine)
                        progress = _Progress(new_series("pyneal", tr=tr, slice_axis=axis), source)
                        self._recent.appendleft(progress)
                    progress.indices.add(index)
                slices = sliced(data, affine)
                self._deliver([Piece(progress.series, slices, index, len(slices), ordered=True)])
            except InputError as error:
                self._feed.warn(f"A volume from Pyneal was refused: {error}.")
                pair.send(b"refused")  # never STOP, which would halt the sender
            else:
                pair.send(b"received")

    def _interrupted(self, source: tuple[object, ...], index: int) -> _Progress | None:
        """After a break in the network, a sender goes on with its series and does not greet."""
        begun = [each for each in self._recent if each.source == source]
        behind = [each for each in begun if max(each.indices) < index]
        return max(behind, key=lambda each: max(each.indices) == index - 1, default=None)


def slice_axis(shape: tuple[int, ...], affine: F64) -> int:
    """Guess the slice axis from the grid.

    Pyneal turns every volume to RAS+, so only the grid can tell how it was sliced.

    Pixels are square, and a slice is mostly wider than the stack is deep. In doubt it is axial.
    """
    sizes = voxel_sizes(affine)
    others = {axis: [other for other in range(3) if other != axis] for axis in range(3)}
    square = [axis for axis, (a, b) in others.items() if abs(sizes[a] / sizes[b] - 1) < 0.005]
    if len(square) == 1 and shape[square[0]] <= max(shape[other] for other in others[square[0]]):
        return square[0]
    for axis, (a, b) in others.items():
        if shape[axis] < min(shape[a], shape[b]) * (1 if shape[a] == shape[b] else 0.6):
            return axis
    return 2


def _volume(header: Bytes, voxels: Bytes) -> tuple[int, NDArray[np.generic], F64, float | None]:
    """The index, the voxels, the affine and the TR in seconds."""
    try:
        fields = json.loads(header)
        index, shape = int(fields["volIdx"]), [int(side) for side in fields["shape"]]
        matrix, kind = fields["affine"], voxel_type(fields["dtype"])
        affine = np.array(json.loads(matrix) if isinstance(matrix, str) else matrix, float)
        affine, tr = affine.reshape(4, 4), float(fields.get("TR") or 0)
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        raise InputError("its header lacks volIdx, shape, dtype or affine") from None
    checks.check_shape(shape)
    checks.check_affine(affine)
    checks.check_range(index, "volIdx", 0, limits.MAX_VOLUMES - 1)
    if len(voxels) != math.prod(shape) * kind.itemsize:
        raise InputError("its voxels do not fit its shape")
    seconds = tr / 1000 if tr > limits.MAX_TR else tr  # as from Philips
    return index, np.frombuffer(voxels, kind).reshape(shape), affine, seconds or None
