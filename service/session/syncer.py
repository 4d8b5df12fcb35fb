"""Bringing what the session has written onto the disk, so that it survives a power cut."""

import math
import threading
from collections.abc import Callable, Iterable
from time import monotonic

from boldstream.service.session.state import SessionState
from boldstream.service.storage.data_folder import DataFolder
from boldstream.service.storage.journal.writer import JournalWriter

_PATIENCE = 10.0  # seconds, for the folders and the state; a journal has its own limit


class Syncer:
    """Writes the session's state, and syncs the journals and then it, on a thread of its own.

    A disk that fails or does not answer is not waited for, so that the maps go on.
    """

    def __init__(
        self, data: DataFolder, state: SessionState, journals: Callable[[], Iterable[JournalWriter]]
    ) -> None:
        self._data, self._state, self._journals = data, state, journals
        self._changed = threading.Condition()
        self._unsynced: set[JournalWriter] = set()
        self._content = state.content
        self._asked = self._done = 0
        self._busy_since, self._closed = math.inf, False
        threading.Thread(target=self._sync_all, name="sync", daemon=True).start()

    def request(self) -> Callable[[], bool]:
        """Have all that was written so far synced. The result tells whether that is over."""
        with self._changed:
            self._content = self._state.content
            self._unsynced.update(self._journals())
            self._asked = number = self._asked + 1
            self._changed.notify_all()
        return lambda: self._is_over(number)

    def wait(self, is_over: Callable[[], bool]) -> None:
        """Wait for a request."""
        with self._changed:
            while not is_over():
                self._changed.wait(0.1)

    def close(self) -> None:
        self.wait(self.request())
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def _is_over(self, number: int) -> bool:
        is_stuck = monotonic() - self._busy_since > _PATIENCE
        return self._done >= number or self._closed or is_stuck

    def _sync_all(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._asked > self._done or self._closed)
                if self._closed:
                    return
                number, content = self._asked, self._content
                journals, self._unsynced = self._unsynced, set()
            self._busy_since = monotonic()
            self._state.write(content)
            self._busy_since = math.inf
            while journals:
                journals.pop().wait_for_sync()
            self._busy_since = monotonic()
            self._data.sync_moves()
            self._state.sync(content)
            with self._changed:
                self._done, self._busy_since = number, math.inf
                self._changed.notify_all()
