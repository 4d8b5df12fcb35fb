"""Slices and the carpet plot, as PNG inside the page."""

import base64
import io

import numpy as np
from nibabel.affines import voxel_sizes
from numpy.typing import NDArray
from PIL import Image

from boldstream.algorithms.core.arrays import Bytes
from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.service.results.display import Display, grey
from boldstream.streaming import Map

ACROSS = 6
_SLICES = 18
_RIM = 0.08  # of the largest slice's brain; a slice with less shows next to nothing
_WIDTH = 200  # pixels a slice
_HOT = np.array([(200, 50, 0), (255, 150, 0), (255, 255, 170)])
_CORE = 3  # both tiers
_FAINT = 0.4
_OUTLINE = (110, 190, 235)
_RULED_OUT = np.array([0.55, 0.8, 0.8])  # a tint that leaves the anatomy visible


def z_range(found: Map) -> tuple[int, int]:
    return 2, max(6, 2 * int(np.ceil(found.brain_z.max(initial=0) / 2)))


def ruled_out_mosaic(run: Snapshot, found: Map) -> str:
    """The same slices as `mosaic`, with a tint where a response is ruled out."""
    return mosaic(run, found, provisional=False, tinted=True)


def mosaic(run: Snapshot, found: Map | None, provisional: bool = True, tinted: bool = False) -> str:
    """Axial slices from the bottom up, seen from above: the subject's left is on the left.

    The core of a confirmed region is solid, and the rest of it is faint.
    """
    assert run.brain
    display, under = Display.of(run, run.brain), None
    if run.anatomy and run.protocol.anatomy.in_report:
        t1 = display.turn(run.anatomy.t1.data)
        under = grey(t1, t1[t1 > 0])
    (left, right), (back, front), _ = display.box
    sizes = voxel_sizes(display.affine)[:2] * (right - left, front - back)
    size = _WIDTH, int(np.clip(_WIDTH * sizes[1] / sizes[0], 20, 2 * _WIDTH))
    drawn = found is not None and len(found.brain_z) > 0
    z, tiers = (
        (display.image(v) for v in (found.brain_z, found.brain_tiers))
        if found and drawn
        else (None, None)
    )

    ruled_out = display.image(found.brain_ruled_out if found and drawn else np.zeros(1, bool))

    def plane(image: NDArray[np.generic], slice_: int, smooth: bool = False) -> NDArray[np.generic]:
        a, b, c = np.array(image.shape) // display.shape
        part = image[a * left : a * right, b * back : b * front, c * slice_ + c // 2].T[::-1]
        how = Image.Resampling.BICUBIC if smooth else Image.Resampling.NEAREST
        return np.asarray(Image.fromarray(np.ascontiguousarray(part)).resize(size, how))

    areas, tiles = display.turn(run.brain.mask).sum(axis=(0, 1)), []
    for slice_ in chosen_slices(
        areas, 0 * areas if tiers is None else (tiers & 2).sum(axis=(0, 1))
    ):
        tile = np.repeat(
            plane(display.grey if under is None else under, slice_, True)[..., None], 3, 2
        )
        if found and z is not None and tiers is not None:
            silent = plane(ruled_out.view(np.uint8), slice_).astype(bool)
            tile[silent & tinted] = tile[silent & tinted] * _RULED_OUT
            marks = plane(tiers, slice_).astype(np.uint8)
            faint = (marks & 1 > 0) & provisional
            inner = np.all([np.roll(faint, s, axis) for s in (1, -1) for axis in (0, 1)], axis=0)
            tile[faint & ~inner & (marks < 2)] = _OUTLINE
            levels, stops = (
                plane(z, slice_)[marks > 1].astype(float),
                np.linspace(*z_range(found), 3),
            )
            colours = np.column_stack([np.interp(levels, stops, part) for part in _HOT.T])
            opacity = np.where(marks[marks > 1] == _CORE, 1, _FAINT)[:, None]
            tile[marks > 1] = opacity * colours + (1 - opacity) * tile[marks > 1]
        tiles.append(tile)
    tiles += [np.zeros_like(tiles[0])] * (-len(tiles) % ACROSS)
    return png(np.vstack([np.hstack(tiles[n : n + ACROSS]) for n in range(0, len(tiles), ACROSS)]))


def carpet(run: Snapshot) -> str | None:
    """From 2% below each group's mean to 2% above."""
    rows = [row for row in run.rows if row.carpet]
    if not rows:
        return None
    columns = np.array([np.frombuffer(row.carpet, np.uint8) for row in rows], np.float32)
    image = np.full((run.index + 1, columns.shape[1]), 128, np.uint8)
    image[[r.quality.index for r in rows]] = np.clip(
        128 + 3.2 * (columns - columns.mean(axis=0)), 0, 255
    )
    return png(image.T[::-1])


def chosen_slices(areas: NDArray[np.integer], active: NDArray[np.integer]) -> list[int]:
    """Of each stretch of slices the most active, so that no region falls between two shown."""
    bottom, top = np.flatnonzero((areas > _RIM * areas.max()) | (active > 0))[[0, -1]]
    stretches = np.array_split(np.arange(bottom, top + 1), min(_SLICES, top + 1 - bottom))
    return [
        int(own[active[own].argmax() if active[own].any() else len(own) // 2]) for own in stretches
    ]


def png(pixels: Bytes) -> str:
    Image.fromarray(np.ascontiguousarray(pixels)).save(
        file := io.BytesIO(), "PNG", compress_level=3
    )
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
