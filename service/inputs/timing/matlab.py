"""Numbers, text, cells and structures from a MAT-file of version 5 to 7.

SciPy's reader trusts the sizes and types in a file, so a damaged one can crash the process. The
service reads uploaded files while it analyses a run, so this reader checks them.
"""

import math
import struct
import zlib
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from boldstream.algorithms.errors import InputError
from boldstream.streaming.files.text import unreadable

_MAX_BYTES = 16 * 2**20
_MAX_DEPTH = 6
_MAX_ARRAYS = 20_000
_COMPRESSED = 15
_CELL, _STRUCT, _CHAR, _NUMERIC, _OBJECT = 1, 2, 4, range(6, 16), 17
_NUMBERS = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_TEXT = {1: "latin-1", 2: "latin-1", 4: "utf-16-{}", 16: "utf-8", 17: "utf-16-{}", 18: "utf-32-{}"}


def is_matlab(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            header = file.read(128)
    except OSError as error:
        raise unreadable(path, error) from None
    return header[124:] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI")


def read_matlab(path: Path, wanted: Collection[str]) -> dict[str, Any]:
    """Every variable's name, with its value if it is wanted and of a kind that is read.

    Numbers are a flat array, a cell array is a list, and a structure array is a list of dicts.
    """
    with path.open("rb") as file:
        raw = file.read(_MAX_BYTES + 1)
    try:
        if 2 in raw[124:126]:
            raise InputError("a MAT-file of version 7.3; in MATLAB, save it again with '-v7'")
        if len(raw) > _MAX_BYTES:
            raise InputError(f"larger than {_MAX_BYTES >> 20} MiB; is it the right file?")
        return _MatReader("<" if raw[126:128] == b"IM" else ">").variables(raw, wanted)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, LookupError, StopIteration, struct.error, zlib.error):
        raise InputError(f"{path}: a damaged MAT-file; copy or save it again") from None


class _MatReader:
    def __init__(self, order: str) -> None:
        self._order, self._arrays = order, 0

    def variables(self, raw: bytes, wanted: Collection[str]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for kind, body in self._elements(memoryview(raw)[128:]):
            packed = kind == _COMPRESSED
            start = memoryview(zlib.decompressobj().decompress(body, 512))[8:] if packed else body
            name = self._heading(self._elements(start))[2]
            if name in wanted and name not in found:
                found[name] = self._value(self._unpacked(body) if packed else body, 0)
            found.setdefault(name, None)
        return found

    def _unpacked(self, body: memoryview) -> memoryview:
        stream = zlib.decompressobj()
        data = stream.decompress(body, _MAX_BYTES)
        if len(data) == _MAX_BYTES:
            raise InputError(f"a variable is larger than {_MAX_BYTES >> 20} MiB")
        if not stream.eof:
            raise ValueError("cut short")
        return next(self._elements(memoryview(data)))[1]

    def _elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        place = 0
        while place < len(data):
            kind, size = struct.unpack_from(self._order + "II", data, place)
            if kind >> 16:  # up to four bytes share their tag's eight
                kind, size, start, step = kind & 0xFFFF, min(kind >> 16, 4), place + 4, 8
            else:
                start, step = place + 8, 8 + size + (0 if kind == _COMPRESSED else -size % 8)
            if start + size > len(data):
                raise ValueError("cut short")
            yield kind, data[start : start + size]
            place += step

    def _heading(self, parts: Iterator[tuple[int, memoryview]]) -> tuple[int, list[int], str]:
        """An array's class, shape and name."""
        self._count()
        kind = struct.unpack_from(self._order + "I", next(parts)[1])[0] & 0xFF
        sides = b"" if kind == _OBJECT else next(parts)[1][:128]
        shape = [side for (side,) in struct.iter_unpack(self._order + "I", sides)]
        return kind, shape, bytes(next(parts)[1]).decode("latin-1")

    def _count(self) -> None:
        self._arrays += 1
        if self._arrays > _MAX_ARRAYS:
            raise InputError(f"more than {_MAX_ARRAYS:,} arrays; is it the right file?")

    def _value(self, body: memoryview, depth: int) -> Any:
        if depth > _MAX_DEPTH:
            raise InputError("nested too deeply; is it the right file?")
        if not body:
            self._count()
            return np.empty(0)
        parts = self._elements(body)
        kind, shape, _ = self._heading(parts)
        size = math.prod(shape)
        if kind in _NUMERIC:
            stored, data = next(parts)
            with np.errstate(invalid="ignore"):
                numbers = np.frombuffer(data, self._order + _NUMBERS[stored]).astype(float)
            return numbers.reshape(size)
        if kind == _CHAR and (shape[0] == 1 or not size):
            stored, data = next(parts)
            return bytes(data).decode(_TEXT[stored].format("le" if self._order == "<" else "be"))
        if kind == _CELL:
            return [self._value(part, depth + 1) for _, part in parts]
        if kind == _STRUCT:
            width = struct.unpack_from(self._order + "i", next(parts)[1])[0]
            names = bytes(next(parts)[1][:4096]).decode("latin-1")
            fields = [names[n : n + width].partition("\0")[0] for n in range(0, len(names), width)]
            values = iter([self._value(part, depth + 1) for _, part in parts])
            return [
                dict(zip(fields, islice(values, len(fields)), strict=True))
                for _ in range(size if fields else 0)
            ]
        return None
