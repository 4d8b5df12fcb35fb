"""Removing old runs and visits from the data folder, where a site has asked for that."""

import logging
import re
import shutil
import threading
import time
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager, suppress
from datetime import datetime
from pathlib import Path

from boldstream.algorithms.errors import InputError
from boldstream.service.storage import summary
from boldstream.service.storage.data_folder import DataFolder
from boldstream.service.storage.layout import file_name
from boldstream.service.storage.visit_record import read_visit, visit_folders

log = logging.getLogger(__name__)

_EVERY = 600.0  # seconds
_REMOVING = ".removing"


class Retention:
    """Removes runs past ``keep_days``, and the oldest while less than ``keep_free_gb`` is free.

    ``in_use`` gives the ids of the runs and visits that must stay. It is called under ``lock``,
    and a folder is only renamed under it, so that no volume waits for a deletion.
    """

    def __init__(
        self,
        data: DataFolder,
        keep_days: float | None,
        keep_free_gb: float | None,
        lock: AbstractContextManager[object],
        in_use: Callable[[], Collection[str]],
    ) -> None:
        self._data, self._days, self._free_gb = data, keep_days, keep_free_gb
        self._lock, self._in_use = lock, in_use
        self._bin, self._stop = data.root / _REMOVING, threading.Event()

    def start(self) -> None:
        threading.Thread(target=self._work, name="retention", daemon=True).start()

    def close(self) -> None:
        self._stop.set()

    def sweep(self) -> None:
        if self._bin.exists():  # a crash left it; if it is a link, this raises
            shutil.rmtree(self._bin)
        removed = set()
        for saved, folder in self._runs():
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
        try:
            with self._lock:
                if self._stop.is_set() or folder.name in self._in_use():
                    return False
                folder.rename(self._bin)
        except OSError as error:
            log.warning("could not remove %s %r: %s", what, folder.name, error.strerror)
            return False
        fields = {"event": "removed", "id": folder.name}
        log.info("removed %s %r: %s", what, folder.name, cause, extra={"fields": fields})
        shutil.rmtree(self._bin)
        return True

    def _work(self) -> None:
        while not self._stop.is_set():
            try:
                self.sweep()
            except OSError as error:
                log.warning("could not remove old runs: %s", error)
            self._stop.wait(_EVERY)
