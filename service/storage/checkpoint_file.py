"""A checkpoint on disk: a description, the arrays, and a checksum of both.

It is only a cache of what the journal holds, so no other version of the code ever reads it.
"""

import math
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import msgspec
import numpy as np
from numpy.typing import NDArray

from boldstream.service.storage.cache import code_version
from boldstream.service.storage.object_state import State, StateError


class _Outline(msgspec.Struct):
    tree: Any
    arrays: list[tuple[str, tuple[int, ...], bool]]  # type, shape, and whether in Fortran's order
    parts: list["_Outline"]


def _preamble() -> bytes:
    return f"boldstream checkpoint {code_version()}\n".encode()


def write_checkpoint(path: Path, label: bytes, state: State) -> None:
    """``label`` says what the state is of. Arrays are let go of as they are written."""
    outline, checksum = msgspec.msgpack.encode(_outline(state)), 0
    with path.open("wb") as file:
        file.write(_preamble())
        for part in _parts([label, outline], state):
            checksum = zlib.crc32(part, checksum)
            file.write(part)
        file.write(checksum.to_bytes(4))


def read_checkpoint(path: Path) -> tuple[bytes, State]:
    """The label and the state. Raises StateError unless the file is whole, and this version's."""
    with path.open("rb") as file:
        if file.read(len(_preamble())) != _preamble():
            raise StateError("another version wrote it")
        source = _CheckedReader(file, path.stat().st_size)
        label, outline = (source.take(int.from_bytes(source.take(8))).tobytes() for _ in range(2))
        try:
            state = source.state(msgspec.msgpack.decode(outline, type=_Outline))
        except (msgspec.DecodeError, TypeError, ValueError, SyntaxError):
            raise StateError("it is damaged") from None
        if file.read(5) != source.checksum.to_bytes(4):
            raise StateError("it is damaged")
    return label, state


def _outline(state: State) -> _Outline:
    arrays = [(a.dtype.str, a.shape, not a.flags.c_contiguous) for a in state.arrays]
    return _Outline(state.tree, arrays, [_outline(part) for part in state.parts])


def _parts(texts: list[bytes], state: State) -> Iterator[bytes | memoryview]:
    for text in texts:
        yield len(text).to_bytes(8)
        yield text
    state.arrays.reverse()
    while state.arrays:
        yield state.arrays.pop().ravel("A").view(np.uint8).data
    for part in state.parts:
        yield from _parts([], part)


class _CheckedReader:
    def __init__(self, file: BinaryIO, size: int) -> None:
        self._file, self._size, self.checksum = file, size, 0

    def take(self, count: int) -> NDArray[np.uint8]:
        if not 0 <= count <= self._size - self._file.tell():
            raise StateError("it is cut short")
        content = np.fromfile(self._file, np.uint8, count)
        self.checksum = zlib.crc32(content.data, self.checksum)
        return content

    def state(self, outline: _Outline) -> State:
        arrays = []
        for kind, shape, is_fortran in outline.arrays:
            flat = self.take(np.dtype(kind).itemsize * math.prod(shape)).view(kind)
            arrays.append(flat.reshape(shape, order="F" if is_fortran else "C"))
        return State(outline.tree, arrays, [self.state(part) for part in outline.parts])
