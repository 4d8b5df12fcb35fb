"""Files that stay open for long, in folders that get renamed.

Some file systems, such as SMB shares, cannot rename a folder while a file in it is open. So
`move_folder` closes those files first, and each opens again at its new place when it is next used.
"""

import errno
import os
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_PATIENCE = 5.0  # seconds for which a move waits for a read or a write

_changed = threading.Condition()
_files: "weakref.WeakSet[OpenFile]" = weakref.WeakSet()


class OpenFile:
    """Any thread may `use` it. It is opened with these ``flags`` of `os.open`."""

    def __init__(self, path: Path, flags: int) -> None:
        self.path = path.resolve()
        self._flags = flags
        self._descriptor: int | None = None
        self._closer: weakref.finalize[[int], OpenFile] | None = None
        self.users = 0
        self.is_moving = False
        with _changed:
            _files.add(self)

    @contextmanager
    def use(self) -> Iterator[int]:
        """Gives the descriptor, which must not be kept."""
        with _changed:
            _changed.wait_for(lambda: not self.is_moving)
            self.users += 1
        try:
            yield self._opened()
        finally:
            with _changed:
                self.users -= 1
                _changed.notify_all()

    def close(self) -> None:
        """Only while nobody uses it."""
        self._descriptor = None
        if self._closer:
            self._closer()

    def _opened(self) -> int:
        if (descriptor := self._descriptor) is not None:
            return descriptor
        descriptor = os.open(self.path, self._flags, 0o666)
        with _changed:
            if self._descriptor is None:
                self._descriptor = descriptor
                self._closer = weakref.finalize(self, os.close, descriptor)
                return descriptor
        os.close(descriptor)  # another thread was quicker
        return self._opened()


def move_folder(source: Path, target: Path) -> Path:
    """Rename a folder, and take the open files in it along."""
    old = source.resolve()
    new = target.parent.resolve() / target.name
    with _changed:
        inside = [file for file in _files if file.path.is_relative_to(old)]
        for file in inside:
            file.is_moving = True
        is_free = _changed.wait_for(lambda: not any(file.users for file in inside), _PATIENCE)
    try:
        if not is_free:
            raise OSError(errno.EBUSY, "the disk does not answer")
        for file in inside:
            file.close()
        source.rename(target)
        for file in inside:
            file.path = new / file.path.relative_to(old)
    finally:
        with _changed:
            for file in inside:
                file.is_moving = False
            _changed.notify_all()
    return target
