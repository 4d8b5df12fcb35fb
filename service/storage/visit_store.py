"""The visits of a data folder: their names, and writing them off the volume's path."""

import logging
import os
import shutil
import time
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import msgspec

from boldstream.algorithms.core.resampling import Image
from boldstream.algorithms.errors import InputError
from boldstream.service.storage.layout import unused
from boldstream.service.storage.nifti import write_image
from boldstream.service.storage.visit_record import (
    FILE,
    VISITS,
    VisitRecord,
    read_visit,
    visit_folders,
    write_visit,
)
from boldstream.streaming.files.atomic import replacing

log = logging.getLogger(__name__)

_RETRY = 5.0  # seconds


class VisitStore:
    """Writes records in the order in which they are given. What fails is kept for `retry`."""

    def __init__(self, data_folder: Path) -> None:
        self._data_folder = data_folder
        self._thread = ThreadPoolExecutor(1, "visit writer")
        self._unwritten: dict[str, bytes] = {}  # only the thread changes it
        self._latest: Future[None] | None = None
        self._given: set[str] = set()
        self._retried = 0.0
        self.trouble: str | None = None

    def folder(self, id: str) -> Path:
        """A visit's folder. Its first writer makes it."""
        return self._data_folder / VISITS / id

    def new_id(self, started: str) -> str:
        name = f"{datetime.fromisoformat(started):%Y-%m-%d-%H%M%S}"
        id = unused(name, lambda each: each in self._given or os.path.lexists(self.folder(each)))
        self._given.add(id)
        return id

    def recent(self, count: int) -> tuple[list[VisitRecord], str | None]:
        """The visits that were written last and can be read, oldest first; and why not the last."""
        folders = visit_folders(self._data_folder)[::-1]
        folders.sort(key=lambda folder: (folder / FILE).stat().st_mtime_ns)
        visits = []
        fault = None
        for folder in folders[-count:]:
            fault = None
            try:
                if (visit := read_visit(folder)).id == folder.name:
                    visits.append(visit)
            except InputError as error:
                log.warning("%s", error)
                fault = str(error)
        visits.sort(key=lambda visit: (visit.ended is None, visit.started, visit.id))
        return visits, fault

    def save(self, visit: VisitRecord) -> None:
        self._latest = self._thread.submit(self._write, {visit.id: msgspec.json.encode(visit)})

    def discard(self, id: str) -> None:
        """Remove the folder of a visit that never had a run."""

        def remove() -> None:
            self._unwritten.pop(id, None)
            shutil.rmtree(self.folder(id), ignore_errors=True)

        self._latest = self._thread.submit(remove)

    def write_t1(self, id: str, name: str, brain: Image) -> None:
        def write() -> None:
            folder = self.folder(id)
            try:
                folder.mkdir(parents=True, exist_ok=True)
                with replacing(folder / name) as draft:
                    write_image(draft, brain.data, brain.affine)
            except OSError as error:
                log.warning("the T1 is not stored, and a restart will forget it: %s", error)

        self._latest = self._thread.submit(write)

    def move_t1(self, old: str, new: str, name: str) -> None:
        def move() -> None:
            with suppress(OSError):  # it may not be written yet
                self.folder(new).mkdir(parents=True, exist_ok=True)
                (self.folder(old) / name).replace(self.folder(new) / name)

        self._latest = self._thread.submit(move)

    def remove_t1(self, id: str, name: str) -> None:
        self._latest = self._thread.submit((self.folder(id) / Path(name).name).unlink, True)

    def find_t1(self, name: str) -> Path:
        """Where a T1 is by now, or InputError. Any thread may ask."""
        self.flush()
        if found := next((self._data_folder / VISITS).glob(f"*/{Path(name).name}"), None):
            return found
        raise InputError("its file has gone from the visit's folder")

    def retry(self) -> None:
        if self.trouble and time.monotonic() - self._retried > _RETRY:
            self._retried = time.monotonic()
            self._latest = self._thread.submit(self._write, {})

    def flush(self, timeout: float = 5.0) -> None:
        """Wait until all that was given has been tried. Any thread may ask."""
        if self._latest:
            wait([self._latest], timeout)

    def close(self) -> None:
        self._thread.shutdown()
        self._write({})

    def _write(self, texts: dict[str, bytes]) -> None:
        self._unwritten |= texts
        try:
            for id, text in list(self._unwritten.items()):
                write_visit(self.folder(id), text)
                del self._unwritten[id]
            self.trouble = None
        except OSError as error:
            self.trouble = error.strerror or str(error)
