"""The colour pictures: confirmed voxels over the anatomy, with sides, a scale and a warning."""

import math

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from boldstream.algorithms.core.arrays import F64, Bytes
from boldstream.service.results.export.dicom.slices import Slices

_LEAST_WIDTH = 256  # pixels, for the caption to be legible
_LINE = 15  # pixels
_HOT = np.array([(200, 50, 0), (255, 150, 0), (255, 255, 120)])
_OPPOSITE = {"L": "R", "P": "A"}


def overlay(slices: Slices, title: str, level: str, sides_known: bool = True) -> tuple[Bytes, F64]:
    """Pictures ``[slice, row, column, RGB]`` and their affine.

    The caption is added below the anatomy, so that it hides nothing and moves nothing.
    """
    _, rows, columns = slices.grey.shape
    zoom = math.ceil(_LEAST_WIDTH / columns)
    size = columns * zoom, rows * zoom
    scale = 2, max(6, 2 * math.ceil(slices.z[slices.confirmed].max(initial=0) / 2))
    caption = _caption(size[0], slices, title, level, scale, sides_known)

    def enlarged(plane: NDArray[np.generic], how: Image.Resampling) -> NDArray[np.float32]:
        return np.asarray(Image.fromarray(plane.astype(np.float32)).resize(size, how))

    pictures = []
    for grey, z, confirmed in zip(slices.grey, slices.z, slices.confirmed, strict=True):
        smooth = (235 * enlarged(grey, Image.Resampling.BILINEAR)).astype(np.uint8)
        picture = np.repeat(smooth[..., None], 3, 2)
        inside = enlarged(confirmed, Image.Resampling.NEAREST) > 0
        picture[inside] = _colours(enlarged(z, Image.Resampling.NEAREST)[inside], scale)
        pictures.append(np.vstack([picture, caption]))
    finer = np.diag([1 / zoom, 1 / zoom, 1, 1])
    finer[:2, 3] = (1 / zoom - 1) / 2
    return np.array(pictures), slices.affine @ finer


def _colours(z: NDArray[np.floating], scale: tuple[int, int]) -> Bytes:
    stops = np.linspace(*scale, len(_HOT))
    return np.stack([np.interp(z, stops, channel) for channel in _HOT.T], -1).astype(np.uint8)


def _caption(
    width: int, slices: Slices, title: str, level: str, scale: tuple[int, int], sides_known: bool
) -> Bytes:
    """All in grey, so that nothing but confirmed voxels has colour."""
    picture = Image.new("RGB", (width, 3 * _LINE + 2))
    draw, font = ImageDraw.Draw(picture), ImageFont.load_default(11)
    legend = f"Confirmed, z from {scale[0]} (red) to {scale[1]} (yellow)"
    # The font has only Latin letters. The series description has the name in any case.
    fits = title.isascii() and draw.textlength(title, font) <= width
    lines = (
        "RESEARCH USE ONLY" + f", {level.upper()} RUN" * (level != "good"),
        title if fits else "",
        legend if slices.confirmed.any() else "Nothing was confirmed",
    )
    for number, line in enumerate(lines):
        draw.text((width / 2, 2 + number * _LINE), line, "silver", font, "ma")
    if sides_known:
        draw.text((3, 2), _OPPOSITE[slices.view[0]], "silver", font, "la")
        draw.text((width - 3, 2), slices.view[0], "silver", font, "ra")
    return np.asarray(picture)
