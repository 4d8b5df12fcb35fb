"""A decoder's file: a NumPy archive of plain arrays, which docs/guides/decoding.md lists."""

import io
import math
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from boldstream.algorithms.core.resampling import Image
from boldstream.algorithms.decoding.model import DecoderModel
from boldstream.algorithms.errors import InputError
from boldstream.streaming.files.text import unreadable
from boldstream.streaming.messages import checks, limits

FORMAT = 1
MAX_BYTES = 5 * 2**20  # so that it fits in the header of a run.start
PREFIX = "decoder_"  # of the outputs' names
_MAX_ARRAY_BYTES = 2 * limits.MAX_VOXELS + 1024
_MAX_VOXELS = 10_000
_MARK = "boldstream_decoder"
_LEVELS = 4095


def pack_model(model: DecoderModel) -> bytes:
    """The file's content. The same model always gives the same bytes."""
    image = np.maximum(model.reference.data, 0)
    # A few hot voxels must not use up the levels.
    top = min(image.max(), 4 * np.quantile(image[image > 0], 0.99))
    arrays = {
        _MARK: np.array(FORMAT),
        "conditions": np.array(model.conditions),
        "reference": np.rint(np.minimum(image / top, 1) * _LEVELS).astype(np.uint16),
        "affine": model.reference.affine,
        "places": model.places,
        "weights": model.weights,
        "offsets": model.offsets,
        "smoothing_s": np.array(model.smoothing_s),
    }
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, array in arrays.items():
            np.save(one := io.BytesIO(), array, allow_pickle=False)
            archive.writestr(zipfile.ZipInfo(f"{name}.npy"), one.getvalue(), zipfile.ZIP_DEFLATED)
    unpack_model(content.getvalue())  # what cannot be read back must not reach a file or a journal
    return content.getvalue()


def unpack_model(content: bytes) -> DecoderModel:
    """The model in a file's content, or InputError."""
    _check_size(len(content))
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if f"{_MARK}.npy" not in archive.namelist():
                raise InputError("not a decoder; make one with `boldstream train`")
            if (found := int(_array(archive, _MARK, "iu", ()))) > FORMAT:
                raise InputError(f"written in format {found} by a later release; upgrade")
            return _model(archive)
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy each have several kinds
        cause = "it is cut short or altered" if isinstance(error, zlib.error) else str(error)
        raise InputError(f"not a decoder, or a damaged one ({cause[:200]})") from None


def read_model(path: Path) -> bytes:
    """A file's content, once it is known to be a sound model."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise unreadable(path, error) from None
    try:
        unpack_model(content)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return content


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"too large for a decoder, which may have {MAX_BYTES // 2**20} MB")


def _model(archive: zipfile.ZipFile) -> DecoderModel:
    names = _array(archive, "conditions", "U", (limits.MAX_CONDITIONS,)).tolist()
    reference = _array(archive, "reference", "u", (limits.MAX_SIDE,) * 3)
    affine = _array(archive, "affine", "f", (4, 4))
    places = _array(archive, "places", "f", (_MAX_VOXELS, 3))
    weights = _array(archive, "weights", "f", (len(names), len(places)))
    offsets = _array(archive, "offsets", "f", (len(names),))
    smoothing_s = float(_array(archive, "smoothing_s", "f", ()))
    shapes = affine.shape, places.shape[1], weights.shape, len(offsets), len(set(names))
    if shapes != ((4, 4), 3, (len(names), len(places)), len(names), len(names)) or len(names) < 2:
        raise ValueError("its arrays do not fit together")
    if smoothing_s < 0 or not reference.any() or reference.size > limits.MAX_VOXELS:
        raise ValueError("its smoothing or its reference image is impossible")
    checks.check_affine(affine)
    for name in names:
        checks.check_name(name, "the name of a decoder's condition")
    image = Image(np.asfortranarray(reference, np.float32), affine)
    return DecoderModel(tuple(names), image, places, weights, offsets, smoothing_s)


def _array(archive: zipfile.ZipFile, name: str, kinds: str, most: tuple[int, ...]) -> NDArray[Any]:
    """An array of one of these kinds, whose header is checked before any memory is set aside."""
    with archive.open(f"{name}.npy") as file:
        npy.read_magic(file)
        shape, fortran, dtype = npy.read_array_header_1_0(file)
        size = math.prod(shape) * dtype.itemsize
        fits = len(shape) == len(most) and all(0 < n <= m for n, m in zip(shape, most, strict=True))
        if dtype.kind not in kinds or not fits or size > _MAX_ARRAY_BYTES:
            raise ValueError(f"its {name} has the wrong type or size")
        # Reading to the end has the checksum tested.
        array = np.frombuffer(file.read(size + 1), dtype).reshape(
            shape, order="F" if fortran else "C"
        )
    if dtype.kind == "f" and not (np.abs(array := array.astype(np.float64)) < 1e12).all():
        raise ValueError(f"its {name} has impossible numbers")
    return array
