"""Errors that nobody expected: each is logged, and the operator hears of it."""

import logging
import threading
import traceback
from collections.abc import Callable
from time import monotonic

from boldstream.service.session.session import Session

log = logging.getLogger(__name__)

_AGAIN_AFTER = 60.0  # seconds between reports of one fault that keeps coming


class Faults:
    """From its making until `close`, it also hears of every thread that dies."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._reported: dict[object, float] = {}
        self._usual_hook = threading.excepthook
        threading.excepthook = self._thread_died

    def close(self) -> None:
        threading.excepthook = self._usual_hook

    def guard(self, step: Callable[[], None]) -> None:
        """Take a step and go on, since the scan must still be recorded."""
        try:
            step()
        except Exception as error:
            if self._is_news(error):
                log.exception("the service met an unexpected error")
                message = f"The service met an error ({error}), and goes on. The log has details."
                self._session.alerts.warn("failed", message)

    def _is_news(self, error: Exception) -> bool:
        """A fault is known by its type and by where it arose."""
        places = tuple((f.filename, f.lineno) for f in traceback.extract_tb(error.__traceback__))
        key = type(error), places
        if key in self._reported and monotonic() - self._reported[key] < _AGAIN_AFTER:
            return False
        self._reported[key] = monotonic()
        return True

    def _thread_died(self, death: threading.ExceptHookArgs) -> None:
        if death.exc_type is SystemExit:
            return
        name = death.thread.name if death.thread else "unknown"
        log.error("the thread %r died", name, exc_info=death.exc_value)
        self._session.status.dead_threads.append(name)
        self._session.alerts.warn(
            "failed",
            f"A part of the service ({name}) has stopped: {death.exc_value}. Restart the service "
            "when this run is over, and keep the scanner's copy of the images.",
        )
