"""NIfTI and Analyze files, and carrying an image to another grid."""

import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError
from numpy.typing import NDArray

from boldstream.algorithms.core.arrays import F64, Bools, Shape
from boldstream.algorithms.errors import InputError
from boldstream.streaming.files.text import unreadable, warn_once
from boldstream.streaming.messages.checks import check_affine
from boldstream.streaming.messages.sides import CAUSES, Sides

_MAX_IMAGE_VOXELS = 2**28
# NIfTI's codes for units of length other than the millimetre.
_OTHER_UNITS = {1: ("metres", 1000.0), 3: ("micrometres", 0.001)}
# Breaks ties between two voxels in world space, where the order of the axes plays no part.
_NUDGE_MM = (1.0e-3, 0.7e-3, 0.5e-3)
_SAME_WAY = 0.5  # the cosine of 60 degrees; a registration turns a head far less


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turns whatever goes wrong with a file into an InputError that names it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ImageFileError, HeaderDataError):
        raise InputError(f"{path}: not a NIfTI or Analyze image, or a damaged one") from None
    except (OSError, EOFError, zlib.error, ValueError) as error:
        if isinstance(error, OSError) and error.filename:
            raise unreadable(Path(error.filename), error) from None
        raise InputError(f"{path}: the file is cut short or damaged; copy it again") from None


def load(path: Path, shown: Path | None = None) -> tuple[Any, F64]:
    """A nibabel image, its voxels still on disk, and its affine in mm. Call within ``reading``.

    Warnings call the file ``shown``, if that is given.
    """
    # nibabel reports a missing or forbidden file as one of unknown type.
    path.open("rb").close()
    image = nib.load(path, mmap=False)
    if not isinstance(image, nib.AnalyzeImage):
        raise InputError("not a NIfTI or Analyze image; convert it to NIfTI")
    if image.get_data_dtype().kind not in "iuf":
        raise InputError("its voxels are complex or colour values; give a magnitude image")

    affine = np.array(image.affine, dtype=np.float64)
    header = image.header
    nifti = isinstance(header, nib.Nifti1Header)
    if nifti and (unit := _OTHER_UNITS.get(int(header["xyzt_units"]) & 0x07)):
        warn_once("%s: the header gives lengths in %s; converted to mm", shown or path, unit[0])
        affine[:3] *= unit[1]
    if (sides := sides_of(image)) != "known":
        warn_once("%s: %s", shown or path, CAUSES[sides])
    check_affine(affine)
    return image, affine


def _is_oriented(image: Any) -> bool:
    if isinstance(image.header, nib.Nifti1Header):
        return bool(image.header["sform_code"] or image.header["qform_code"])
    return "mat" in image.file_map and Path(image.file_map["mat"].filename).exists()


def sides_of(image: Any) -> Sides:
    """Whether the header of a NIfTI or Analyze image tells left from right."""
    if not _is_oriented(image):
        return "unknown"
    is_nifti = isinstance(image.header, nib.Nifti1Header)
    return "disputed" if is_nifti and _forms_disagree(image.header) else "known"


def _forms_disagree(header: Any) -> bool:
    """Whether the sform mirrors the qform, or turns it so far that the right lies elsewhere."""
    if not (header["sform_code"] and header["qform_code"]):
        return False
    try:
        change = header.get_sform()[:3, :3] @ np.linalg.inv(header.get_qform()[:3, :3])
    except (ValueError, HeaderDataError):  # a qform that is no rotation says nothing
        return False
    if not np.isfinite(change).all():
        return False
    right = change[:, 0]
    return bool(np.linalg.det(change) < 0 or right[0] < _SAME_WAY * np.linalg.norm(right))


def read_image(path: str | Path) -> tuple[NDArray[Any], F64]:
    """A 3D image's scaled values ``[x, y, z]``, and its affine to RAS+ mm."""
    path = Path(path)
    with reading(path):
        image, affine = load(path)
        if any(side != 1 for side in image.shape[3:]) or len(image.shape) < 3:
            raise InputError(f"its shape is {list(image.shape)}; give a single 3D image")
        if np.prod(image.shape, dtype=np.float64) > _MAX_IMAGE_VOXELS:
            raise InputError(f"its shape {list(image.shape)} is too large; resample it")
        return np.asarray(image.dataobj).reshape(image.shape[:3]), affine


def read_mask(path: str | Path, labels: Sequence[int] = ()) -> tuple[Bools, F64]:
    """Where an image has one of ``labels``, or else is neither 0 nor NaN; and its affine."""
    values, affine = read_image(path)
    inside = np.isin(np.rint(values), labels) if labels else np.isfinite(values) & (values != 0)
    if not inside.any():
        cause = f"no voxel has a label among {list(labels)}" if labels else "the mask is empty"
        raise InputError(f"{path}: {cause}")
    return inside, affine


def resample_nearest(
    array: NDArray[Any], affine: F64, to_shape: Shape, to_affine: F64
) -> NDArray[Any]:
    """``array`` on another grid, matched in world space, x fastest; 0 outside its field of view."""
    nudged = np.array(to_affine, dtype=np.float64)
    nudged[:3, 3] += _NUDGE_MM
    to_source = np.linalg.solve(affine, nudged)
    x, y, z = np.indices(to_shape, sparse=True)
    places = [np.rint(a * x + b * y + c * z + d).astype(np.intp) for a, b, c, d in to_source[:3]]
    inside = np.ones(to_shape, dtype=np.bool_)
    for place, side in zip(places, array.shape, strict=True):
        inside &= (place >= 0) & (place < side)
    if not inside.any():
        raise InputError("the image does not overlap the run; give one in the scanner's space")
    result = np.zeros(to_shape, dtype=array.dtype.newbyteorder("="), order="F")
    result[inside] = array[tuple(place[inside] for place in places)]
    return result
