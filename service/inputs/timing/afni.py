"""AFNI's stimulus times: a file for each condition, and a row for each run."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from boldstream.algorithms.errors import InputError
from boldstream.service.inputs.table import Row, to_number
from boldstream.service.inputs.timing.conditions import TimedCondition, TimingFile, check_size
from boldstream.streaming.messages import limits

_CELL = re.compile(r"[\d.,*:eE+\N{MINUS SIGN}-]+")
_LONGEST = 200  # characters of one time, with its weights and duration
# A spreadsheet's error is no comment, since a lost row would shift the runs after it.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]{3,6}[!?]).*")


class _Stimulus(NamedTuple):
    onset: float
    weights: list[float]
    duration: float | None


def is_afni(path: Path, text: str) -> bool:
    """Whether a text that is no table and not FSL's is meant as AFNI's.

    Plain numbers could be a damaged FSL file, so they must rise along each row, as onsets do.
    """
    rows = [row.cells for row in _rows(text[:200_000])]
    if rows and path.suffix.lower() == ".1d":
        return True
    if not rows or not all(_CELL.fullmatch(cell) for cell in rows[0]):
        return False
    if any(re.search("[*:]", "".join(cells)) for cells in rows):
        return True
    numbers = [[to_number(cell[:40]) for cell in cells] for cells in rows]
    return all(None not in row and rises([n or 0 for n in row]) for row in numbers)


def rises(numbers: Sequence[float]) -> bool:
    return all(a < b for a, b in pairwise(numbers))


def read_afni(path: Path, text: str) -> TimingFile:
    """Read times written ``onset``, ``onset*weight,weight``, ``onset:duration`` or with both."""
    check_size(path, len(text.split(maxsplit=limits.MAX_EVENTS)))
    check_size(path, sum(map(text.count, ',;*"')), "values", 4 * limits.MAX_EVENTS)
    rows, runs, notes = list(_rows(text)), [], []
    form = None
    for row in rows:
        try:
            stimuli = [_stimulus(cell) for cell in row.cells if cell.strip("*:,")]
            # AFNI passes over times before the run, and its tools fill an empty run with -1.
            runs.append([stimulus for stimulus in stimuli if stimulus.onset >= 0])
            if len(runs[-1]) < len(stimuli):
                notes.append(f"the negative times in line {row.line} are left out, as in AFNI")
            for stimulus in runs[-1]:
                this = len(stimulus.weights), stimulus.duration is None
                if this != (form := form or this):
                    raise InputError(
                        f"the time {stimulus.onset:g} is written unlike the first; "
                        "give all the same number of weights, and all or none a duration"
                    )
        except InputError as error:
            raise InputError(f"{path}, line {row.line}: {error}") from None

    onsets = [stimulus.onset for run in runs for stimulus in run]
    if len(onsets) > 8 and set(onsets) <= {0, 1}:
        raise InputError(
            f"{path}: a 0 or 1 for each volume, not times; convert it with make_stim_times.py"
        )
    # AFNI reads a single column as one list of times. Rows that are runs would seldom rise.
    if len(onsets) == len(rows) > 1 and all(len(r.cells) == 1 for r in rows) and rises(onsets):
        runs = [[stimulus for run in runs for stimulus in run]]
        notes.append("its column is read as one run; if each row is a run, add a * to the first")
    if form and form[1]:
        notes.append("it has no durations, so each event is an instant; write a block as 12:16")
    return TimingFile(path, "seconds", [[_condition(path.stem, run)] for run in runs], notes[-8:])


def _rows(text: str) -> Iterator[Row]:
    for number, line in enumerate(text.replace("\u200b", "").split("\n"), 1):
        cells = re.findall(r'[^\s;"]+', _COMMENT.sub("", line))
        if kept := [bare for cell in cells if (bare := cell.strip(","))]:
            yield Row(number, kept)


def _stimulus(cell: str) -> _Stimulus:
    if len(cell) > _LONGEST:
        raise InputError(f"{cell[:40]!r} goes on for more than {_LONGEST} characters")
    rest, colon, duration = cell.partition(":")
    onset, star, weights = rest.partition("*")
    if "," in onset + duration:
        raise InputError(
            f"the comma in {cell[:40]!r} may mark decimals or part two times; "
            "write decimal points, and spaces between the times"
        )
    parts = [onset, *(re.split("[,*]", weights) if star else ()), *[duration] * bool(colon)]
    numbers = [number for part in parts if (number := to_number(part)) is not None]
    if len(numbers) < len(parts):
        raise InputError(
            f"{cell[:40]!r} is not a time such as 12, 12:16 or 12*0.5:16; begin a title with #"
        )
    length = numbers.pop() if colon else None
    return _Stimulus(numbers[0], numbers[1:], length)


def _condition(name: str, run: list[_Stimulus]) -> TimedCondition:
    columns = zip(*(stimulus.weights for stimulus in run), strict=True)
    return TimedCondition(
        name,
        [stimulus.onset for stimulus in run],
        [stimulus.duration or 0.0 for stimulus in run],
        {f"weight{n}": column for n, column in enumerate(columns, 1)},
    )
