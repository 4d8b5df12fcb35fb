"""Any exported file, to pieces. Contents decide the format wherever names mean nothing."""

from dataclasses import dataclass
from pathlib import Path

from boldstream.algorithms.errors import InputError
from boldstream.streaming.adapters.assembler import Tell
from boldstream.streaming.adapters.formats import dicom, nifti, parrec
from boldstream.streaming.adapters.formats.numbering import Numbering
from boldstream.streaming.adapters.pieces import Incomplete, NotAnImage, Piece

MAX_FILE_BYTES = 2**31

_PAIRS = {".rec": ".par", ".par": ".rec", ".img": ".hdr", ".hdr": ".img"}
_TEMPORARY = (".tmp", ".part", ".partial", ".filepart", "~")


@dataclass(frozen=True)
class Content:
    """``zeros`` counts the zero bytes at the end of a file whose last rows are blank."""

    pieces: list[Piece]
    zeros: int = 0


class Reader:
    def __init__(self, first_number: int | None, warn: Tell) -> None:
        self.numbering, self._warn = Numbering(first_number), warn

    def read(self, path: Path) -> Content:
        """Raises InputError with a reason that names neither the file nor the patient."""
        if path.name.startswith(".") or path.name.lower().endswith(_TEMPORARY):
            raise NotAnImage("it has a temporary name")
        try:
            pieces, voxels = self._pieces(path)
        except InputError:
            raise
        except OSError as error:  # a share locks a file while it is written
            raise Incomplete(f"it cannot be opened ({error.strerror})") from None
        except Exception as error:  # a parser's own words could quote the header
            raise InputError(f"its header is not understood ({type(error).__name__})") from None
        last = pieces[-1].slices[-1:] if pieces else ()
        blank = any(not each.pixels[:, -2:].any() for each in last)
        return Content(pieces, len(voxels) - len(voxels.rstrip(b"\0")) if blank else 0)

    def _pieces(self, path: Path) -> tuple[list[Piece], bytes]:
        suffix = path.suffix.lower()
        if suffix in (".par", ".rec"):
            par, rec = _pair(path, ".par")
            voxels = _bytes(rec)
            return parrec.read(par, _bytes(par), voxels, self.numbering), voxels
        with path.open("rb") as file:
            start = file.read(132)
        if dicom.looks_like(start) and (suffix not in _PAIRS or start.endswith(b"DICM")):
            content = _bytes(path)
            return dicom.read(content), content
        if suffix in (".hdr", ".img") or path.name.lower().endswith((".nii", ".nii.gz")):
            header, image = _pair(path, ".hdr") if suffix in _PAIRS else (path, path)
            # In this order, a file that fills up meanwhile is only read once more.
            voxels = b"" if suffix == ".gz" else _bytes(image)
            return nifti.read(header, self.numbering, self._warn), voxels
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


def _bytes(path: Path) -> bytes:
    if path.stat().st_size > MAX_FILE_BYTES:
        raise InputError(f"it is past the limit of {MAX_FILE_BYTES >> 30} GiB")
    return path.read_bytes()
