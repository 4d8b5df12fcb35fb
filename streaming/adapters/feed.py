"""The common end of all adapters: the way to the service, for volumes and for trouble."""

import logging
import threading
import time
from collections.abc import Callable

from boldstream.streaming.messages import limits
from boldstream.streaming.messages.errors import MessageError
from boldstream.streaming.messages.inbound import Inbound, Notice, Structural, Volume

log = logging.getLogger(__name__)

_REPEAT = 300.0  # seconds before the same thing is said again


class Feed:
    """Passes an adapter's messages and warnings to the service.

    ``name`` tells the operator which adapter speaks. Any thread may call.
    """

    def __init__(self, name: str, send: Callable[[Inbound], None]) -> None:
        self._name, self._send, self._lock = name, send, threading.RLock()
        self._said: dict[str, float] = {}

    def send(self, message: Inbound) -> None:
        with self._lock:
            try:
                self._send(message)
            except MessageError as error:
                self.warn(f"A volume of {message.run} was not sent: {error}.")
                return
            if isinstance(message, Volume):
                shape = "x".join(map(str, message.shape))
                self.inform(f"Sending {message.run}: {shape}, TR {message.tr:g} s.")
            elif isinstance(message, Structural):
                self.inform(f"Sent {message.run} as a structural image.")

    def warn(self, text: str) -> None:
        """Log it, and raise an alert on the console."""
        with self._lock:
            if self._is_new(text):
                log.warning("%s", text)
                printable = "".join(filter(str.isprintable, text))
                self._send(Notice(self._name, printable[: limits.MAX_NOTICE_CHARS]))

    def inform(self, text: str) -> None:
        with self._lock:
            if self._is_new(text):
                log.info("%s", text)
            self._said[text] = time.monotonic()

    def _is_new(self, text: str) -> bool:
        now = time.monotonic()
        if now - self._said.get(text, -_REPEAT) < _REPEAT:
            return False
        self._said = {said: when for said, when in self._said.items() if now - when < _REPEAT}
        self._said[text] = now
        return True
