"""Events files: BIDS, its CSV cousins, and FSL's three columns."""

import logging
import re
import statistics
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.events import Event
from boldstream.service.inputs.table import Row, Table, find_table, to_number
from boldstream.streaming.files.text import read_text
from boldstream.streaming.messages.checks import check_event, check_events

__all__ = ["MissingChoice", "check_onsets", "read_events", "read_timing_files"]

log = logging.getLogger(__name__)

_HOUR = 3600


class MissingChoice(InputError):
    """A timing file leaves something open that only its user knows.

    Parameters
    ----------
    message : str
        What is open, and the flag and the setting that settle it.
    setting : str
        ``"events_unit"``, ``"events_run"`` or ``"tr"``.
    choices : sequence of str or int
        The values that the setting can take. It is empty for ``"tr"``.
    """

    def __init__(self, message: str, setting: str, choices: Sequence[str | int] = ()) -> None:
        super().__init__(message)
        self.setting, self.choices = setting, list(choices)


def read_timing_files(
    paths: Sequence[str | Path],
    *,
    events_unit: str | None = None,
    events_run: int | None = None,
    tr: float | None = None,
) -> list[Event]:
    """Read the timing files of one run, or raise InputError.

    Parameters
    ----------
    paths : sequence of str or Path
        The files.
    events_unit, events_run, tr : optional
        The answers to a `MissingChoice`.
    """
    return [event for path in paths for event in read_events(path)]


def read_events(
    path: str | Path, *, condition_column: str | None = None, amplitude_column: str | None = None
) -> list[Event]:
    """Read a BIDS events table or an FSL timing file, or raise InputError.

    Rows with n/a in a needed column are logged and skipped.

    Parameters
    ----------
    path : str or Path
        The file.
    condition_column : str, optional
        The column of conditions, instead of ``trial_type``.
    amplitude_column : str, optional
        The column of amplitudes, instead of ``modulation`` or ``amplitude``.

    Returns
    -------
    list of Event
        The events in the file's order, with times in seconds.
    """
    path = Path(path)
    lines = read_text(path).split("\n")
    table = find_table(path, lines, ("onset", "duration"))
    is_fsl = table is None
    table = table or _fsl_table(path, lines)

    onset, duration = table.require("onset"), table.require("duration")
    onsets, durations = table.numbers(onset), table.numbers(duration)
    names = _conditions(table, condition_column, path.stem if is_fsl else "task")
    amplitudes = _amplitudes(table, amplitude_column, names)

    events, skipped = [], []
    for row, start, length, name, amplitude in zip(
        table.rows, onsets, durations, names, amplitudes, strict=True
    ):
        if start is None or length is None or name is None or amplitude is None:
            skipped.append(row.line)
        # "0 0 0" is how FSL writes a condition that never occurred.
        elif not (is_fsl and start == length == amplitude == 0):
            events.append(Event(start, length, name, amplitude))
            try:
                check_event(events[-1])
            except InputError as error:
                raise table.error(row, str(error)) from None
    if skipped:
        _report_skipped(table, skipped)
    try:
        check_events(events)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    _warn_of_case(path, events)
    return events


def check_onsets(events: Sequence[Event], run_seconds: float | None, source: str | Path) -> None:
    """Raise InputError if the onsets look like milliseconds.

    Events past the end of the run prove nothing alone, since runs get cut short.

    Parameters
    ----------
    events : sequence of Event
        The events to check.
    run_seconds : float or None
        The length of the run, if it is known.
    source : str or Path
        Where the events came from, for the error's message.
    """
    onsets = sorted({event.onset for event in events})
    if not onsets or (run_seconds is not None and onsets[-1] <= run_seconds):
        return
    last = onsets[-1]
    gap = statistics.median([b - a for a, b in pairwise(onsets)] or [last])
    longer_than_any_run = last > 4 * _HOUR or (last > _HOUR and gap >= 500)
    far_past_this_run = run_seconds is not None and last > max(5 * run_seconds, 1000) and gap >= 100
    if longer_than_any_run or far_past_this_run:
        run = "" if run_seconds is None else f" in a run of {run_seconds:g} s"
        raise InputError(
            f"{source}: the last onset is {last:g} s{run}, which looks like milliseconds; "
            "give onsets and durations in seconds from the start of the first volume"
        )


def _fsl_table(path: Path, lines: Sequence[str]) -> Table:
    table = Table(path, Row(1, ["onset", "duration", "amplitude"]), [])
    for number, line in enumerate(lines, 1):
        cells = re.findall(r'[^\s;"]+', line)
        if not cells or cells[0].startswith("#"):
            continue
        if len(cells) == 1 or cells[0].endswith(","):
            cells = re.findall(r'[^\s,"]+', line)
        row = Row(number, cells)
        if len(cells) != 3 or to_number(cells[0]) is None:
            raise table.error(
                row,
                "expected three numbers: onset, duration and amplitude"
                if table.rows
                else "expected a header with 'onset' and 'duration', or FSL's three numbers a line",
            )
        table.rows.append(row)
    if not table.rows:
        raise InputError(f"{path}: the file is empty; it needs the columns 'onset' and 'duration'")
    return table


def _conditions(table: Table, name: str | None, default: str) -> Sequence[str | None]:
    column = table.require(name) if name else table.find("trial_type")
    if column is not None:
        return table.texts(column)
    known = {table.find(known) for known in ("onset", "duration", "modulation", "amplitude")}
    others = [cell for place, cell in enumerate(table.header.cells) if cell and place not in known]
    if others:
        log.warning(
            "%s: no 'trial_type' column, so all events are the condition %r; other columns: %s",
            *(table.path, default, ", ".join(others)),
        )
    return [default] * len(table.rows)


def _amplitudes(
    table: Table, name: str | None, conditions: Sequence[str | None]
) -> Sequence[float | None]:
    column = table.require(name) if name else table.find("modulation", "amplitude")
    if column is None:
        return [1.0] * len(table.rows)
    pairs = list(zip(conditions, table.numbers(column), strict=True))
    # A condition that never has an amplitude is simply not modulated.
    modulated = {condition for condition, amplitude in pairs if amplitude is not None}
    return [amplitude if condition in modulated else 1.0 for condition, amplitude in pairs]


def _report_skipped(table: Table, lines: Sequence[int]) -> None:
    cause = "n/a for the onset, duration, condition or amplitude"
    if len(lines) == len(table.rows):
        raise table.error(table.rows[0], f"every row has {cause}; an instant has duration 0")
    listed = ", ".join(map(str, lines[:8])) + (", ..." if len(lines) > 8 else "")
    log.warning(
        "%s: skipped %d of %d rows that have %s (line %s)",
        *(table.path, len(lines), len(table.rows), cause, listed),
    )


def _warn_of_case(path: Path, events: Sequence[Event]) -> None:
    first: dict[str, str] = {}
    for name in dict.fromkeys(event.trial_type for event in events):
        if (other := first.setdefault(name.casefold(), name)) != name:
            log.warning("%s: %r and %r count as two conditions", path, other, name)
