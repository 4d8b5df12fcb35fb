"""AFNI's real-time input, as Dimon and rtfeedme send it."""

import re
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import count

import numpy as np

from boldstream.algorithms.errors import InputError
from boldstream.streaming.adapters.pieces import Piece, sliced
from boldstream.streaming.adapters.receivers.afni_commands import Acquisition, parse
from boldstream.streaming.adapters.receivers.base import new_series
from boldstream.streaming.adapters.receivers.tcp import Read, TcpReceiver, listen, reader
from boldstream.streaming.inbound import RunEnd

END_OF_RUN = b"Et Earello Endorenna utulien!!"

_MOST_TEXT = 2**15
_BETWEEN_RUNS = 4 * 3600.0  # seconds; Dimon keeps its connection


def read_runs(read: Read) -> Iterator[Piece | RunEnd]:
    """All that comes on a data channel."""
    while (text := _text(read)) is not None:
        plan = parse(text)
        series = new_series(
            "afni", tr=plan.tr, echoes=len(plan.echo_times), structural=not plan.series_in_time
        )
        for index in count():
            if (echoes := _volume(read, plan)) is None:
                break
            for echo, data in enumerate(echoes):
                slices = sliced(data, plan.affine, plan.times)
                yield Piece(
                    series, slices, index, len(slices), None, echo + 1, plan.echo_times[echo], True
                )
        if index and plan.series_in_time:
            yield RunEnd(series.run)


def _volume(read: Read, plan: Acquisition) -> list[np.typing.NDArray[np.generic]] | None:
    """Each channel's next volume. Channels take turns, image by image."""
    x, y, z = plan.shape
    shape = (x, y, z if plan.order is None else 1)
    size = x * y * shape[2] * plan.kind.itemsize
    images = []
    for _ in range(len(plan.echo_times) * len(plan.order or [0])):
        # The mark is as long as a slice or as a volume, whichever the images are.
        if len(block := read(size)) < size or block.startswith(END_OF_RUN):
            return None
        images.append(np.frombuffer(block, plan.kind).reshape(shape, order="F"))
    channels = len(plan.echo_times)
    volumes = [np.concatenate(images[n::channels], axis=2) for n in range(channels)]
    return [v if plan.order is None else v[:, :, np.argsort(plan.order)] for v in volumes]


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
            for found in read_runs(reader(stack.enter_context(data), stop, _BETWEEN_RUNS)):
                if isinstance(found, Piece):
                    self._deliver([found])
                elif not stop.is_set():
                    self._deliver(final=True)
                    self._feed.send(found)
