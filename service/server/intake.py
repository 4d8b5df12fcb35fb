"""The service's input: when each message arrived, and receipts that wait for the disk."""

import threading
from collections import deque
from collections.abc import Callable
from pathlib import Path
from time import perf_counter

from boldstream.streaming import Subscriber
from boldstream.streaming.messages.codec import Frame
from boldstream.streaming.transport.delivery import Receipt, Stamp, write_receipt

# A longer backlog waits in the socket and in the sender.
_MOST_BYTES, _MOST_QUEUED = 32 * 2**20, 256
# With this many messages unanswered, a sender may be holding its next ones back for us.
_BACKLOG = 8
_READ_EVERY = 0.005  # seconds, while the service is busy
_CONFIRM_EVERY = 0.001  # seconds, while it is idle and a receipt waits for the disk


class Intake(Subscriber):
    """A subscriber that goes on reading its socket while a message is being dealt with.

    ``sync`` is called after each numbered message, and its result tells when the receipt may go.

    ``arrived`` is the `perf_counter` time at which the latest message came. If it was
    ``held_back`` by our backlog, that is when it was ready to come, as far as its sender says.
    """

    def __init__(
        self, endpoint: str, keys: Path | None, sync: Callable[[], Callable[[], bool]]
    ) -> None:
        super().__init__(endpoint, keys)
        self._sync, self._lock, self._closing = sync, threading.Lock(), threading.Event()
        self._queue: deque[tuple[list[Frame], float, bool]] = deque()
        self._bytes, self._is_behind = 0, False
        self._unconfirmed: deque[tuple[Stamp, Callable[[], bool]]] = deque()
        self._thread = threading.Thread(target=self._read_on, name="intake", daemon=True)
        self.arrived, self.held_back = 0.0, False

    @property
    def queued(self) -> int:
        """The number of messages that have been read and wait for their turn."""
        return len(self._queue)

    def receive(self, timeout: float | None = None) -> list[Frame] | None:
        with self._lock:
            if self._thread.ident is None:  # senders keep their messages until we are ready
                self._thread.start()
            frames = super().receive(timeout)
        if self.stamp and self.held_back:
            self.arrived -= self.stamp.waited_s
        return frames

    def close(self) -> None:
        self._closing.set()
        with self._lock:
            super().close()

    def _receive(self, timeout: float | None) -> list[Frame] | None:
        deadline = None if timeout is None else perf_counter() + timeout
        while not self._queue:
            left = None if deadline is None else deadline - perf_counter()
            is_last = not self._unconfirmed or (left is not None and left <= _CONFIRM_EVERY)
            if self._read(left if is_last else _CONFIRM_EVERY):
                break
            if is_last or not self.backlog:
                self._is_behind = False
            self._confirm()
            if is_last:
                return None
        frames, self.arrived, self.held_back = self._queue.popleft()
        self._bytes -= sum(map(len, frames))
        return frames

    def _read(self, timeout: float | None) -> bool:
        if (frames := super()._receive(timeout)) is None:
            return False
        self._is_behind |= len(self._queue) + len(self._unconfirmed) >= _BACKLOG
        self._queue.append((frames, perf_counter(), self._is_behind))
        self._bytes += sum(map(len, frames))
        self._is_behind |= self._bytes >= _MOST_BYTES
        return True

    def _read_on(self) -> None:
        while not self._closing.wait(_READ_EVERY):
            with self._lock:
                if self._closing.is_set():
                    return
                self._confirm()
                while self._bytes < _MOST_BYTES and self.queued < _MOST_QUEUED and self._read(0):
                    pass

    def _settle(self) -> None:
        if self.stamp:
            self._unconfirmed.append((self.stamp, self._sync()))
        super()._settle()
        self._confirm()

    def _confirm(self) -> None:
        due = {}
        while self._unconfirmed and self._unconfirmed[0][1]():
            stamp, _ = self._unconfirmed.popleft()
            due[stamp.sender] = self.ledger.due.get(stamp.sender, stamp.seq + 1)
        for sender, number in due.items():
            self._answer(sender, number)

    def _answer(self, sender: str, due: int, missed: int | None = None) -> None:
        first = next((s.seq for s, _ in self._unconfirmed if s.sender == sender), due)
        self._socket.send(write_receipt(Receipt(sender, first, missed, taken=due)))
