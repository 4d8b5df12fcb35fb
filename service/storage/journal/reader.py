"""Reading a journal, whatever state a crash left it in."""

import threading
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import msgspec

from boldstream.algorithms.errors import InputError
from boldstream.service.storage.journal.records import (
    CHECK,
    FORMAT,
    HEAD,
    MAGIC,
    PREAMBLE,
    TITLE,
    Record,
    Took,
)
from boldstream.streaming import Volume, decode
from boldstream.streaming.files.text import unreadable

_DECODER = msgspec.json.Decoder(Record)
_START = HEAD.size + CHECK.size
_CHUNK = 2**16


class JournalReader:
    """Iterates over the sound records, each with its payload.

    Afterwards ``faults`` says what was dropped, and ``end`` is where the last sound record ends.

    Reading begins at the byte ``start``. With ``skim``, payloads are neither read nor checked.
    """

    def __init__(self, path: Path, start: int = 0, skim: bool = False) -> None:
        self.path, self._start, self._skim = path, start, skim
        self.faults: list[str] = []
        self.end = 0

    def __iter__(self) -> Iterator[tuple[Record, bytes]]:
        self.end = self._start
        return self.further()

    def further(self) -> Iterator[tuple[Record, bytes]]:
        """Go on after the last record that was read, in a journal that may have grown."""
        try:
            with self.path.open("rb") as file:
                yield from self._records(file, self.path.stat().st_size)
        except OSError as error:
            raise unreadable(self.path, error) from None

    def _records(self, file: BinaryIO, size: int) -> Iterator[tuple[Record, bytes]]:
        self._check_format(file.readline(len(TITLE) + 8))
        self.faults, self.end = [], (place := max(self.end, file.tell()))
        while place < size:
            file.seek(place)
            start = file.read(_START)
            if not _is_sound(start):
                place = _find(file, place + 1, size)
                continue
            _, text_size, payload_size, checksum = HEAD.unpack_from(start)
            began, place = place, place + _START + text_size + payload_size
            if place > size:
                break
            text, payload = file.read(text_size), b"" if self._skim else file.read(payload_size)
            if not self._skim and zlib.crc32(payload, zlib.crc32(text)) != checksum:
                continue
            try:
                record = _DECODER.decode(text)
            except (msgspec.DecodeError, UnicodeError, RecursionError):
                continue
            if began > self.end:
                self.faults.append(f"{began - self.end:,} damaged bytes at {self.end:,} skipped")
            self.end = place
            yield record, payload
        if self.end < size:
            self.faults.append(f"a torn last record of {size - self.end:,} bytes was dropped")

    def _check_format(self, line: bytes) -> None:
        number = line.removeprefix(TITLE).removesuffix(b"\n")
        if not (line.startswith(TITLE) and line.endswith(b"\n") and number.isdigit()):
            raise InputError(f"{self.path}: not a boldstream journal")
        if int(number) > FORMAT:
            raise InputError(
                f"{self.path}: written in format {int(number)} by a later release; upgrade"
            )


class _Numbered(msgspec.Struct):
    index: int


class JournalIndex:
    """Finds single volumes in a journal, which may still be growing. Any thread may ask."""

    def __init__(self) -> None:
        self._places: dict[int, int] = {}
        self._end = 0
        self._lock = threading.Lock()

    def volume(self, path: Path, index: int) -> Volume | None:
        """The volume, or None if the journal lacks it or it is damaged."""
        with self._lock:
            if index not in self._places:
                self._catch_up(path)
        if index in self._places:
            for record, payload in JournalReader(path, self._places[index]):
                if isinstance(record, Took):
                    volume = volume_of(record, payload)
                    return volume if volume.index == index else None
        return None

    def _catch_up(self, path: Path) -> None:
        reader = JournalReader(path, self._end, skim=True)
        for record, _ in reader:
            if isinstance(record, Took):
                with suppress(msgspec.DecodeError):
                    index = msgspec.json.decode(record.header, type=_Numbered).index
                    self._places.setdefault(index, self._end)
            self._end = reader.end


def volume_of(record: Took, payload: bytes) -> Volume:
    volume = decode([Volume.topic.encode(), bytes(record.header), payload])
    assert isinstance(volume, Volume)
    return volume


def ends_before_first_volume(path: Path) -> bool:
    """Whether the writing stopped before a volume was whole. A damaged journal does not count."""
    reader, size = JournalReader(path), path.stat().st_size
    if size <= len(PREAMBLE):
        return PREAMBLE.startswith(path.read_bytes())
    if any(isinstance(record, Took) for record, _ in reader):
        return False
    with path.open("rb") as file:
        file.seek(reader.end)
        start = file.read(_START)
    if len(reader.faults) > bool(start):  # more than the torn end
        return False
    if len(start) < _START:
        return True
    return _is_sound(start) and reader.end + _START + sum(HEAD.unpack_from(start)[1:3]) > size


def checksum_before(path: Path, end: int) -> int:
    """Of the last bytes before ``end``. It tells a journal from another, or a shorter one."""
    with path.open("rb") as file:
        file.seek(start := max(end - _CHUNK, 0))
        return zlib.crc32(file.read(end - start))


def _is_sound(start: bytes) -> bool:
    """Whether these bytes begin a record."""
    head = start[: HEAD.size]
    return head[:4] == MAGIC and start[HEAD.size :] == CHECK.pack(zlib.crc32(head))


def _find(file: BinaryIO, place: int, size: int) -> int:
    """Where the next record may begin."""
    while place < size:
        file.seek(place)
        if (found := file.read(_CHUNK + len(MAGIC)).find(MAGIC)) >= 0:
            return place + found
        place += _CHUNK
    return size
