"""AFNI's real-time input, as Dimon and rtfeedme send it."""

import math
import re
import select
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray

from boldstream.algorithms.errors import InputError
from boldstream.streaming.adapters.assembly.pieces import Piece, Series, sliced
from boldstream.streaming.adapters.receivers.afni_commands import Acquisition, parse
from boldstream.streaming.adapters.receivers.base import as_unsigned, is_unsigned, new_series
from boldstream.streaming.adapters.receivers.tcp import Read, TcpReceiver, listen, reader
from boldstream.streaming.messages import limits, series_kinds
from boldstream.streaming.messages.inbound import RunEnd

END_OF_RUN = b"Et Earello Endorenna utulien!!"

_MOST_TEXT = 2**15
_BETWEEN_RUNS = 4 * 3600.0  # seconds; Dimon keeps its connection
_SECOND_VOLUME = 3  # TRs for which a series that may be a T1 is given to send one

_Echoes = list[NDArray[Any]]


def read_runs(
    read: Read, comes_within: Callable[[float], bool] = lambda _: True
) -> Iterator[Piece | RunEnd]:
    """All that comes on a data channel. ``comes_within`` waits so many seconds for more."""
    channel = _DataChannel(read, comes_within)
    while (text := _text(read)) is not None:
        yield from channel.read_series(parse(text))


class _DataChannel:
    """One sender's series. When the scanner stalls, Dimon ends the run and later begins anew."""

    def __init__(self, read: Read, comes_within: Callable[[float], bool]) -> None:
        self._read, self._comes_within = read, comes_within
        self._plan: Acquisition | None = None
        self._names: dict[str, object] = {}  # with the grid and TR of the first series of each
        # What a series that goes on after a pause takes over:
        self._name = ""
        self._run: str | None = None
        self._volumes = 0
        self._images: list[NDArray[Any]] = []  # of a volume that is not yet whole
        self._unsigned = False

    def read_series(self, plan: Acquisition) -> Iterator[Piece | RunEnd]:
        self._begin(plan)
        kind = series_kinds.kind_from_description(self._name)
        other = kind not in (series_kinds.BOLD, series_kinds.STRUCTURAL)
        known = {"tr": plan.tr, "echoes": len(plan.echo_times)}
        if (echoes := self._volume(plan)) is None:
            return
        waiting = [echoes]
        # Dimon calls every series a time series. Only a second volume proves it to be one.
        signs = [
            series_kinds.is_structural(plan.shape, plan.affine),
            kind == series_kinds.STRUCTURAL,
        ]
        doubtful = any(signs) or (
            not other and series_kinds.may_be_structural(plan.shape, plan.affine)
        )
        if not plan.series_in_time or (doubtful and self._run is None):
            fits = math.prod(plan.shape) <= limits.MAX_VOXELS
            can_run = plan.series_in_time and fits and not all(signs)
            tr = plan.tr if plan.tr and 1 < plan.tr <= limits.MAX_TR else 1.0
            prompt = can_run and self._comes_within(_SECOND_VOLUME * tr)
            second = self._volume(plan) if prompt else None
            if second is None:
                unwanted = series_kinds.other_contrast(self._name)
                series = new_series("afni", structural=True, unwanted=unwanted, **known)
                yield from _pieces(series, plan, 0, echoes)
                second = None if prompt else self._volume(plan)
            while second is not None and not can_run:  # further echoes or inversions
                second = self._volume(plan)
            if second is None:
                self._plan = None
                return
            waiting.append(second)
        series = new_series("afni", kind=kind if other else None, follows=self._run, **known)
        index = 0
        while (echoes := waiting.pop(0) if waiting else self._volume(plan)) is not None:
            yield from _pieces(series, plan, index, echoes)
            index += 1
        self._run, self._volumes = series.run, self._volumes + index
        yield RunEnd(series.run)

    def _begin(self, plan: Acquisition) -> None:
        if not (self._plan and plan.resumes(self._plan, self._volumes)):
            self._run, self._volumes, self._images, self._unsigned = None, 0, [], False
            # Dimon gives all its series one name, which describes only the first, if any.
            like = plan.shape, plan.tr
            self._name = plan.name if self._names.setdefault(plan.name, like) == like else ""
        elif plan.order is not None:
            # Dimon can pause between echoes, but a sender of slices begins with a new volume.
            self._images = []
        self._plan = plan

    def _volume(self, plan: Acquisition) -> _Echoes | None:
        """Each channel's next volume. Channels take turns, image by image."""
        x, y, z = plan.shape
        shape = (x, y, z if plan.order is None else 1)
        size, channels = math.prod(shape) * plan.kind.itemsize, len(plan.echo_times)
        while len(self._images) < channels * len(plan.order or [0]):
            # The mark is as long as a slice or as a volume, whichever the images are.
            if len(block := self._read(size)) < size or block.startswith(END_OF_RUN):
                return None
            self._images.append(np.frombuffer(block, plan.kind).reshape(shape, order="F"))
        images, self._images = self._images, []
        echoes = [np.concatenate(images[n::channels], axis=2) for n in range(channels)]
        if plan.order is not None:
            echoes = [echo[:, :, np.argsort(plan.order)] for echo in echoes]
        # AFNI has no unsigned type, so Dimon labels such data as short.
        self._unsigned = self._unsigned or any(map(is_unsigned, echoes))
        return [as_unsigned(echo) for echo in echoes] if self._unsigned else echoes


def _pieces(series: Series, plan: Acquisition, index: int, echoes: _Echoes) -> Iterator[Piece]:
    for echo, data in enumerate(echoes):
        slices = sliced(data, plan.affine, plan.times)
        yield Piece(series, slices, index, len(slices), None, echo + 1, plan.echo_times[echo], True)


def _text(read: Read) -> str | None:
    text = bytearray()
    while (byte := read(1)) not in (b"", b"\0"):
        text += byte
        if len(text) > _MOST_TEXT:
            raise InputError(f"its AFNI commands are past the limit of {_MOST_TEXT:,} bytes")
    return text.decode("latin-1") if byte else None


class AfniReceiver(TcpReceiver):
    def _talk(self, link: socket.socket, stop: threading.Event) -> None:
        if (request := _text(reader(link, stop, patience=10.0))) is None:
            return
        # A second line names a program for us to run, which we never do.
        form = re.match(r"tcp:[^:\n]*:([0-9]{4,5})\s*(\n|$)", request)
        if form is None or not 1024 <= int(form[1]) <= 65535:
            raise InputError("its data channel must be tcp:HOST:PORT, with a port from 1024 up")
        link.close()
        with ExitStack() as stack:
            with listen(self._host, int(form[1])) as listener:
                data, until = None, time.monotonic() + 30
                while not (data or stop.is_set()) and time.monotonic() < until:
                    data = self._accept(listener)
            if data is None:
                return
            read = reader(stack.enter_context(data), stop, _BETWEEN_RUNS)
            for found in read_runs(read, lambda wait: bool(select.select([data], [], [], wait)[0])):
                if isinstance(found, Piece):
                    self._deliver([found])
                elif not stop.is_set():
                    self._deliver(final=True)
                    self._feed.send(found)
