"""Appending to a journal, so that a slow, full or failing disk cannot stop the maps."""

import logging
import math
import os
import threading
from collections import deque
from pathlib import Path
from time import monotonic

from boldstream.service.storage.journal.records import PREAMBLE, Record, pack
from boldstream.service.storage.open_files import OpenFile
from boldstream.streaming.files.atomic import sync_names
from boldstream.streaming.messages.codec import Frame

log = logging.getLogger(__name__)

_SYNC_PATIENCE = 5.0  # seconds after which a sync counts as a failure of the disk
_NO_ANSWER = "the disk does not answer"
_PATIENCE = 2.0  # seconds for which a result waits for its record
_RETRY = 1.0
_SYNC_EVERY = 1.0
_MOST_WAITING = 256 * 2**20  # bytes of volumes that are held for a disk that takes none
_MOST_UNSYNCED = 32 * 2**20  # bytes that are held in case their sync fails


class JournalWriter:
    """Writes on a thread of its own, from ``end`` on; 0 begins a new journal.

    Records that the disk does not take wait in memory, and are tried again until they fit.
    """

    def __init__(self, path: Path, end: int = 0) -> None:
        self.path, self._end, self._synced = path, end, end
        self._file = OpenFile(path, os.O_WRONLY | os.O_CREAT)
        self._is_begun = False
        self._unsynced: deque[tuple[int, list[Frame]]] = deque()  # each with its place
        self._waiting: deque[tuple[Record, Frame]] = deque()
        self._bytes = 0
        self._changed, self._sync_now = threading.Condition(), threading.Event()
        self._closing = self._finished = False
        self._write_trouble: str | None = None
        self._sync_trouble: str | None = None
        self._syncing_since = math.inf
        self.lost = 0  # volumes that were never written
        self.fault: str | None = None  # why a record was left out, although the disk is sound
        threading.Thread(target=self._write_all, name="journal", daemon=True).start()

    @property
    def trouble(self) -> str | None:
        """Why records are not reaching the disk, if they are not."""
        is_stuck = monotonic() - self._syncing_since > _SYNC_PATIENCE
        return self._write_trouble or self._sync_trouble or (_NO_ANSWER if is_stuck else None)

    @property
    def size(self) -> int:
        """The bytes that the system has taken."""
        return self._end

    @property
    def waiting_bytes(self) -> int:
        """Of the volumes that it has not."""
        return self._bytes

    @property
    def is_whole(self) -> bool:
        """Whether the system has every record so far."""
        return not (self._waiting or self.lost or self.trouble)

    def append(self, record: Record, payload: Frame = b"") -> None:
        """Queue a record. Its payload is not copied, so it must not be changed afterwards."""
        with self._changed:
            if payload and self._bytes > _MOST_WAITING:
                self.lost += 1
            elif not self._closing:
                self._waiting.append((record, payload))
                self._bytes += len(payload)
                self._changed.notify_all()

    def wait(self) -> None:
        """Return once the system has every record, or at once if it is not taking them."""
        if self._waiting and not self._write_trouble:
            with self._changed:
                if not self._changed.wait_for(
                    lambda: self._write_trouble or not self._waiting, _PATIENCE
                ):
                    self._write_trouble = _NO_ANSWER

    def wait_for_sync(self, timeout: float = math.inf) -> None:
        """Return once the records so far are durable, or as soon as the disk is failing."""
        deadline = monotonic() + timeout
        self.wait()
        with self._changed:
            end = self._end
            while self._synced < end and not self.trouble and (left := deadline - monotonic()) > 0:
                self._sync_now.set()
                self._changed.wait(min(left, 0.1))  # a sync that hangs tells nobody

    def flush(self, timeout: float = 30.0) -> bool:
        """Make everything durable. False if the disk will not have it yet; call again later."""
        with self._changed:
            if not self._changed.wait_for(lambda: not self._waiting, timeout):
                return False
            end = self._end
            self._sync_now.set()
            return self._changed.wait_for(lambda: self._synced >= end, timeout)

    def close(self, timeout: float = 30.0) -> bool:
        """Like `flush`, and then take no more records. A disk that fails is not tried again."""
        durable = self.flush(timeout)
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        return durable

    def _write_all(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._closing)
                if not self._waiting:
                    break
                record, payload = self._waiting[0]
            try:
                self._write(self._packed(record, payload))
            except OSError as error:
                with self._changed:
                    self._write_trouble = error.strerror or str(error)
                    self._changed.notify_all()
                    if self._changed.wait_for(lambda: self._closing, _RETRY):
                        break
                continue
            with self._changed:
                self._bytes -= len(self._waiting.popleft()[1])
                if not self._waiting:
                    self._write_trouble = None
                    self._changed.notify_all()
        self._finished = True
        self._sync_now.set()

    def _packed(self, record: Record, payload: Frame) -> list[Frame]:
        """One record that cannot be encoded must not cost all the others."""
        try:
            return pack(record, payload)
        except Exception as error:
            log.exception("could not encode a record of %s", self.path)
            self.fault = f"{type(record).__name__}: {error}"
            return []

    def _write(self, parts: list[Frame]) -> None:
        if not self._is_begun:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self._file.use() as file:
                os.ftruncate(file, self._end)
            self._is_begun = True
            threading.Thread(target=self._sync_all, name="journal sync", daemon=True).start()
        # After a failure the same bytes go to the same place, over what was half written.
        start = self._end
        parts = parts if start else [PREAMBLE, *parts]
        end = self._put(parts, start)
        with self._changed:
            self._unsynced.append((start, parts))
            self._end = end
            held = end - self._unsynced[0][0]
            if held > (_MOST_WAITING if self._sync_trouble else _MOST_UNSYNCED):
                self._unsynced.popleft()
            if held > _MOST_UNSYNCED / 4 and not self._sync_trouble:
                self._sync_now.set()

    def _put(self, parts: list[Frame], place: int) -> int:
        with self._file.use() as file:
            for part in parts:
                rest = memoryview(part)
                while rest:
                    written = os.pwrite(file, rest, place)
                    place += written
                    rest = rest[written:]
        return place

    def _sync_all(self) -> None:
        self._syncing_since = monotonic()
        sync_names(*self.path.parents[:2])
        last = False
        while not last:
            self._syncing_since = math.inf
            self._sync_now.wait(_SYNC_EVERY)
            self._sync_now.clear()
            last = self._finished
            if self._end == self._synced:
                continue
            self._syncing_since = monotonic()
            try:
                self._sync()
            except OSError as error:
                self._sync_trouble = error.strerror or str(error)
            with self._changed:
                self._changed.notify_all()
        self._syncing_since = math.inf
        self._file.close()

    def _sync(self) -> None:
        with self._changed:
            end = self._end
            unsynced = list(self._unsynced)
        if self._sync_trouble:
            # The system may have dropped what a failed sync held, and would then report success.
            for place, parts in unsynced:
                self._put(parts, place)
            if unsynced and unsynced[0][0] > self._synced:
                self.lost += 1
        with self._file.use() as file:
            os.fsync(file)
        with self._changed:
            while self._unsynced and self._unsynced[0][0] < end:
                self._unsynced.popleft()
            self._synced = end
            self._sync_trouble = None
