"""Pyneal's scanner side, which sends over a ZeroMQ PAIR socket and waits for each reply."""

import json
import math
import threading

import numpy as np
import zmq

from boldstream.algorithms.errors import InputError
from boldstream.streaming import checks, limits
from boldstream.streaming.adapters.feed import Feed
from boldstream.streaming.adapters.options import Options
from boldstream.streaming.adapters.pieces import Piece, Series, sliced
from boldstream.streaming.adapters.receivers.base import Hosts, Receiver, cannot_listen, new_series
from boldstream.streaming.headers import voxel_type


class PynealReceiver(Receiver):
    def __init__(self, host: str, port: int, hosts: Hosts, feed: Feed, options: Options) -> None:
        super().__init__(hosts, feed, options)
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._socket = link = self._context.socket(zmq.PAIR)
        link.linger, link.sndtimeo, link.maxmsgsize = 0, 1000, limits.MAX_FRAME_BYTES
        link.ipv6 = six = ":" in host
        link.tcp_keepalive, link.tcp_keepalive_idle = 1, 10  # a dead peer would lock out the next
        link.rcvhwm = 8
        # With no filter at all, ZeroMQ would admit everyone.
        for network in [str(n) for n in hosts.networks if six or n.version == 4] or ["0.0.0.0/32"]:
            link.setsockopt_string(zmq.TCP_ACCEPT_FILTER, network)
        try:
            address = f"[{host}]" if six else "127.0.0.1" if host == "localhost" else host
            link.bind(f"tcp://{address}:{port or '*'}")
        except zmq.ZMQError as error:
            self.close()
            raise cannot_listen(host, port, zmq.strerror(error.errno or 0)) from None
        self.port = int(link.getsockopt_string(zmq.LAST_ENDPOINT).rpartition(":")[2])
        self._series: Series | None = None
        self._indices: set[int] = set()

    def run(self, stop: threading.Event) -> None:
        frames: list[bytes] = []
        while not stop.is_set():
            if not self._socket.poll(100):
                frames = []
                self._deliver()
                continue
            frames += self._socket.recv_multipart()
            if not frames[0].startswith(b"{"):
                reply, self._series = frames[0], None  # the greeting of a new run
            elif len(frames) == 1:
                continue
            else:
                reply = self._take(*frames[:2])
            frames = []
            try:
                self._socket.send(reply)
            except zmq.Again:
                self._feed.inform("The Pyneal sender left before our reply.")

    def close(self) -> None:
        self._context.destroy()

    def _take(self, header: bytes, voxels: bytes) -> bytes:
        """The reply. It never says STOP, which would halt the sender."""
        try:
            self._deliver([self._piece(header, voxels)])
        except InputError as error:
            self._feed.warn(f"A volume from Pyneal was refused: {error}.")
            return b"refused"
        return b"received"

    def _piece(self, header: bytes, voxels: bytes) -> Piece:
        try:
            fields = json.loads(header[: 2**16])
            index, shape = int(fields["volIdx"]), [int(side) for side in fields["shape"]]
            matrix, kind = fields["affine"], voxel_type(fields["dtype"])
            affine = np.array(json.loads(matrix) if isinstance(matrix, str) else matrix, float)
            affine, tr = affine.reshape(4, 4), float(fields.get("TR") or 0)
        except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
            raise InputError("its header lacks volIdx, shape, dtype or affine") from None
        checks.check_shape(shape)
        checks.check_affine(affine)
        if len(voxels) != math.prod(shape) * kind.itemsize:
            raise InputError("its voxels do not fit its shape")
        if self._series is None or index in self._indices:
            seconds = tr / 1000 if tr > limits.MAX_TR else tr  # as from Philips
            self._series, self._indices = new_series("pyneal", tr=seconds or None), set()
        self._indices.add(index)
        slices = sliced(np.frombuffer(voxels, kind).reshape(shape), affine)
        return Piece(self._series, slices, index, len(slices), ordered=True)
