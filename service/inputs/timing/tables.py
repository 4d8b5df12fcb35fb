"""Tables of events: BIDS, its CSV cousins, and FSL's three columns."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.events import Event
from boldstream.service.inputs.table import Row, Table, find_table, to_number
from boldstream.service.inputs.timing.conditions import check_size
from boldstream.streaming.messages import limits
from boldstream.streaming.messages.checks import check_event

log = logging.getLogger(__name__)

_LONGEST = 50_000  # characters of a line that are looked at for FSL's three numbers


def read_table(
    path: Path, text: str, condition_column: str | None, amplitude_column: str | None
) -> tuple[list[Event], bool]:
    """The events in the file's order, and whether it is FSL's, which has no header."""
    lines = text.split("\n")
    table = find_table(path, lines, ("onset", "duration"))
    is_fsl = table is None
    table = table or _fsl_table(path, lines)
    check_size(path, len(table.rows), "rows", 2 * limits.MAX_EVENTS)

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
    return events, is_fsl


def _fsl_table(path: Path, lines: Sequence[str]) -> Table:
    table = Table(path, Row(1, ["onset", "duration", "amplitude"]), [])
    for number, line in enumerate(lines, 1):
        line = line[:_LONGEST]
        cells = re.findall(r'[^\s;"]+', line)
        if not cells or cells[0].startswith("#"):
            continue
        if len(cells) == 1 or cells[0].endswith(","):
            cells = re.findall(r'[^\s,"]+', line)
        row = Row(number, cells)
        if len(cells) != 3 or max(map(len, cells)) > 400 or to_number(cells[0]) is None:
            raise table.error(
                row,
                "expected three numbers: onset, duration and amplitude"
                if table.rows
                else "expected a header with 'onset' and 'duration', or FSL's three numbers a "
                "line; if these are AFNI's times, end the file's name with .1D",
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
