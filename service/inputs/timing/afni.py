"""AFNI's stimulus times: a file for each condition, and a row for each run."""

import logging
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.events import Event
from boldstream.service.inputs.table import Row, to_number
from boldstream.service.inputs.timing.conditions import TimedCondition, TimingFile, check_size
from boldstream.streaming.messages import limits

log = logging.getLogger(__name__)

_CELL = re.compile(r"[\d.,*:eE+\N{MINUS SIGN}-]+")
_LONGEST = 200  # characters of one time, with its weights and duration
# A spreadsheet's error is no comment, since a lost row would shift the runs after it.
_COMMENT = re.compile(r"(#(?!N/A|[A-Z/0]{3,6}[!?])|//).*")
_SLASHES = re.compile(r'^[ \t"]*//.*', re.MULTILINE)
_CONTINUED = re.compile(r'\\[\s,;"]*$')
_VERY_LARGE = 9999  # seconds; no run lasts so long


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
    if any(None in row for row in numbers):
        return False
    times = ([n for n in row if n is not None and not _is_nines(n)] for row in numbers)
    return all(map(_rises, times))


def are_onsets(path: Path, events: Sequence[Event]) -> bool:
    """Whether rows that were read as FSL's onset, duration and amplitude are AFNI's three onsets.

    A choice that the numbers speak against is logged.
    """
    if all(event.amplitude == 1 for event in events):
        return False
    if any(_is_nines(event.amplitude) for event in events):
        return True
    is_named_afni = path.suffix.lower() == ".1d"
    rows_rise = all(_rises([e.onset, e.duration, e.amplitude]) for e in events)
    has_one_duration = len(events) > 1 and len({event.duration for event in events}) == 1
    looks_like_fsl = has_one_duration and _rises([event.onset for event in events])
    if is_named_afni and rows_rise:
        return True
    if is_named_afni and not looks_like_fsl:
        log.warning(
            "%s: read as AFNI's onsets, three in a row; "
            "if these are FSL's onset, duration and amplitude, end the file's name with .txt",
            path,
        )
        return True
    if is_named_afni or rows_rise:
        log.warning(
            "%s: read as FSL's onset, duration and amplitude; "
            "if these are three of AFNI's onsets, add a * to the first row",
            path,
        )
    return False


def without_slashed_comments(text: str) -> str:
    """Empty the ``//`` comments, whose words could be taken for a table's header."""
    return _SLASHES.sub("# ", text)


def read_afni(path: Path, text: str) -> TimingFile:
    """Read times written ``onset``, ``onset*weight,weight``, ``onset:duration`` or with both."""
    check_size(path, len(text.split(maxsplit=limits.MAX_EVENTS)))
    check_size(path, sum(map(text.count, ',;*"')), "values", 4 * limits.MAX_EVENTS)
    rows = list(_rows(text))
    written = [_stimuli(path, row) for row in rows]
    fillers = _fillers([stimulus.onset for run in written for stimulus in run])
    runs, notes = [], []
    for row, stimuli in zip(rows, written, strict=True):
        # AFNI passes over times outside the run, so people fill an empty run with -1 or 99999.
        runs.append([each for each in stimuli if each.onset >= 0 and each.onset not in fillers])
        if any(each.onset < 0 for each in stimuli):
            notes.append(f"the negative times in line {row.line} are left out, as in AFNI")
        if any(each.onset in fillers for each in stimuli):
            notes.append(f"the very large times in line {row.line} are left out, as in AFNI")
    _check_alike(path, rows, runs)
    _warn_of_blank_line(path, text, rows)

    onsets = [stimulus.onset for run in runs for stimulus in run]
    if len(onsets) > 8 and set(onsets) <= {0, 1}:
        raise InputError(
            f"{path}: a 0 or 1 for each volume, not times; convert it with make_stim_times.py"
        )
    # AFNI reads a single column as one list of times. Rows that are runs would seldom rise.
    if len(onsets) == len(rows) > 1 and all(len(r.cells) == 1 for r in rows) and _rises(onsets):
        runs = [[stimulus for run in runs for stimulus in run]]
        notes.append("its column is read as one run; if each row is a run, add a * to the first")
    if any(stimulus.duration is None for run in runs for stimulus in run):
        notes.append("it has no durations, so each event is an instant; write a block as 12:16")
    return TimingFile(path, "seconds", [[_condition(path.stem, run)] for run in runs], notes[-8:])


def _rows(text: str) -> Iterator[Row]:
    """As in AFNI, a row that ends in a backslash goes on past comments, but not past a blank."""
    row = Row(0, [])
    for number, line in enumerate(text.split("\n"), 1):
        if _is_comment(line):
            continue
        times, backslashes = _CONTINUED.subn("", _COMMENT.sub("", line))
        if not row.cells:
            row = Row(number, [])
        row.cells.extend(_cells(times))
        if row.cells and not backslashes:
            yield row
            row = Row(0, [])
    if row.cells:
        yield row


def _cells(line: str) -> list[str]:
    cells = re.findall(r'[^\s;"]+', line.replace("\u200b", ""))
    return [bare for cell in cells if (bare := cell.strip(","))]


def _is_comment(line: str) -> bool:
    return bool(_COMMENT.search(line)) and not _cells(_COMMENT.sub("", line))


def _warn_of_blank_line(path: Path, text: str, rows: Sequence[Row]) -> None:
    """This is logged at once, since it explains the errors about the number of runs."""
    if not rows:
        return
    lines = text.split("\n")[: rows[-1].line]
    # A gap under a title is no run.
    start = rows[0].line if _is_comment(lines[0]) else 0
    blanks = [n for n, line in enumerate(lines, 1) if n > start and not _cells(line)]
    if blanks:
        log.warning(
            "%s: line %d is blank, and counts as no run, so the rows after it may go to the wrong "
            "runs; put a * there if it is a run with no events, and else remove the line",
            *(path, blanks[0]),
        )


def _rises(numbers: Sequence[float]) -> bool:
    return all(a < b for a, b in pairwise(numbers))


def _is_nines(time: float) -> bool:
    return time >= _VERY_LARGE and set(f"{time:.0f}") == {"9"}


def _fillers(onsets: Sequence[float]) -> set[float]:
    """The very large times that stand for no event. Many different ones are milliseconds."""
    large = {onset for onset in onsets if onset >= _VERY_LARGE}
    return large if len(large) == 1 else set(filter(_is_nines, large))


def _check_alike(path: Path, rows: Sequence[Row], runs: Sequence[list[_Stimulus]]) -> None:
    forms = set()
    for row, run in zip(rows, runs, strict=True):
        for stimulus in run:
            forms.add((len(stimulus.weights), stimulus.duration is None))
            if len(forms) > 1:
                raise InputError(
                    f"{path}, line {row.line}: the time {stimulus.onset:g} is written unlike the "
                    "first; give all the same number of weights, and all or none a duration"
                )


def _stimuli(path: Path, row: Row) -> list[_Stimulus]:
    try:
        return [_stimulus(cell) for cell in row.cells if cell.strip("*:,")]
    except InputError as error:
        raise InputError(f"{path}, line {row.line}: {error}") from None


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
