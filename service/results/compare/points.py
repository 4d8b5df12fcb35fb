"""Places to hold the maps against, such as MEG dipoles."""

import re
from pathlib import Path

import numpy as np

from boldstream.algorithms.core.arrays import F64
from boldstream.algorithms.errors import InputError
from boldstream.service.inputs.table import Table, find_table, to_number
from boldstream.streaming.files.text import read_text

NAMES = ("name", "label", "id")

_HEADERS = (("x", "y", "z"), ("x_mm", "y_mm", "z_mm"), ("x (mm)", "y (mm)", "z (mm)"))
_MOST = 10_000


def read_points(path: Path) -> tuple[list[str], F64]:
    """Read points' names and RAS+ mm, from columns x, y and z or from three numbers a line."""
    table, places = read_places(path)
    column = table.find(*NAMES)
    names = [None] * len(places) if column is None else table.texts(column)
    return [name or str(number) for number, name in enumerate(names, 1)], places


def read_places(path: Path) -> tuple[Table, F64]:
    lines = read_text(path).split("\n")
    header = next((names for names in _HEADERS if find_table(path, lines, names)), None)
    if header is None:
        first = next((line for line in lines if line.strip()), "").strip()
        gap = next((each for each in "\t;" if each in first), "," if first.count(",") == 2 else " ")
        cells = re.split(f"{gap}+", first)
        if len(cells) != 3 or None in [to_number(cell.strip()) for cell in cells]:
            raise InputError(f"{path}: needs the columns x, y and z, in mm, and perhaps name")
        header, lines = _HEADERS[0], [gap.join(_HEADERS[0]), *lines]
    table = find_table(path, lines, header)
    assert table
    if not 0 < len(table.rows) <= _MOST:
        raise InputError(f"{path}: must have from 1 to {_MOST:,} points")
    places = np.array([table.numbers(table.require(axis)) for axis in header], np.float64).T
    for row, place in zip(table.rows, places, strict=True):
        if not np.abs(place).max() < 1000:
            raise table.error(row, "x, y and z must each be a number of mm within the scanner")
    if len(places) > 1 and 0 < np.abs(places).max() < 0.3:
        raise InputError(f"{path}: the points look like metres; give them in mm")
    return table, places
