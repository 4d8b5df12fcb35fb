"""NIfTI and Analyze, with a file for each volume or one for the run."""

import math
import re
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.filename_parser import splitext_addext
from nibabel.spatialimages import HeaderDataError

from boldstream.algorithms.arrays import F64
from boldstream.algorithms.errors import InputError
from boldstream.streaming import checks, limits
from boldstream.streaming.adapters.assembler import Tell
from boldstream.streaming.adapters.formats.numbering import Numbering
from boldstream.streaming.adapters.pieces import (
    Incomplete,
    Piece,
    Series,
    other_contrast,
    scrubbed,
    sliced,
)
from boldstream.streaming.files import timing
from boldstream.streaming.files.images import UNORIENTED, is_oriented, load

_SHOWN = Path("an exported image")  # its own name may be the patient's
_STRUCTURAL_VOXELS = 2**22
_WHOLE_HEAD = 145.0  # mm along every axis; EPI as fine as a T1 covers less
_FUNCTIONAL = re.compile(r"(?<![a-z])(bold|epi|ep2d|func|fmri)(?![a-z])", re.IGNORECASE)


def is_structural(shape: tuple[int, ...], affine: F64, words: str) -> bool:
    """These files name no sequence, so go by the grid and by the ``words`` of their names."""
    extents = np.linalg.norm(affine[:3, :3], axis=0) * shape
    fine = abs(np.linalg.det(affine)) < 1.3**3 and math.prod(shape) >= _STRUCTURAL_VOXELS
    return bool(fine and extents.min() >= _WHOLE_HEAD and not _FUNCTIONAL.search(words))


def read(path: Path, numbering: Numbering, warn: Tell) -> list[Piece]:
    try:
        image, affine = load(path, _SHOWN)
        checks.check_shape(image.shape[:3], limits.MAX_STRUCTURAL_VOXELS)
        checks.check_range(math.prod(image.shape), "the number of voxels", 1, 2**30)
        data = np.asarray(image.dataobj.get_unscaled()).reshape(*image.shape[:3], -1, order="F")
    except InputError:
        raise
    except (ImageFileError, HeaderDataError, OSError, EOFError, zlib.error, ValueError):
        raise Incomplete("it is cut short or damaged") from None
    if not is_oriented(image):
        warn(f"In the exported images {UNORIENTED}. Check the sides with a marker.")
    try:
        sidecar = timing.read_sidecar(path)
    except InputError:
        raise Incomplete("its JSON sidecar is cut short or damaged") from None
    try:
        tr = timing.find_tr(_SHOWN, sidecar, image.header)
    except InputError:
        tr = None
    axis, phase = timing.find_axes(sidecar, image.header)
    times = timing.find_slice_times(_SHOWN, sidecar, image.header, axis, tr) if tr else None
    words = f"{path.name} {sidecar.series_description or ''}"
    structural = data.shape[3] == 1 and not times and is_structural(data.shape[:3], affine, words)
    reference = "a single-band reference" if "sbref" in words.lower() else None
    series = Series(
        f"{path} {zlib.crc32(data[..., 0].tobytes())}",
        description=scrubbed(sidecar.series_description or "", sidecar.personal),
        structural=structural,
        unwanted=other_contrast(words) if structural else reference,
        tr=tr,
        volumes=data.shape[3],
        phase_axis=phase,
        slice_axis=axis,
    )
    first, echo = 0, 1
    if data.shape[3] == 1 and not series.structural:
        key, first, echo = numbering.place(path, splitext_addext(path.name)[0], data.tobytes("F"))
        series = replace(series, key=key, numbered=True)
    scale = {"slope": float(image.dataobj.slope), "intercept": float(image.dataobj.inter)}
    return [
        Piece(
            series,
            sliced(data[..., n], affine, times if axis == 2 else None, **scale),
            first + n,
            data.shape[2],
            echo=echo,
            echo_time=float(np.min(sidecar.echo_time or 0.0)),
            ordered=True,
        )
        for n in range(data.shape[3])
    ]
