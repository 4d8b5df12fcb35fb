"""Delimited text as people and spreadsheets save it."""

import csv
import re
import reprlib
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from boldstream.algorithms.errors import InputError

_DELIMITERS = "\t;,| "
_MAX_TITLE_LINES = 200
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_MISSING = frozenset({"", "n/a", "#n/a", "na", "nan"})
_FORMULA = re.compile(r"'*(\s*[=+@-]|[\t\r])")


@dataclass(frozen=True, slots=True)
class Row:
    line: int
    cells: list[str]


@dataclass(frozen=True, slots=True)
class Table:
    path: Path
    header: Row
    rows: list[Row]

    def error(self, row: Row, reason: str) -> InputError:
        return InputError(f"{self.path}, line {row.line}: {reason}")

    def find(self, *names: str) -> int | None:
        """The position of the first of these columns that the table has.

        Of columns whose names are alike, the one that is spelled most like the name counts.
        """
        cells = self.header.cells
        for name in names:
            for spell in (str, str.casefold, _key):
                places = [n for n, cell in enumerate(cells) if spell(cell) == spell(name)]
                if len(places) > 1:
                    raise self.error(self.header, f"two columns are named {name!r}; rename one")
                if places:
                    return places[0]
        return None

    def require(self, name: str) -> int:
        column = self.find(name)
        if column is None:
            found = ", ".join(repr(cell[:40]) for cell in self.header.cells[:30] if cell)
            raise self.error(self.header, f"no column {name!r}; the columns are {found}")
        return column

    def texts(self, column: int) -> list[str | None]:
        """A column's cells, with None for n/a."""
        for row in self.rows:
            if column >= len(row.cells):
                name = self.header.cells[column]
                raise self.error(row, f"the row ends before column {name!r}; check its separators")
        cells = (_original(row.cells[column]) for row in self.rows)
        return [None if cell.casefold() in _MISSING else cell for cell in cells]

    def numbers(self, column: int) -> list[float | None]:
        """A column's numbers, with decimal points or decimal commas, and None for n/a."""
        name = self.header.cells[column]
        texts = self.texts(column)
        given = [(row, text) for row, text in zip(self.rows, texts, strict=True) if text]
        for row, text in given:
            if to_number(text) is None:
                raise self.error(row, f"{name} {reprlib.repr(text)} is not a plain number")
        if _comma_may_group([text for _, text in given]):
            row, text = next((row, text) for row, text in given if "," in text)
            raise self.error(
                row,
                f"the comma in {name} {text!r} may mark decimals or thousands; "
                "write the column with decimal points and no grouping",
            )
        return [None if text is None else to_number(text) for text in texts]


def as_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def _original(cell: str) -> str:
    """Undoes `as_text`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def to_number(text: str) -> float | None:
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None


def find_table(path: Path, lines: Sequence[str], wanted: Sequence[str]) -> Table | None:
    """The table under the line that names most of the ``wanted`` columns, if any line names one."""
    keys = {_key(name) for name in wanted}
    best, start, delimiter = 0, 0, ""
    for number, line in enumerate(lines[:_MAX_TITLE_LINES]):
        for candidate in _DELIMITERS:
            cells = next(_reader([line[:20_000].lstrip("# ")], candidate), [])
            found = len(keys & {_key(cell) for cell in cells})
            # Among spaces, the names may just be words in a title, so a real delimiter wins.
            score = found and 2 * found + (candidate != " ")
            if score > best:
                best, start, delimiter = score, number, candidate
    if not best:
        return None
    header, *rows = _rows(path, [lines[start].lstrip("# "), *lines[start + 1 :]], start, delimiter)
    table = Table(path, header, [row for row in rows if row.cells != header.cells])
    for row in table.rows:
        if any(row.cells[len(header.cells) :]):
            raise table.error(
                row,
                f"{len(row.cells)} fields under {len(header.cells)} column names; "
                f"put quotes round any value that contains {delimiter!r}",
            )
    return table


def _reader(lines: Sequence[str], delimiter: str) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _rows(path: Path, lines: Sequence[str], start: int, delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        lines = [line.expandtabs().strip() for line in lines]
    lines = ["" if line.startswith("# ") else line for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    done = 0
    try:
        for cells in reader:
            # A cell may hold a line break, but a stray quote would swallow whole rows unnoticed.
            if any(
                _is_row(line, delimiter, len(cells)) for line in lines[done + 1 : reader.line_num]
            ):
                raise csv.Error("a quote is not closed")
            cells = [_clean(cell) for cell in cells]
            if any(cells):
                yield Row(start + done + 1, cells)
            done = reader.line_num
    except csv.Error as error:
        raise InputError(f"{path}, line {start + done + 1}: {error}") from None


def _is_row(line: str, delimiter: str, width: int) -> bool:
    return line.count(delimiter) >= max(1, width - 1)


def _clean(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFC", cell.replace("\u200b", "")).split())


def _key(name: str) -> str:
    """A column name without case, spacing or a unit of seconds: "Onset (s)" is "onset"."""
    bare = re.sub(r"[\s_.\u200b-]", "", name.casefold())
    return re.sub(r"[(\[](s|secs?|seconds)[)\]]$", "", bare)


def _comma_may_group(texts: Sequence[str]) -> bool:
    commas = [text for text in texts if "," in text]
    if not commas or not all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", text) for text in commas):
        return False
    if any("." in text for text in texts):
        return True
    # 500, 1,000, 1,500 rises only if the commas are for thousands.
    decimal = [to_number(text) or 0 for text in texts]
    grouped = [to_number(text.replace(",", "")) or 0 for text in texts]
    return grouped == sorted(grouped) and decimal != sorted(decimal)
