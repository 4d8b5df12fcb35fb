"""The sender's side of delivery: what is kept, and when it goes out or goes out again."""

import secrets
import time
from collections import deque

import zmq

from boldstream.streaming.messages.codec import Frame
from boldstream.streaming.transport.delivery import MARK, PROBE, Stamp, read_receipt, stamped

_WINDOW = 16  # messages on their way; a longer backlog waits here, not in the service
_PROBE_AFTER = 0.5  # seconds without a receipt
_MARK_WITHIN = 0.3  # seconds from a service's first subscription


class Outbox:
    """Keeps messages until they are confirmed, and sends them without blocking.

    Only one thread may use it at a time.

    A subscriber that gives no receipts gets each message once, as from a plain sender.
    """

    def __init__(self, socket: zmq.Socket[bytes]) -> None:
        self._socket, self._name = socket, secrets.token_hex(8)
        self._kept: deque[list[bytes]] = deque()
        self._added: deque[float] = deque()  # the time of each that is kept
        self._oldest = self._next = self._taken = self._round = self._held_up = 0
        self._topics: set[bytes] = set()
        self._subscribed = self._waited = self.progressed = time.monotonic()
        self.gives_receipts = False
        self.size = 0  # bytes kept

    def __len__(self) -> int:
        return len(self._kept)

    @property
    def connected(self) -> bool:
        if self.gives_receipts:
            return MARK in self._topics
        return bool(self._topics) and time.monotonic() > self._subscribed + _MARK_WITHIN

    def add(self, frames: list[Frame]) -> None:
        if not self._kept:
            self._waited = self.progressed = time.monotonic()
        self._kept.append([bytes(frame) for frame in frames])
        self._added.append(time.monotonic())
        self.size += sum(map(len, frames))

    def work(self) -> None:
        """Read the service's receipts, and send what is due."""
        while self._socket.poll(0):
            self._hear(self._socket.recv())
        if not self.connected:
            return
        while (place := self._next - self._oldest) < len(self._kept):
            # Messages that only wait for the service's disk do not hold up the next ones.
            if self._next - max(self._oldest, self._taken) >= _WINDOW:
                break
            if not self._send(self._kept[place], time.monotonic() - self._added[place]):
                break
            self._next += 1
            if not self.gives_receipts:
                self._drop(self._next)
        # If the last message was lost, no later one would show it.
        if self.gives_receipts and self._kept and time.monotonic() > self._waited + _PROBE_AFTER:
            self._waited = time.monotonic()
            self._send([PROBE, b'{"v":1}'])

    def _send(self, frames: list[bytes], waited: float = 0.0) -> bool:
        queued = max(self._oldest + len(self._kept) - self._next - 1, 0)
        resent = self._next < self._held_up
        stamp = Stamp(
            self._name, self._next, self._oldest, self._round, queued, resent, round(waited, 3)
        )
        try:
            self._socket.send_multipart(stamped(frames, stamp), zmq.DONTWAIT, copy=False)
        except zmq.Again:
            return False
        return True

    def _hear(self, frame: bytes) -> None:
        kind, topic = frame[:1], frame[1:]
        if kind == b"\x00":
            self._topics.discard(topic)
        elif kind == b"\x01":
            if not self._topics:
                self._subscribed = time.monotonic()
            self._topics.add(topic)
            if topic == MARK:
                self.gives_receipts = True
                self._rewind()
        elif (receipt := read_receipt(frame)) and receipt.sender == self._name:
            self._drop(receipt.next)
            self._taken = receipt.taken
            if receipt.resend == self._round:
                self._rewind()

    def _rewind(self) -> None:
        self._round += self._next > self._oldest
        self._next, self._held_up = self._oldest, self._oldest + len(self._kept)
        self._taken = 0

    def _drop(self, before: int) -> None:
        while self._kept and self._oldest < before:
            self.size -= sum(map(len, self._kept.popleft()))
            self._added.popleft()
            self._oldest += 1
            self._waited = self.progressed = time.monotonic()
        self._next = max(self._next, self._oldest)
