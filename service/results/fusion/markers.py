"""Reading a table of markers, and holding it against the image that they were picked in."""

from pathlib import Path

import numpy as np

from boldstream.algorithms.core.resampling import Image, inverse, moved
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.fusion.markers import MarkerFit, MarkerSet
from boldstream.service.results.compare.points import NAMES, read_places

_LOOSE_MM = 5.0
_FAR_MM = 30.0  # beyond an image; a cropped one may just miss the skin


def read_markers(path: Path, named: bool = True) -> MarkerSet:
    """A table of name, x, y and z. Unless they must be ``named``, nameless rows get numbers."""
    table, places = read_places(path)
    column, names = table.find(*NAMES), [""] * len(places)
    if column is not None:
        # "Na" is a nasion here, and not a missing value.
        cells = zip(table.texts(column), table.rows, strict=True)
        names = [text or row.cells[column] for text, row in cells]
    if named and column is None:
        raise InputError(f"{path}: needs a column 'name', since markers are matched by name")
    if named and "" in names:
        raise table.error(table.rows[names.index("")], "the marker has no name")
    return MarkerSet(str(path), [name or str(n) for n, name in enumerate(names, 1)], places)


def check_within(markers: MarkerSet, image: Image, path: Path) -> list[str]:
    """Raise InputError if the markers cannot be this image's. Returns warnings."""
    span = np.ptp(markers.places, axis=0).max()
    if span < 0.12 * min(float(np.median(image.sizes * image.shape)), 250):
        raise InputError(
            f"{markers.source}: the markers span only {span:.3g} mm of {path}, so they seem to be "
            "in another unit, such as cm; give them in mm"
        )
    voxels = moved(inverse(image.affine), markers.places)
    beyond = (voxels - voxels.clip(-0.5, np.array(image.shape) - 0.5)) * image.sizes
    gaps = np.linalg.norm(beyond, axis=1)
    if np.median(gaps) > _FAR_MM:
        raise InputError(
            f"{markers.source}: most markers lie far outside {path}; give that image's RAS+ mm, "
            "not voxel numbers, LPS or another image's markers"
        )
    return [
        f"marker {name!r} lies {gap:.0f} mm outside {path}; is it in RAS+ mm?"
        for name, gap in zip(markers.names, gaps, strict=True)
        if gap > _LOOSE_MM
    ]


def loose(fit: MarkerFit) -> list[str]:
    """A warning about the worst marker, if it needs one."""
    worst = int(fit.residuals.argmax())
    words = f"marker {fit.source.names[worst]!r} is {fit.residuals[worst]:.1f} mm off after the fit"
    return [f"{words}; check where it was picked"] if fit.residuals[worst] > _LOOSE_MM else []
