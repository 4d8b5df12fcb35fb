"""Arrays that take long to make, kept beside the compiled routines."""

import hashlib
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
import scipy
from numpy.typing import NDArray

from boldstream.algorithms.core.jit import cache_folder
from boldstream.streaming.files.atomic import replacing

Arrays = Mapping[str, NDArray[Any]]


@cache
def code_version() -> str:
    """Changes with any change to our code. Ask at the start, before an upgrade replaces it."""
    digest = hashlib.sha256(f"{np.__version__} {scipy.__version__} {numba.__version__}".encode())
    for part in ("algorithms", "service", "streaming"):
        for path in sorted(Path(sys.modules[f"boldstream.{part}"].__path__[0]).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()


class CachedArrays:
    """What ``make`` gives. A file that is missing, damaged or another version's is remade.

    The arrays stay in memory only if no file can be written.
    """

    def __init__(self, name: str, make: Callable[[], Arrays]) -> None:
        self._name, self._make = name, make
        self._unwritten: Arrays | None = None

    def prepare(self) -> None:
        """Make the file now, if there is none and it has a place."""
        if (path := self._path()) and not path.exists():
            self.read()

    def read(self, *names: str) -> list[NDArray[Any]]:
        if path := self._path():
            # A damaged archive can raise almost anything.
            with suppress(Exception), path.open("rb") as file:
                stored = np.load(file)
                return [stored[name] for name in names]
        arrays = self._unwritten or self._make()
        self._unwritten = None if path and self._write(path, arrays) else arrays
        return [arrays[name] for name in names]

    def _path(self) -> Path | None:
        folder = cache_folder()
        return Path(folder, f"{self._name}-{code_version()[:16]}.npz") if folder else None

    def _write(self, path: Path, arrays: Arrays) -> bool:
        try:
            for old in path.parent.glob(f"{self._name}-*.npz"):
                if not old.name.startswith(path.stem):
                    old.unlink(missing_ok=True)
            with replacing(path, durable=False) as draft:
                np.savez(draft, allow_pickle=False, **arrays)
        except OSError:
            return False
        return True
