"""Appending to a journal, so that a slow, full or failing disk cannot stop the maps."""

import os
import threading
from collections import deque
from contextlib import suppress
from pathlib import Path

from boldstream.service.journal.records import PREAMBLE, Record, pack
from boldstream.streaming.codec import Frame

_PATIENCE = 2.0  # seconds for which a result waits for its record
_RETRY = 1.0
_SYNC_EVERY = 1.0
_MOST_WAITING = 256 * 2**20  # bytes of volumes that are held for a disk that takes none


class JournalWriter:
    """Writes on a thread of its own, from ``end`` on; 0 begins a new journal.

    ``trouble`` says why records are waiting, if they are. They are tried again until they fit.
    """

    def __init__(self, path: Path, end: int = 0) -> None:
        self._path, self._end = path, end
        self._file: int | None = None
        self._waiting: deque[tuple[Record, Frame]] = deque()
        self._bytes = 0
        self._changed = threading.Condition()
        self._closed = threading.Event()
        self.trouble: str | None = None
        self.lost = 0  # volumes that were never written
        self._thread = threading.Thread(target=self._write_all, name="journal", daemon=True)
        self._thread.start()

    @property
    def closed(self) -> bool:
        return self._closed.is_set()

    def append(self, record: Record, payload: Frame = b"") -> None:
        """The payload is not copied."""
        with self._changed:
            if payload and self._bytes > _MOST_WAITING:
                self.lost += 1
                return
            self._waiting.append((record, payload))
            self._bytes += len(payload)
            self._changed.notify_all()

    def wait(self) -> None:
        """Return once the system has every record, or at once if the disk is in trouble."""
        if self._waiting and not self.trouble:
            with self._changed:
                if not self._changed.wait_for(lambda: self.trouble or not self._waiting, _PATIENCE):
                    self.trouble = "the disk does not answer"

    def close(self, timeout: float = 30.0) -> bool:
        """Make everything durable. False if the disk will not have it yet; call again later."""
        with self._changed:
            if not self._changed.wait_for(lambda: not self._waiting, timeout):
                return False
            self._closed.set()
            self._changed.notify_all()
        self._thread.join(timeout)
        return True

    def _write_all(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._closed.is_set())
                if not self._waiting:
                    break
                record, payload = self._waiting[0]
            try:
                self._write(pack(record, payload))
            except OSError as error:
                with self._changed:
                    self.trouble = error.strerror or str(error)
                    self._changed.notify_all()
                self._closed.wait(_RETRY)
                continue
            with self._changed:
                self._bytes -= len(self._waiting.popleft()[1])
                if not self._waiting:
                    self.trouble = None
                    self._changed.notify_all()
        if self._file is not None:
            self._syncer.join()
            os.close(self._file)

    def _write(self, parts: list[Frame]) -> None:
        if self._file is None:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._file = os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o666)
            self._syncer = threading.Thread(target=self._sync, args=(self._file,), daemon=True)
            self._syncer.start()
            os.ftruncate(self._file, self._end)
        # After a failure the same bytes go to the same place, over what was half written.
        place = self._end
        for part in parts if place else [PREAMBLE, *parts]:
            rest = memoryview(part)
            while rest:
                written = os.pwrite(self._file, rest, place)
                place, rest = place + written, rest[written:]
        self._end = place

    def _sync(self, file: int) -> None:
        for folder in self._path.parents[:2]:
            with suppress(OSError):
                sync(folder)
        synced, last = 0, False
        while not last:
            last = self._closed.wait(_SYNC_EVERY)
            if (end := self._end) != synced:
                try:
                    os.fsync(file)
                    synced = end
                except OSError as error:
                    self.trouble = error.strerror or str(error)


def sync(path: Path) -> None:
    """Make a file, or a folder's list of names, survive a power cut."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
