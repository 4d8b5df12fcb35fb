"""The data folder: a folder for each run, which appears under its name once it is whole."""

import errno
import fcntl
import os
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from boldstream.algorithms.errors import InputError
from boldstream.service.inputs.file_names import readable
from boldstream.service.storage import summary
from boldstream.service.storage.journal import records
from boldstream.service.storage.journal.reader import ends_before_first_volume
from boldstream.service.storage.layout import file_name, unused
from boldstream.service.storage.open_files import move_folder
from boldstream.streaming.files.atomic import sync, sync_names, write_whole

CURRENT = "current"  # in the API, stands for the run in progress
_TRIAL = ".trial"


def has_unfinished(root: Path) -> bool:
    """Whether a crash has left a run in this data folder."""
    return any(root.glob(f".active/*/{records.FILE}"))


def finished_folder(workspace: Path, id: str) -> Path:
    """Where a finished run lies, given the folder of an unfinished one."""
    return workspace.parent.parent / id


class DataFolder:
    """The folder in which the service keeps its runs.

    A run's id is the name of its folder. One service at a time has a data folder.
    """

    def __init__(self, root: Path) -> None:
        self.root = root.resolve()
        if readable(str(self.root)) != str(self.root):
            raise InputError(f"the name of {readable(str(root))} is not UTF-8; rename the folder")
        self._active = self.root / ".active"
        self.state_file = self._active / ".agenda.json"
        self.checkpoints = self._active / ".checkpoints"
        try:
            self._active.mkdir(parents=True, exist_ok=True)
            self._lock = (self._active / ".lock").open("w")
        except OSError as error:
            raise InputError(
                f"cannot use the data folder {root} ({error.strerror}); give another --data-dir"
            ) from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):  # a share refuses a lock with the second
            self.close()
            raise InputError(
                f"the data folder {root} is in use by another boldstream; give another --data-dir"
            ) from None
        except OSError:
            pass  # a share that has no locks
        self._try_out(root)
        self._given = {CURRENT}
        self._unsynced = {self._active, *self._active.parents}  # any of them may be new

    def close(self) -> None:
        self._lock.close()

    def new_id(self, name: str) -> str:
        """An id that no run has had, so that a name used twice overwrites nothing."""
        id = unused(file_name(name), self._taken)
        self._given.add(id)
        return id

    def reserve(self, ids: Iterable[str]) -> None:
        """Give these ids to no new run, even if their folders have gone."""
        self._given.update(ids)

    def release(self, id: str) -> None:
        self._given.discard(id)

    def holds(self, id: str, started: str) -> bool:
        """Whether the run of this id and start may still be here, finished or not."""
        try:
            return summary.read_summary(self.root / id).started == started
        except InputError:
            return any(os.path.lexists(place / id) for place in (self.root, self._active))

    def workspace(self, id: str) -> Path:
        """The folder of a run that is not finished. Its first writer makes it."""
        return self._active / id

    def unfinished(self) -> list[str]:
        """The runs that a crash left, oldest first."""
        journals = self._active.glob(f"*/{records.FILE}")
        return [path.parent.name for path in sorted(journals, key=os.path.getmtime)]

    def sync(self, id: str) -> None:
        """Make an unfinished run's files survive a power cut."""
        for path in self.workspace(id).iterdir():
            sync(path)

    def finish(self, id: str) -> Path:
        """Move a run's folder to the finished runs."""
        return move_folder(self.workspace(id), self.root / id)

    def sync_names(self) -> None:
        sync_names(self.root)

    def sync_moves(self) -> None:
        """Make the data folder itself, and the moves of `reopen`, survive a power cut."""
        while self._unsynced:
            sync_names(self._unsynced.pop())

    def secure_unfinished(self) -> None:
        """Sync the journals that a crash left, and remove those that had no volume yet."""
        for folder in self._active.glob("[!.]*"):
            with suppress(OSError):  # it goes only if it is empty
                folder.rmdir()
        for id in self.unfinished():
            folder = self.workspace(id)
            with suppress(OSError, InputError):  # the recovery will name the fault
                sync(folder / records.FILE)
                sync(folder)
                if ends_before_first_volume(folder / records.FILE):
                    shutil.rmtree(folder)

    def reopen(self, id: str) -> Path:
        if not self.workspace(id).exists():
            move_folder(self.root / id, self.workspace(id))
            self._unsynced.update((self.root, self._active))
        return self.workspace(id)

    def set_aside(self, id: str) -> Path:
        """Put a run that cannot go on among the others, so that it is not tried again."""
        with suppress(OSError):
            self.finish(id)
        return self.workspace(id) if os.path.lexists(self.workspace(id)) else self.root / id

    def saved(self) -> list[Path]:
        """The folders of finished runs, newest first."""
        found = []
        for path in self.root.glob(f"[!.]*/{summary.FILE}"):
            with suppress(OSError):
                found.append((path.stat().st_mtime, path.parent))
        return [folder for _, folder in sorted(found, reverse=True)]

    def folder(self, id: str) -> Path | None:
        """A finished run's folder, if ``id`` names one."""
        safe = "/" not in id and "\0" not in id and id[:1] not in ("", ".")
        return self.root / id if safe and os.path.isfile(self.root / id / summary.FILE) else None  # noqa: PTH113

    def free_bytes(self) -> float:
        try:
            return shutil.disk_usage(self.root).free
        except OSError:
            return 0

    def _try_out(self, given: Path) -> None:
        """Do what saving a run does, so that a folder which cannot fails now, and not then."""
        first, second = self._active / _TRIAL, self.root / _TRIAL
        try:
            for folder in (first, second):
                shutil.rmtree(folder, ignore_errors=True)
            first.mkdir()
            write_whole(first / "file", b"", durable=False)
            first.rename(second)
        except OSError as error:
            # A full disk has its own alert, and a crashed run must still be recovered.
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                self.close()
                raise InputError(
                    f"runs cannot be saved in the data folder {given} ({error.strerror}); "
                    "give another --data-dir"
                ) from None
        finally:
            for folder in (first, second):
                shutil.rmtree(folder, ignore_errors=True)

    def _taken(self, id: str) -> bool:
        return id in self._given or any(os.path.lexists(d / id) for d in (self.root, self._active))
