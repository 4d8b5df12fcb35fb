"""NIfTI and Analyze, with a file for each volume or one for the run."""

import math
import zlib
from pathlib import Path

import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError

from boldstream.algorithms.errors import InputError
from boldstream.streaming.adapters.assembly.assembler import Tell
from boldstream.streaming.adapters.assembly.pieces import (
    Incomplete,
    Piece,
    Series,
    scrubbed,
    sliced,
)
from boldstream.streaming.files import timing
from boldstream.streaming.files.images import load, sides_of
from boldstream.streaming.files.kinds import find_kind
from boldstream.streaming.messages import checks, limits
from boldstream.streaming.messages import series_kinds as kinds
from boldstream.streaming.messages.sides import CAUSES

_SHOWN = Path("an exported image")  # its own name may be the patient's
_NO_RUN = {kinds.SBREF: "a single-band reference", kinds.PHASE: "a phase image"}


def read(path: Path, warn: Tell) -> tuple[list[Piece], tuple[float, ...] | None]:
    """The volumes, and their slice times. One that is ``numbered`` has yet to be placed."""
    try:
        image, affine = load(path, _SHOWN)
        checks.check_shape(image.shape[:3], limits.MAX_STRUCTURAL_VOXELS)
        checks.check_range(math.prod(image.shape), "the number of voxels", 1, 2**30)
        data = np.asarray(image.dataobj.get_unscaled()).reshape(*image.shape[:3], -1, order="F")
    except InputError:
        raise
    except (ImageFileError, HeaderDataError, OSError, EOFError, zlib.error, ValueError):
        raise Incomplete("it is cut short or damaged") from None
    try:
        sidecar = timing.read_sidecar(path)
    except InputError:
        raise Incomplete("its JSON sidecar is cut short or damaged") from None
    kind = find_kind(path, sidecar)
    if kind in (None, kinds.BOLD):
        timing.check_even(sidecar)
    try:
        tr = timing.find_tr(_SHOWN, sidecar, image.header)
    except InputError:
        tr = None
    axis, phase = timing.find_axes(sidecar, image.header)
    times = timing.find_slice_times(_SHOWN, sidecar, image.header, axis, tr) if tr else None
    words = f"{path.name} {sidecar.series_description or ''}"
    single = data.shape[3] == 1
    fine = kind != kinds.BOLD and not times and kinds.is_structural(data.shape[:3], affine, words)
    structural = single and (kind == kinds.STRUCTURAL or (kind is None and fine))
    unwanted = kinds.other_contrast(words) if structural else _NO_RUN.get(kind or "")
    if single and not structural and (fine or kind == kinds.FIELD_MAP):
        unwanted = unwanted or f"a {kind} image, which is neither a run nor a T1"
    sides = sidecar.left_and_right or sides_of(image)
    if structural and sides != "known":  # a run raises its own alert
        warn(f"In the exported structural image {CAUSES[sides]}.")
    series = Series(
        f"{path} {zlib.crc32(data[..., 0].tobytes())}",
        description=scrubbed(sidecar.series_description or "", sidecar.personal),
        structural=structural,
        unwanted=unwanted,
        tr=tr,
        volumes=data.shape[3],
        phase_axis=phase,
        slice_axis=axis,
        numbered=single and not structural and not unwanted,
        kind=kind,
        sides=sides,
    )
    scale = {"slope": float(image.dataobj.slope), "intercept": float(image.dataobj.inter)}
    pieces = [
        Piece(
            series,
            sliced(data[..., n], affine, times if axis == 2 else None, **scale),
            n,
            data.shape[2],
            echo=1,
            echo_time=float(np.min(sidecar.echo_time or 0.0)),
            ordered=True,
        )
        for n in range(data.shape[3])
    ]
    return pieces, times
