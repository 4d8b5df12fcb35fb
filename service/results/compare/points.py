"""Places to hold the maps against, such as MEG dipoles."""

import re
from pathlib import Path

import numpy as np

from boldstream.algorithms.core.arrays import F64
from boldstream.algorithms.errors import InputError
from boldstream.service.inputs.table import Table, find_table, to_number
from boldstream.streaming.files.text import read_text

# An "id" comes last, since it is often just the row's number.
NAMES = ("name", "label", "marker", "landmark", "fiducial", "id")

_PLAIN = ("x", "y", "z")
# These come first: beside them, a plain x may be a voxel's number, and a plain z a statistic.
_IN_MM = [tuple(axis + unit for axis in _PLAIN) for unit in ("_mm", " (mm)", " [mm]")]
_MOST = 10_000


def read_points(path: Path) -> tuple[list[str], F64]:
    """Read points' names and RAS+ mm, from columns x, y and z or from three numbers a line."""
    table, places = read_places(path)
    column = table.find(*NAMES)
    names = [None] * len(places) if column is None else table.texts(column)
    return [name or str(number) for number, name in enumerate(names, 1)], places


def read_places(path: Path) -> tuple[Table, F64]:
    """A table, and its positions ``[row, 3]`` in mm."""
    lines = read_text(path).split("\n")
    header = next((names for names in (*_IN_MM, _PLAIN) if find_table(path, lines, names)), None)
    if header is None:
        first = next((line for line in lines if line.strip()), "").strip()
        gap = next((each for each in "\t;" if each in first), "," if first.count(",") == 2 else " ")
        cells = re.split(f"{gap}+", first)
        if len(cells) != 3 or None in [to_number(cell.strip()) for cell in cells]:
            raise InputError(f"{path}: needs the columns x, y and z, in mm, and perhaps name")
        header, lines = _PLAIN, [gap.join(_PLAIN), *lines]
    table = find_table(path, lines, header)
    assert table
    title = " ".join(lines[: table.header.line - 1]).upper().replace("_", " ")
    if re.search(r"\bLPS\b|COORDINATESYSTEM = 1", title) and not re.search(r"\bRAS\b", title):
        raise InputError(f"{path}: says that it is in LPS; change the signs of x and y to get RAS+")
    if not 0 < len(table.rows) <= _MOST:
        raise InputError(f"{path}: must have from 1 to {_MOST:,} points")
    places = np.array([table.numbers(table.require(axis)) for axis in header], np.float64).T
    for row, place in zip(table.rows, places, strict=True):
        if not np.abs(place).max() < 1000:
            raise table.error(row, "x, y and z must each be a number of mm within the scanner")
    if len(places) > 1 and 0 < np.abs(places).max() < 0.3:
        raise InputError(f"{path}: the points look like metres; give them in mm")
    return table, places
