"""Giving a finished run a new folder, so that a crash at any point leaves one of the two whole."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from boldstream.service.storage import aligned_series
from boldstream.service.storage.journal import records
from boldstream.service.storage.layout import ORIGINAL
from boldstream.service.storage.open_files import move_folder
from boldstream.service.storage.summary import read_summary
from boldstream.streaming.files.atomic import sync, sync_names

_NEW, _OLD = ".remade", ".replaced"  # in the data folder
_LARGE = (records.FILE, aligned_series.FILE)  # the new folder has these too


class Replacement:
    """For the run ``id`` in the data folder ``root``."""

    def __init__(self, root: Path, id: str) -> None:
        self.old = root / id
        self._new = root / _NEW / id
        self._aside = root / _OLD / id

    @staticmethod
    def settle(root: Path) -> None:
        """Undo what a crash left half done."""
        with suppress(OSError):
            for folder in root.glob(f"{_OLD}/*"):
                if not os.path.lexists(root / folder.name):
                    folder.rename(root / folder.name)
            for name in (_NEW, _OLD):
                shutil.rmtree(root / name, ignore_errors=True)

    @contextmanager
    def workspace(self) -> Iterator[Path]:
        """An empty folder to fill. It then gets the old results, and whatever else lay there."""
        for leftover in (self._new, self._aside):
            shutil.rmtree(leftover, ignore_errors=True)
        self._new.mkdir(parents=True)
        try:
            yield self._new
            self._keep_the_rest()
            for path in (*self._new.rglob("*"), self._new):
                sync(path)
        except BaseException:
            shutil.rmtree(self._new, ignore_errors=True)
            raise

    def finish(self) -> Path:
        """Put the new folder in the old one's place."""
        self._aside.parent.mkdir(exist_ok=True)
        move_folder(self.old, self._aside)
        try:
            move_folder(self._new, self.old)
        except OSError:
            move_folder(self._aside, self.old)
            raise
        sync_names(self.old.parent)
        shutil.rmtree(self._aside, ignore_errors=True)
        return self.old

    def _keep_the_rest(self) -> None:
        results = set(read_summary(self.old).files)
        is_first = not (self.old / ORIGINAL).exists()
        if is_first:
            (self._new / ORIGINAL).mkdir()
        for path in self.old.iterdir():
            if path.name in _LARGE:
                continue
            if path.is_dir():
                shutil.copytree(path, self._new / path.name, symlinks=True)
            elif path.name not in results and not (self._new / path.name).exists():
                shutil.copy2(path, self._new / path.name)
            elif is_first:
                shutil.copy2(path, self._new / ORIGINAL / path.name)
