"""Removing old runs and visits from the data folder, where a site has asked for that."""

import errno
import logging
import re
import shutil
import stat
import threading
import time
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager, suppress
from datetime import datetime
from pathlib import Path

from boldstream.algorithms.errors import InputError
from boldstream.service.storage import summary
from boldstream.service.storage.data_folder import DataFolder
from boldstream.service.storage.layout import file_name, unused
from boldstream.service.storage.open_files import move_folder
from boldstream.service.storage.visit_record import read_visit, visit_folders

log = logging.getLogger(__name__)

_EVERY = 600.0  # seconds
_REMOVING = ".removing"


class Retention:
    """Removes runs past ``keep_days``, and the oldest while less than ``keep_free_gb`` is free.

    ``in_use`` gives the ids of the runs and visits that must stay. Only it is called under
    ``lock``; what is out of use never comes into use again. A folder also stays if it holds one
    of the ``needed`` paths.
    """

    def __init__(
        self,
        data: DataFolder,
        keep_days: float | None,
        keep_free_gb: float | None,
        lock: AbstractContextManager[object],
        in_use: Callable[[], Collection[str]],
        needed: Callable[[], Collection[Path]] = tuple,
        alert: Callable[[str, str], None] = lambda *_: None,
    ) -> None:
        self._needed = needed
        self._alert = alert
        self._told: set[str] = set()
        self._data, self._days, self._free_gb = data, keep_days, keep_free_gb
        self._lock, self._in_use = lock, in_use
        self._bin, self._stop = data.root / _REMOVING, threading.Event()

    def start(self) -> None:
        threading.Thread(target=self._work, name="retention", daemon=True).start()

    def close(self) -> None:
        self._stop.set()

    def sweep(self) -> None:
        if self._bin.is_symlink():
            raise OSError(f"{self._bin} is a link")
        for left in self._bin.glob("*"):  # by a crash, or because it could not be deleted
            self._delete(left)
        needed = [path.resolve() for path in self._needed()]
        removed = set()
        for saved, folder in self._runs():
            if any(path.is_relative_to(folder) for path in needed):
                continue
            if (cause := self._cause(saved)) and self._remove(folder, "run", cause):
                removed.add(folder.name)
        for folder in visit_folders(self._data.root):
            with suppress(InputError, ValueError):
                visit = read_visit(folder)
                if folder.resolve() != folder or visit.id != folder.name or not visit.ended:
                    continue
                ids = {run.id for run in visit.runs}
                if any(self._data.holds(run.id, run.started) for run in visit.runs):
                    continue
                if ids & removed or self._is_old(datetime.fromisoformat(visit.ended).timestamp()):
                    self._remove(folder, "visit", "none of its runs is left")

    def _runs(self) -> list[tuple[float, Path]]:
        """The folders that the service itself saved here, oldest first, each with its time."""
        found = []
        for folder in self._data.saved():
            with suppress(InputError, OSError, ValueError, IndexError):
                file, run = folder / summary.FILE, summary.read_summary(folder)
                # A folder that someone has copied or renamed is theirs.
                ours = re.fullmatch(rf"{re.escape(file_name(run.run))}(-\d+)?", folder.name)
                if ours and run.source == "serve" and file.resolve() == file:
                    began = datetime.fromisoformat(run.started).timestamp()
                    found.append((max(began, file.stat().st_mtime), folder))
        return sorted(found)

    def _cause(self, saved: float) -> str | None:
        if self._is_old(saved):
            return f"it is older than {self._days:g} days"
        # A disk that does not answer raises here, and so is never taken to be full.
        if self._free_gb and shutil.disk_usage(self._data.root).free < 1e9 * self._free_gb:
            return f"less than {self._free_gb:g} GB was free"
        return None

    def _is_old(self, seconds: float) -> bool:
        return self._days is not None and time.time() - seconds > 86_400 * self._days

    def _remove(self, folder: Path, what: str, cause: str) -> bool:
        binned = self._bin / unused(folder.name, lambda name: (self._bin / name).exists())
        try:
            if not folder.stat().st_mode & stat.S_IWUSR:
                raise PermissionError(errno.EACCES, "it is read-only")
            self._bin.mkdir(exist_ok=True)
            with self._lock:
                if self._stop.is_set() or folder.name in self._in_use():
                    return False
            move_folder(folder, binned)
        except OSError as error:
            self._tell(f"The old {what} {folder.name} cannot be removed: {error.strerror}.")
            return False
        fields = {"event": "removed", "id": folder.name}
        log.info("removed %s %r: %s", what, folder.name, cause, extra={"fields": fields})
        self._delete(binned)
        return True

    def _delete(self, path: Path) -> None:
        try:
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink()
        except OSError as error:
            self._tell(f"{path} cannot be deleted ({error.strerror}); delete it by hand.")
        with suppress(OSError):  # it goes only if it is empty
            self._bin.rmdir()

    def _tell(self, message: str) -> None:
        if message not in self._told:
            self._told.add(message)
            log.warning("%s", message)
            self._alert("retention", message)

    def _work(self) -> None:
        while not self._stop.is_set():
            try:
                self.sweep()
            except OSError as error:
                self._tell(f"Old runs cannot be removed: {error}.")
            self._stop.wait(_EVERY)
