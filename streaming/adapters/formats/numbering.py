"""Runs of files that say nothing of their place in the run but by their names."""

import re
import zlib
from dataclasses import dataclass, field
from pathlib import Path

from boldstream.algorithms.errors import InputError

_ECHO = re.compile(r"[_-]e(?:cho-?)?(\d{1,2})(?=$|_)")
_SPM = re.compile(r"(.*-\d{4})-(\d{5})-\d{6}(?:-(\d\d))?")  # series, volume, image, echo
_LAST_NUMBER = re.compile(r"(.*?)(\d+)(\D*)")


@dataclass
class _Run:
    base: int
    key: str
    files: dict[tuple[int, int], tuple[Path, int]] = field(default_factory=dict)


class Numbering:
    """Numbers count from 0 if there is such a file, and else from 1, unless ``first`` says.

    `again` collects files that must be read once more, because their number meant something else.
    """

    def __init__(self, first: int | None) -> None:
        self._first = first
        self._runs: dict[str, _Run] = {}
        self.again: list[Path] = []

    def place(self, path: Path, stem: str, voxels: bytes) -> tuple[str, int, int]:
        """The key of a file's run, its index there and its echo."""
        pattern, digits, echo = _parts(stem)
        number, mark, name = int(digits), zlib.crc32(voxels), f"{path.parent}/{pattern}"
        run = self._runs.get(name)
        if run is None:
            before, _, after = path.name.rpartition(digits)
            zeros = (path.with_name(before + z + after) for z in ("0", "0" * len(digits)))
            base = int(number > 0 and not any(zero.exists() for zero in zeros))
            run = _Run(base if self._first is None else self._first, name)
        elif run.files.get((number, echo), (path, mark))[1] != mark:  # the names are used again
            run = _Run(run.base, f"{name} {mark}")
        if number < run.base and self._first is None:
            self.again += [file for file, _ in run.files.values()]
            run = _Run(0, f"{name} {mark}")
        if number < run.base:
            raise InputError(f"its number, {number}, comes before the first number of a run")
        self._runs[name] = run
        run.files[number, echo] = path, mark
        return run.key, number - run.base, echo


def _parts(stem: str) -> tuple[str, str, int]:
    if spm := _SPM.fullmatch(stem):
        return spm[1], spm[2], max(int(spm[3] or 1), 1)
    echo = _ECHO.search(stem)
    if (found := _LAST_NUMBER.fullmatch(_ECHO.sub("", stem))) is None:
        raise InputError("it holds one volume, and its name has no number to say which")
    return f"{found[1]}#{found[3]}", found[2], max(int(echo[1]), 1) if echo else 1
