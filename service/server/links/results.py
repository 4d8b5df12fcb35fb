"""Pyneal's results server and MURFI's info server, which scripts ask for a volume's values."""

import json
import math
import re
import socket
import threading
import time
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from xml.etree import ElementTree

from boldstream.algorithms.errors import InputError
from boldstream.algorithms.feedback.scaling import BASELINE
from boldstream.service.pipeline.outputs import PercentChange
from boldstream.streaming import Outbound, Quality, RunState
from boldstream.streaming.adapters.feed import Feed
from boldstream.streaming.adapters.options import Options
from boldstream.streaming.adapters.receivers.base import Hosts
from boldstream.streaming.adapters.receivers.tcp import TcpReceiver

Values = dict[str, float]

_KEPT = 10.0  # seconds after a run's end; later, a request is more likely for the next run
_PATIENCE = 5.0  # seconds for a client to ask, and again to take the reply
_PAUSE = 0.05  # seconds after which a request that looks whole is taken to be
_REST = 0.001  # seconds before a reply, so that a script's tight loop leaves time for volumes
_MOST_BYTES = 2**16
_PYNEAL_NAMES = ("average", "weightedAverage", "median", "weightedMedian")


class VolumeValues:
    """The latest run's published outputs, by volume. Any thread may ask.

    Scripts wait for a number for every volume, so a value that is lacking repeats the last one.
    ``published`` gives the figures so far of the run with this id.
    """

    def __init__(self, published: Callable[[str], Iterable[Quality]]) -> None:
        self._published = published
        self._run: str | None = None
        self._rows: list[Values] = []
        self._until = math.inf
        self.has_reference = False

    def observe(self, message: Outbound) -> None:
        match message:
            case RunState(state="started" | "resumed"):
                self._run, self._rows, self._until = message.run, [], math.inf
                self.has_reference = False
                if message.state == "resumed" and message.id:
                    for quality in self._published(message.id):
                        self._add(quality)
            case RunState(state="ended" | "failed") if message.run == self._run:
                self._until = time.monotonic() + (0.0 if message.reason == "silence" else _KEPT)
            case Quality() if message.run == self._run:
                self._add(message)

    def at(self, index: int) -> Values | None:
        """A volume's values, or None if it has not come."""
        rows = self._rows
        if time.monotonic() >= self._until or not 0 <= index < len(rows):
            return None
        return _at_rest(rows[-1]) | rows[index]

    def _add(self, quality: Quality) -> None:
        last = self._rows[-1] if self._rows else {}
        row = _at_rest(quality.outputs) | last
        row |= {k: v for k, v in quality.outputs.items() if v is not None and math.isfinite(v)}
        if quality.index >= len(self._rows):
            self._rows += [*[last] * (quality.index - len(self._rows)), row]
        self.has_reference |= quality.excluded != "settling"


def _at_rest(names: Collection[str]) -> Values:
    """What stands for outputs that have yet to begin."""
    # A blinded run that is taken up again has only the flag; its region's signal must not stand in.
    return dict.fromkeys(names, 0.0) | ({"feedback": BASELINE} if "feedback_held" in names else {})


class _AnsweringServer(TcpReceiver):
    """Answers one request on each connection, and closes it."""

    def __init__(
        self, host: str, port: int, hosts: Hosts, feed: Feed, values: VolumeValues
    ) -> None:
        super().__init__(host, port, hosts, feed, Options())
        self._values = values

    def _talk(self, link: socket.socket, stop: threading.Event) -> None:
        with suppress(OSError):
            if request := self._read(link, stop):
                reply = self._answer(request)
                time.sleep(_REST)
                link.settimeout(_PATIENCE)
                link.sendall(reply)

    def _read(self, link: socket.socket, stop: threading.Event) -> bytes:
        request, deadline = b"", time.monotonic() + _PATIENCE
        link.settimeout(_PAUSE)
        while len(request) < _MOST_BYTES and not self._is_whole(request, paused=False):
            if stop.is_set() or time.monotonic() > deadline:
                return b""
            try:
                if not (more := link.recv(_MOST_BYTES)):
                    break
                request += more
            except TimeoutError:
                if self._is_whole(request, paused=True):
                    break
        return request

    def _is_whole(self, request: bytes, paused: bool) -> bool:
        raise NotImplementedError

    def _answer(self, request: bytes) -> bytes:
        raise NotImplementedError


class PynealServer(_AnsweringServer):
    """Takes a volume's index from 0, such as ``0007``, and gives a line of JSON.

    Older releases of Pyneal sent the reply's length first, as ``length_header`` does.
    """

    def __init__(
        self,
        host: str,
        port: int,
        hosts: Hosts,
        feed: Feed,
        values: VolumeValues,
        length_header: bool = False,
    ) -> None:
        super().__init__(host, port, hosts, feed, values)
        self._length_header = length_header

    def _is_whole(self, request: bytes, paused: bool) -> bool:
        return len(request) >= (1 if paused else 4)

    def _answer(self, request: bytes) -> bytes:
        text = json.dumps(self._results(request)).encode()
        return b"%d\n%s" % (len(text), text) if self._length_header else text + b"\n"

    def _results(self, request: bytes) -> dict[str, object]:
        if not (index := re.fullmatch(rb"\s*(-?[0-9]{1,9})[\s\0]*", request)):
            self._feed.warn("A request to the pyneal link was not a volume's number, such as 0007.")
        values = self._values.at(int(index[1])) if index else None
        if values is None:
            return {"foundResults": False}
        regions = (value for k, value in values.items() if k.startswith(PercentChange.name("")))
        signal = values.get("feedback", next(regions, None))
        if signal is None and self._values.has_reference:
            self._feed.warn("A Pyneal script asks for a signal, but the run has no region yet.")
            return {**values, "foundResults": bool(values)}
        # Scripts divide by a baseline of their own, so the signal must stay well above 0.
        level = dict.fromkeys(_PYNEAL_NAMES, round(100 + (signal or 0.0), 6))
        return {**level, **values, "foundResults": True}


class MurfiServer(_AnsweringServer):
    """Takes a line of XML that asks for regions at volumes counted from 1, and gives one back."""

    def _is_whole(self, request: bytes, paused: bool) -> bool:
        closed, ended = b"</info>" in request, request.rstrip(b"\0").endswith(b"\n")
        return (closed or ended) if paused else (closed and ended)

    def _answer(self, request: bytes) -> bytes:
        reply = ElementTree.Element("info")
        try:
            for asked in _parse(request):
                if asked.tag == "get":
                    self._get(asked.get("dataid", ""), reply)
                else:
                    self._feed.warn("A MURFI script tried to set something, which is ignored.")
        except InputError as error:
            self._feed.warn(f"A request to the murfi link could not be read: {error}.")
            ElementTree.SubElement(reply, "data", name="error", type=str(error))
        return b'<?xml version="1.0" ?>' + ElementTree.tostring(reply) + b"\n"

    def _get(self, id: str, reply: ElementTree.Element) -> None:
        # The fields are site, study, series, volume, history, module, kind of data and region.
        fields = re.fullmatch(r"(?::[^:]*){3}:([0-9]{1,9})(?::[^:]*){3}:([^:]{1,200}):?", id)
        if fields is None:
            raise InputError("a dataid must name one volume and one region")
        region, values = fields[2], self._values.at(int(fields[1]) - 1)
        if values is None:
            return
        value = values.get(region, values.get(PercentChange.name(region)))
        if value is None and self._values.has_reference:
            self._feed.warn(f"A MURFI script asks for {region!r}, which the run does not have yet.")
            return
        found = ElementTree.SubElement(reply, "activation", roiid=region, dataid=id)
        found.text = f"{value or 0.0:.6f} "


def _parse(request: bytes) -> ElementTree.Element:
    text = request.decode(errors="replace").strip("\0 \t\r\n")
    if len(request) >= _MOST_BYTES:
        raise InputError(f"it is past the limit of {_MOST_BYTES:,} bytes")
    with suppress(ElementTree.ParseError, ValueError):
        if "<!DOCTYPE" not in text and (info := ElementTree.fromstring(text)).tag == "info":
            return info
    raise InputError("it is not an info element in plain XML")
