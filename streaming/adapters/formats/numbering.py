"""Runs of files that say nothing of their place in the run but by their names."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from boldstream.algorithms.errors import InputError

_ECHO = re.compile(r"[_-]e(?:cho-?)?(\d{1,2})(?=$|_)")
_SPM = re.compile(r"(.*-\d{4})-(\d{5})-\d{6}(?:-(\d\d))?")  # series, volume, image, echo
# MURFI's receive_nii.py: the series' UID, perhaps one of two copies, and a count of all images.
_MURFI = re.compile(r"img-(?:(pro|ret)-)?\d+(?:\.\d+)+-(?:(pro|ret)-)?(\d{5})")
_LAST_NUMBER = re.compile(r"(.*?)(\d+)(\D*)")


@dataclass
class _NumberedRun:
    base: int
    key: str
    files: dict[tuple[int, int], tuple[Path, int]] = field(default_factory=dict)
    counts: dict[int, int] = field(default_factory=dict)


class Numbering:
    """Places files in runs by the numbers in their names.

    Numbers count from 0 if there is such a file, and else from 1, unless ``first`` says.

    `again` collects files that must be read once more, because their number meant something else.
    """

    def __init__(self, first: int | None) -> None:
        self._first = first
        self._runs: dict[str, _NumberedRun] = {}
        self.again: list[Path] = []

    def place(
        self, path: Path, stem: str, mark: int, count: int | None = None
    ) -> tuple[str, int, int]:
        """The key of a file's run, its index there and its echo.

        ``mark`` is a checksum of its voxels, and ``count`` its header's count of volumes, from 1.
        """
        pattern, digits, echo = _parts(stem)
        number, name = int(digits), f"{path.parent}/{pattern}"
        run = self._runs.get(name)
        if run is None:
            run = _NumberedRun(
                _base(path, stem, digits) if self._first is None else self._first, name
            )
        elif run.files.get((number, echo), (path, mark))[1] != mark:  # the names are used again
            run = _NumberedRun(run.base, f"{name} {mark}")
        elif count and _counts_anew(run, number, count):
            run = _NumberedRun(number - count + 1, f"{name} {mark}")
        if number < run.base and self._first is None:
            self.again += [file for file, _ in run.files.values()]
            run = _NumberedRun(0, f"{name} {mark}")
        if number < run.base:
            raise InputError(f"its number, {number}, comes before the first number of a run")
        self._runs[name] = run
        run.files[number, echo] = path, mark
        if count:
            run.counts[number] = count
        return run.key, (number - run.base) // (2 if _copy(stem) else 1), echo


def is_second_copy(stem: str) -> bool:
    """Tell whether a file is the scanner's motion-corrected copy of a volume.

    Siemens sends MURFI each volume twice, the second time after its own motion correction.
    """
    return _copy(stem) == "ret"


def _copy(stem: str) -> str | None:
    murfi = _MURFI.fullmatch(stem)
    return (murfi[1] or murfi[2]) if murfi else None


def _base(path: Path, stem: str, digits: str) -> int:
    before, _, after = path.name.rpartition(digits)
    if _MURFI.fullmatch(stem):  # its count goes on from the series before
        own = path.parent.glob(f"{before}{'[0-9]' * 5}{after}")
        lowest = min((int(each.name[len(before) :][:5]) for each in own), default=0)
        return lowest if any(path.parent.glob(f"img-*-{lowest - 1:05d}{after}")) else 0
    zeros = (path.with_name(before + z + after) for z in ("0", "0" * len(digits)))
    return int(int(digits) > 0 and not any(zero.exists() for zero in zeros))


def _counts_anew(run: _NumberedRun, number: int, count: int) -> bool:
    """Whether the header's count has started again while the names went on."""
    last = max(run.counts, default=number)
    return number > last and count < run.counts[last]


def _parts(stem: str) -> tuple[str, str, int]:
    if spm := _SPM.fullmatch(stem):
        return spm[1], spm[2], max(int(spm[3] or 1), 1)
    echo = _ECHO.search(stem)
    if (found := _LAST_NUMBER.fullmatch(_ECHO.sub("", stem))) is None:
        raise InputError("it holds one volume, and its name has no number to say which")
    return f"{found[1]}#{found[3]}", found[2], max(int(echo[1]), 1) if echo else 1
