"""Slices of a T1 with another image over it in colour, and a confirmed map outlined."""

import numpy as np
from scipy import ndimage

from boldstream.algorithms.core.arrays import F32
from boldstream.algorithms.core.resampling import Image
from boldstream.service.results.display import grey
from boldstream.service.results.report.images import ACROSS, chosen_slices, png

_PIXELS = 200
_HOT = np.array([(110, 0, 60), (230, 60, 0), (255, 230, 80)])
_CONFIRMED = (0, 130, 255)


def overlays(t1: Image, other: Image, confirmed: Image | None) -> dict[str, str]:
    """Axial and coronal mosaics. They are cut along the world's axes, so left is on the left."""
    top = _top(other.data)
    coarse = Image(t1.data[::2, ::2, ::2] > 0.1 * _top(t1.data), t1.affine * [2, 2, 2, 1])
    head = coarse.places() if coarse.data.any() else t1.points().reshape(-1, 3)
    low, high = head.min(axis=0) - 2 * t1.sizes.max(), head.max(axis=0) + 2 * t1.sizes.max()
    step = float((high - low).max()) / _PIXELS
    ticks = [np.arange(a, b, step) for a, b in zip(low, high, strict=True)]
    shown = Image(other.data > 0.1 * top, other.affine).places()
    active = confirmed.places() if confirmed else np.zeros((0, 3))
    mosaics = {}
    for view, axis in (("Axial", 2), ("Coronal", 1)):
        edges = np.append(ticks[axis], np.inf) - step / 2
        areas, marks = (np.histogram(each[:, axis], edges)[0] for each in (shown, active))
        tiles = []
        for number in chosen_slices(areas if areas.any() else areas + 1, marks):
            lines = [each[[number]] if n == axis else each for n, each in enumerate(ticks)]
            points = np.stack(np.meshgrid(*lines, indexing="ij"), -1).squeeze(axis)
            points = points.transpose(1, 0, 2)[::-1]
            level = (other.at(points) / top).clip(0, 1)
            colour = np.stack([np.interp(level, (0, 0.5, 1), part) for part in _HOT.T], -1)
            cover = 0.55 * (4 * level - 0.4).clip(0, 1)[..., None]
            under = grey(t1.at(points), np.array([_top(t1.data)]))[..., None]
            tile = ((1 - cover) * under + cover * colour).astype(np.uint8)
            if confirmed:
                inside = confirmed.at(points, order=0) > 0
                tile[inside & ~ndimage.binary_erosion(inside, iterations=2)] = _CONFIRMED
            tiles.append(tile)
        tiles += [np.zeros_like(tiles[0])] * (-len(tiles) % ACROSS)
        rows = [np.hstack(tiles[n : n + ACROSS]) for n in range(0, len(tiles), ACROSS)]
        mosaics[view] = png(np.vstack(rows))
    return mosaics


def _top(values: F32) -> float:
    """The value that is drawn brightest. Hot markers must not darken the brain."""
    some = values.ravel("K")[:: 1 + values.size // 200_000]
    return float(np.quantile(some[some > 0], 0.995)) if (some > 0).any() else 1.0
