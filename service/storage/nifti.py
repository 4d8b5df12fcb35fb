"""Writing images."""

import gzip
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from numpy.typing import NDArray

from boldstream.algorithms.core.arrays import F64
from boldstream.algorithms.errors import InputError
from boldstream.streaming import Volume
from boldstream.streaming.files.atomic import replacing


def check_image_name(path: Path) -> None:
    # Given an ending in mixed case, nibabel would write to another name.
    if not path.name.endswith((".nii", ".nii.gz", ".NII", ".NII.GZ")):
        raise InputError(f"--out {path}: the name must end in .nii or .nii.gz")


def write_image(path: Path, values: NDArray[Any], affine: F64) -> None:
    _image(values.view(np.uint8) if values.dtype == bool else values, affine).to_filename(path)


def write_series(
    path: Path, volumes: Iterable[Volume], first: Volume, count: int, tr: float, as_stored: bool
) -> None:
    """A 4D file of volumes that come in any order, one in memory at a time. Absent ones are 0.

    ``as_stored`` says that all have the type and the scaling of ``first``, which are then kept.
    """
    kind = first.data.dtype.newbyteorder("=")
    as_stored = as_stored and kind.name not in ("float16", "int64", "uint64")
    header = _image(np.zeros((1, 1, 1, 1), kind if as_stored else np.float32), first.affine).header
    header.set_data_shape((*first.shape, count))
    header.set_zooms((*header.get_zooms()[:3], tr))
    header.set_dim_info(phase=first.phase_axis, slice=first.slice_axis)
    header.set_slope_inter(*((first.slope, first.intercept) if as_stored else (1, 0)))
    size = first.data.size * header.get_data_dtype().itemsize
    is_packed = path.suffix.lower() == ".gz"
    with (
        replacing(path, durable=False) as draft,
        tempfile.TemporaryFile(dir=path.parent) if is_packed else draft.open("wb") as file,
    ):
        header.write_to(file)
        start = header.get_data_offset()
        file.truncate(start + count * size)
        for volume in volumes:
            file.seek(start + volume.index * size)
            file.write(
                (volume.data.astype(kind) if as_stored else volume.as_float32()).tobytes("F")
            )
        if is_packed:
            file.seek(0)
            # The draft's name must not get into the archive's header.
            with draft.open("wb") as raw, gzip.GzipFile("", "wb", 1, raw) as packed:
                shutil.copyfileobj(file, packed)


def sidecar(first: Volume, tr: float) -> dict[str, Any]:
    """What BIDS wants to know of a run's timing."""
    fields: dict[str, Any] = {"RepetitionTime": tr}
    if first.slice_times is not None:
        fields["SliceTiming"] = list(first.slice_times)
        fields["SliceEncodingDirection"] = "ijk"[first.slice_axis]
    if first.series:
        fields["SeriesDescription"] = first.series
    return fields


def _image(values: NDArray[Any], affine: F64) -> Any:
    image = nib.Nifti1Image(values, affine)
    image.set_sform(affine, "scanner")
    image.set_qform(affine, "scanner")
    image.header.set_xyzt_units("mm", "sec")
    return image
