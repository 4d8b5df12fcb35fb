"""Any exported file, to pieces. Contents decide the format wherever names mean nothing."""

import gzip
import zlib
from dataclasses import dataclass, replace
from pathlib import Path

import msgspec
from nibabel.filename_parser import splitext_addext

from boldstream.algorithms.errors import InputError
from boldstream.streaming.adapters.assembly.assembler import Tell
from boldstream.streaming.adapters.assembly.pieces import Incomplete, NotAnImage, Piece
from boldstream.streaming.adapters.formats import dicom, nifti, parrec
from boldstream.streaming.adapters.formats.numbering import Numbering, is_second_copy
from boldstream.streaming.adapters.watching.preallocation import Ending, ending_of
from boldstream.streaming.messages.inbound import Structural, Volume

MAX_FILE_BYTES = 2**31

_PAIRS = {".rec": ".par", ".par": ".rec", ".img": ".hdr", ".hdr": ".img"}
_TEMPORARY = (".tmp", ".part", ".partial", ".filepart", "~")
_MOST_RUNS = 64


@dataclass(frozen=True)
class Content:
    """What a file holds. ``header`` is the file whose name may place it in a run."""

    pieces: list[Piece]
    ending: Ending
    header: Path
    count: int | None = None  # a Philips dump's own count of its volumes
    slice_times: tuple[float, ...] | None = None  # as a sidecar states them


class Reader:
    def __init__(self, first_number: int | None, warn: Tell) -> None:
        self.numbering, self._warn = Numbering(first_number), warn
        self._slice_times: dict[str, tuple[float, ...]] = {}

    def read(self, path: Path) -> Content:
        """Raises InputError with a reason that names neither the file nor the patient."""
        if path.name.startswith(".") or path.name.lower().endswith(_TEMPORARY):
            raise NotAnImage("it has a temporary name")
        try:
            return self._content(path)
        except InputError:
            raise
        except OSError as error:  # a share locks a file while it is written
            raise Incomplete(f"it cannot be opened ({error.strerror})") from None
        except Exception as error:  # a parser's own words could quote the header
            raise InputError(f"its header is not understood ({type(error).__name__})") from None

    def placed(self, content: Content) -> list[Piece]:
        """The pieces of a file that is whole, in their run. Raises InputError as `read` does.

        Other voxels under the same name begin a new run, so a half-written file must not come here.
        """
        pieces = content.pieces
        if pieces[:1] and pieces[0].series.numbered:
            pieces = self._numbered(content)
        if content.slice_times:
            self._slice_times[pieces[0].series.run] = content.slice_times
            if len(self._slice_times) > _MOST_RUNS:
                del self._slice_times[next(iter(self._slice_times))]
        return pieces

    def timed(self, message: Volume | Structural) -> Volume | Structural:
        """Apply a sidecar's slice times, which need not begin at 0 as a clock's do."""
        times = self._slice_times.get(message.run)
        if isinstance(message, Volume) and times and max(times) <= message.tr:
            return msgspec.structs.replace(message, slice_times=times)
        return message

    def _numbered(self, content: Content) -> list[Piece]:
        path, series, mark = content.header, content.pieces[0].series, 0
        stem, is_par = splitext_addext(path.name)[0], path.suffix.lower() == ".par"
        if is_second_copy(stem):
            return [Piece(replace(series, unwanted="MURFI's second copy of each volume"))]
        for each in content.pieces[0].slices:
            mark = zlib.crc32(each.pixels.tobytes("F"), mark)
        try:
            key, index, echo = self.numbering.place(path, stem, mark, content.count)
        except InputError:
            if not is_par:
                raise
            return [replace(p, series=replace(series, numbered=False)) for p in content.pieces]
        series = replace(series, key=f"{key} {series.number}" if is_par else key)
        return [
            replace(piece, series=series, index=index, echo=piece.echo if is_par else echo)
            for piece in content.pieces
        ]

    def _content(self, path: Path) -> Content:
        suffix = path.suffix.lower()
        if suffix in (".par", ".rec"):
            par, rec = _pair(path, ".par")
            voxels = _bytes(rec)
            pieces, count = parrec.read(par, _bytes(par), voxels)
            return Content(pieces, ending_of(rec, voxels, pieces, False), par, count)
        with path.open("rb") as file:
            start = file.read(132)
        if dicom.looks_like(start) and (suffix not in _PAIRS or start.endswith(b"DICM")):
            content = _bytes(path)
            pieces = dicom.read(content)
            return Content(pieces, ending_of(path, content, pieces, False), path)
        if suffix in (".hdr", ".img") or path.name.lower().endswith((".nii", ".nii.gz")):
            header, image = _pair(path, ".hdr") if suffix in _PAIRS else (path, path)
            # In this order, a file that fills up meanwhile is only read once more.
            voxels = b"" if suffix == ".gz" else _bytes(image)
            if suffix == ".gz":
                _check_packed(image)
            pieces, times = nifti.read(header, self._warn)
            return Content(pieces, ending_of(image, voxels, pieces, True), header, None, times)
        if len(start) < 132 or not any(start):
            raise Incomplete("it is empty, or nearly")
        raise NotAnImage("it is not DICOM, PAR/REC, NIfTI or Analyze")


def _pair(path: Path, header_suffix: str) -> tuple[Path, Path]:
    suffix = _PAIRS[path.suffix.lower()]
    spellings = (path.with_suffix(each) for each in (suffix, suffix.upper()))
    other = next((each for each in spellings if each.exists()), None)
    if other is None:
        raise Incomplete(f"it has no {suffix} file beside it")
    return (other, path) if suffix == header_suffix else (path, other)


def _check_packed(path: Path) -> None:
    """Verify a gzip file's checksum.

    Zeros can unpack as voxels. Only the checksum at the end tells, and nibabel stops short.
    """
    try:
        with gzip.open(path) as file:
            while file.read(2**22):
                if file.tell() > 4 * MAX_FILE_BYTES:
                    raise InputError("it unpacks to more than any image")
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise Incomplete("it is cut short or damaged") from None


def _bytes(path: Path) -> bytes:
    if path.stat().st_size > MAX_FILE_BYTES:
        raise InputError(f"it is past the limit of {MAX_FILE_BYTES >> 30} GiB")
    return path.read_bytes()
