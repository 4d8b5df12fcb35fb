"""The data folder: a folder for each run, which appears under its name once it is whole."""

import os
from pathlib import Path

from boldstream.algorithms.errors import InputError
from boldstream.service.runs.names import file_name, unused


class Store:
    """A run's id is the name of its folder."""

    def __init__(self, root: Path) -> None:
        self.root = root.resolve()
        self._active = self.root / ".active"
        try:
            self._active.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"cannot use the data folder {root} ({error.strerror}); give another --data-dir"
            ) from None
        self._given: set[str] = set()

    def new_id(self, name: str) -> str:
        """An id that no run has had, so that a name used twice overwrites nothing."""
        id = unused(file_name(name), self._taken)
        self._given.add(id)
        return id

    def workspace(self, id: str) -> Path:
        """The folder of a run that is not finished."""
        (self._active / id).mkdir(parents=True, exist_ok=True)
        return self._active / id

    def finish(self, id: str) -> Path:
        return (self._active / id).rename(self.root / id)

    def _taken(self, id: str) -> bool:
        return id in self._given or any(os.path.lexists(d / id) for d in (self.root, self._active))
