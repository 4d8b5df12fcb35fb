"""Noticing new files by looking, since a network share sends no events.

The folders where something last happened are looked at all the time, and the rest in turn, a
millisecond at a go. So old files cost no delay, however many there are.
"""

import os
import stat
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from boldstream.algorithms.errors import InputError

Signature = tuple[int, int]  # the time of the last change in ns, and the size

_HOT = 8
_TURN = 0.001  # seconds
_COARSE = 2.5  # seconds; within this, a second change may leave a folder's time as it was


def signature(path: Path | str) -> Signature | None:
    try:
        status = os.stat(path)  # noqa: PTH116
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size


@dataclass(eq=False)
class _Directory:
    path: str
    stamp: Signature | None = None
    names: set[str] = field(default_factory=set)
    files: dict[str, Signature] = field(default_factory=dict)
    changed: float = -_COARSE
    due: float = 0.0


class Folder:
    """A tree of folders. Links to folders, and hidden ones, are not followed."""

    def __init__(self, root: Path) -> None:
        try:
            os.listdir(root)  # noqa: PTH208
        except OSError as error:
            raise InputError(
                f"cannot read the folder {root} ({error.strerror}); check the path, and that the "
                "share is mounted"
            ) from None
        self._root = _Directory(str(root))
        self._all = {self._root.path: self._root}
        self._found: list[Path] = []
        self._hot: dict[str, _Directory] = {}
        self.reachable = True
        self._list(self._root)
        self._found.clear()
        recent = sorted(self._all.values(), key=lambda each: each.stamp or (0, 0))[-_HOT:]
        self._hot = {each.path: each for each in recent}
        self._rounds = [self._poll_folders(), self._poll_files()]

    def files(self, within: Path | None = None) -> list[tuple[Signature, Path]]:
        """List the files of one folder, or of all, oldest first."""
        chosen = [d for path, d in self._all.items() if within is None or Path(path) == within]
        found = sorted((s, d.path, name) for d in chosen for name, s in d.files.items())
        return [(each, Path(folder, name)) for each, folder, name in found]

    def changes(self) -> list[Path]:
        """The files that have appeared or changed since the last call."""
        now = time.monotonic()
        for directory in dict.fromkeys([self._root, *self._hot.values()]):
            doubtful = now > directory.due and now - directory.changed < _COARSE
            if doubtful or signature(directory.path) != directory.stamp:
                self._list(directory)
        for steps in self._rounds if not self._found else ():
            until = time.monotonic() + _TURN
            while next(steps) and time.monotonic() < until:
                pass
        found, self._found = self._found, []
        return found

    def _poll_folders(self) -> Iterator[bool]:
        """Check each folder's modification time. Yields False when it is time to pause."""
        while True:
            began = time.monotonic()
            for directory in list(self._all.values()):
                if signature(directory.path) != directory.stamp:
                    self._list(directory)
                yield True
            while time.monotonic() < began + 0.1 + len(self._all) / 5000:
                yield False

    def _poll_files(self) -> Iterator[bool]:
        """Check each file, since an overwrite or a share may not change the folder's time."""
        cold: list[_Directory] = []
        while True:
            began, work = time.monotonic(), 0
            cold = cold or list(self._all.values())
            some = [cold.pop() for _ in range(min(len(cold), 32))]
            for directory in dict.fromkeys([self._root, *self._hot.values(), *some]):
                self._list(directory)
                work += len(directory.names)
                yield True
                for name in list(directory.files) if directory.path in self._hot else ():
                    self._look(directory, name)
                    yield True
            while time.monotonic() < began + 0.1 + work / 10_000:
                yield False

    def _list(self, directory: _Directory) -> None:
        began, stamp = time.monotonic(), signature(directory.path)
        try:
            names: set[str] | None = set(os.listdir(directory.path))  # noqa: PTH208
        except OSError:
            names = None
        if directory is self._root:
            self.reachable = names is not None
        if stamp != directory.stamp and directory.stamp:
            directory.changed = began
        directory.stamp = stamp
        if names is None:  # keep what we know, for a share that comes back
            return
        new = names - directory.names
        if len(directory.names) + len(new) != len(names):
            for name in directory.names - names:
                self._forget(directory, name)
        directory.names = names
        for name in new:
            self._look(directory, name)
        directory.due = began + 5 * (time.monotonic() - began)

    def _look(self, directory: _Directory, name: str) -> None:
        path = f"{directory.path}/{name}"
        try:
            status = os.stat(path)  # noqa: PTH116
        except OSError:
            directory.names.discard(name)
            return
        if stat.S_ISDIR(status.st_mode):
            if not (name.startswith(".") or Path(path).is_symlink()):
                self._warm(self._all.setdefault(path, _Directory(path)))
                self._list(self._all[path])
        elif stat.S_ISREG(status.st_mode):
            found = status.st_mtime_ns, status.st_size
            if directory.files.get(name) != found:
                directory.files[name] = found
                self._found.append(Path(path))
                self._warm(directory)

    def _warm(self, directory: _Directory) -> None:
        self._hot.pop(directory.path, None)
        self._hot[directory.path] = directory
        if len(self._hot) > _HOT:
            del self._hot[next(iter(self._hot))]

    def _forget(self, directory: _Directory, name: str) -> None:
        if directory.files.pop(name, None) is None:
            gone = f"{directory.path}/{name}/"
            for table in (self._all, self._hot):
                for path in [path for path in table if f"{path}/".startswith(gone)]:
                    del table[path]
