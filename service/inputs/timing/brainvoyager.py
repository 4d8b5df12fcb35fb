"""BrainVoyager's stimulation protocols (.prt)."""

import re
import unicodedata
from collections import deque
from pathlib import Path

from boldstream.algorithms.errors import InputError
from boldstream.service.inputs.table import to_number
from boldstream.service.inputs.timing.conditions import (
    TimedCondition,
    TimingFile,
    check_size,
    volume_span,
)
from boldstream.streaming.messages import limits

_UNITS = {"volumes": "volumes", "msec": "ms", "ms": "ms", "seconds": "seconds", "sec": "seconds"}
_MARK = re.compile(r'(?im)^[^\S\n]{0,80}"?(NrOfConditions|ResolutionOfTime)[^\S\n]{0,80}:')
_NO_TIMING = re.compile(r"(?i)(colou?r|responseconditions) ?:")


def is_prt(text: str) -> bool:
    return bool(_MARK.search(text[:20_000]))


def read_prt(path: Path, text: str, unit: str | None) -> TimingFile:
    """Read a protocol. ``unit`` is for a file that states none, as the oldest do."""
    check_size(path, text.count("\n"), "lines", 4 * limits.MAX_EVENTS)
    lines = _PrtLines(text)
    try:
        header: dict[str, str] = {}
        while "nrofconditions" not in header:
            key, _, value = lines.take("NrOfConditions").casefold().partition(":")
            key, value = key.strip(), value.strip(' ;,"')
            header[key] = value
            if key == "resolutionoftime":
                if value not in _UNITS:
                    raise InputError(f"ResolutionOfTime is {value[:40]!r}, not Volumes or msec")
                unit = _UNITS[value]
        count = _count(header["nrofconditions"], "conditions", limits.MAX_CONDITIONS)
        weights = _count(header.get("parametricweights", "0"), "weights", 32)
        conditions = [_condition(lines, unit, weights) for _ in range(count)]
        if lines.left:
            lines.take("")
            raise InputError("the file goes on; check NrOfConditions and the number of intervals")
    except InputError as error:
        raise InputError(f"{path}, line {lines.number}: {error}") from None
    return TimingFile(path, unit, [conditions])


class _PrtLines:
    """The lines that matter to the timing, without what a spreadsheet puts around them."""

    def __init__(self, text: str) -> None:
        text = unicodedata.normalize("NFC", text.replace("\u200b", ""))
        tidy = (" ".join(line.split()).strip(' ;,"') for line in text.split("\n"))
        self.left = deque(
            (number, line)
            for number, line in enumerate(tidy, 1)
            if line and not _NO_TIMING.match(line)
        )
        self.number = 1

    def take(self, what: str) -> str:
        if not self.left:
            raise InputError(f"the file ends before {what}")
        self.number, line = self.left.popleft()
        return line


def _count(text: str, what: str, most: int) -> int:
    number = to_number(text[:40])
    if number is None or not number.is_integer() or not 0 <= number <= most:
        raise InputError(f"expected the number of {what}, up to {most:,}, not {text[:40]!r}")
    return int(number)


def _condition(lines: _PrtLines, unit: str | None, weights: int) -> TimedCondition:
    name = lines.take("its last condition")
    what = f"intervals of {name[:60]!r}"
    rows: list[list[float]] = []
    for _ in range(_count(lines.take(f"the {what}"), what, limits.MAX_EVENTS)):
        line = lines.take(f"the last of the {what}")
        cells = re.findall(r'[^\s;"]+', line[:2000])
        # A condition may go without weights, but then in all of its rows.
        widths = [len(rows[0])] if rows else [2, 2 + weights]
        row = [number for cell in cells if (number := to_number(cell)) is not None]
        if len(row) != len(cells) or len(row) not in widths:
            wanted = "a start and an end" + f", and {weights} weight(s)" * (widths[-1] > 2)
            raise InputError(f"expected {wanted} among the {what}, not {line[:40]!r}")
        start, end = row[:2]
        if unit == "ms" and any(re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", c) for c in cells[:2]):
            raise InputError(f"write {line[:40]!r} in whole milliseconds, with no separators")
        if end < start:
            raise InputError(f"the interval ends at {end:g}, before its start at {start:g}")
        row[:2] = volume_span(start, end) if unit == "volumes" else (start, end - start)
        rows.append(row)
    onsets, durations, *columns = list(zip(*rows, strict=True)) or [(), ()]
    return TimedCondition(
        name, onsets, durations, {f"weight{n}": column for n, column in enumerate(columns, 1)}
    )
