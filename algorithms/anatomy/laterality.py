"""A head's midline, and the laterality index about it. See docs/methods/names.md.

A plane is four numbers. The first three are its unit normal, which points to the subject's right.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import fft, ndimage, optimize, special

from boldstream.algorithms.anatomy.epi_fit import brain_size, inner_detail, thinned
from boldstream.algorithms.core.arrays import F32, F64, Bools
from boldstream.algorithms.core.resampling import Image, inverse, moved
from boldstream.algorithms.errors import InputError

MIDLINE_MM = 4.0  # a voxel this near the midline has no side, given the fit's error and its blur
_LOWEST_Z = 3.0  # below this, the noise of a whole hemisphere would outweigh a response
_MOST_UNPAIRED = 0.2
_TILTS = range(-24, 25, 6)  # degrees
_LEAST_SYMMETRY = 0.25
_THINNEST_MM = 25.0  # a thinner slab cannot show how the plane leans


def to_the_right(plane: F64, points: F64) -> F64:
    """How far points lie to the right of a plane, in mm."""
    return np.asarray(points @ plane[:3] + plane[3])


def mirrored(plane: F64, points: F64) -> F64:
    return np.asarray(points - 2 * to_the_right(plane, points)[..., None] * plane[:3])


def template_midline(to_template: F64) -> F64:
    """The plane that an affine matrix takes to a template's x = 0."""
    return np.asarray(to_template[0] / np.linalg.norm(to_template[0, :3]))


def symmetry_plane(epi: Image, brain: Bools) -> F64 | None:
    """The plane about which a human brain's inner structure is symmetric, if one stands out."""
    try:
        scale, thickness = brain_size(Image(brain, epi.affine))
        if thickness < _THINNEST_MM:
            return None
        detail, core = inner_detail(*thinned(epi, brain, scale), scale)
    except InputError:
        return None
    places = Image(core, detail.affine).places()
    centre = places.mean(axis=0)
    chosen = np.random.default_rng(0).permutation(len(places))
    places, values = places[chosen], detail.data[core][chosen]

    def plane(yaw: float, roll: float, shift: float) -> F64:
        normal = np.array([1, *np.tan(np.radians([yaw, roll]))])
        normal /= np.linalg.norm(normal)
        return np.append(normal, -normal @ centre - shift)

    def symmetry(pose: F64, count: int) -> float:
        # A voxel that is near the plane is its own mirror image, which proves nothing.
        found = plane(*pose)
        far = np.abs(to_the_right(found, places[:count])) > MIDLINE_MM
        own, other = values[:count][far], detail.at(mirrored(found, places[:count][far]))
        return float(
            own @ other / max(np.linalg.norm(own) * np.linalg.norm(other), own @ own / 2, 1e-9)
        )

    poses = np.array(list(product(_TILTS, _TILTS, (-3.0, 0.0, 3.0))))
    start = max(poses, key=lambda pose: symmetry(pose, 800))
    options = {"initial_simplex": start + 2.5 * np.eye(4, 3), "xatol": 0.2, "fatol": 1e-3}
    best = optimize.minimize(
        lambda p: -symmetry(p, 4000), start, method="Nelder-Mead", options=options
    )
    askew = max(symmetry(best.x + turn, 4000) for turn in np.r_[np.eye(2, 3), -np.eye(2, 3)] * 12)
    # A phantom is as symmetric about one plane as about the next.
    stands_out = -best.fun >= max(_LEAST_SYMMETRY, 1.5 * askew)
    return plane(*best.x) if stands_out and np.abs(best.x[:2]).max() < 30 else None


@dataclass(frozen=True)
class Index:
    """(L - R) / (L + R), and its 95% interval."""

    value: float
    low: float
    high: float


class Hemispheres:
    """One z map's two sides. Arguments other than ``brain`` have a value for each of its voxels.

    A side's score adds up its active voxels at every threshold from z = 3, each count weighted by
    that threshold. This gives a voxel the weight z² - 9.
    """

    def __init__(self, brain: Image, z: F32, confirmed: Bools, midline: F64) -> None:
        box = ndimage.find_objects(brain.data.astype(np.uint8))[0]
        self._mask, self._confirmed = brain.data[box], confirmed
        places, z = brain.places(), np.nan_to_num(z).clip(-100, 100)
        self.mirrors = mirrored(midline, places)
        distances = to_the_right(midline, places)
        self._sides = distances < -MIDLINE_MM, distances > MIDLINE_MM
        voxels = moved(inverse(brain.affine), self.mirrors)
        self._paired = ((voxels > -1) & (voxels < np.array(brain.shape))).all(axis=1)
        self._weights = np.maximum(z, _LOWEST_Z).astype(np.float64) ** 2 - _LOWEST_Z**2
        # How much a weight would change with z, allowing for voxels that noise could lift over 3.
        self._slopes = 2 * np.maximum(z, _LOWEST_Z) * special.ndtr(3 * (z - _LOWEST_Z))
        self._shape = [fft.next_fast_len(n + 4) for n in self._mask.shape]
        loud = np.zeros(self._mask.shape, bool)
        loud[self._mask] = confirmed
        quiet = ~ndimage.binary_dilation(loud, iterations=2)[self._mask]
        noise = (z - np.median(z)).clip(-_LOWEST_Z, _LOWEST_Z) * quiet
        power = np.abs(self._spectrum(noise)) ** 2
        # Scaled so that each voxel's noise has the variance of a z, or more if the map shows more.
        variance = max(float(noise[quiet].var()) if quiet.any() else 1.0, 1.0)
        self._power = variance * (power + 1e-9) / (power + 1e-9).sum()

    def index(self, within: Bools) -> Index | None:
        """None if nothing is confirmed there, or if the scan leaves out too much of one side."""
        sided = within & (self._sides[0] | self._sides[1])
        left, right = (side & within & self._paired for side in self._sides)
        scores = np.array([self._weights[left].sum(), self._weights[right].sum()])
        if not self._confirmed[left | right].any():
            return None
        if scores.sum() <= (1 - _MOST_UNPAIRED) * self._weights[sided].sum():
            return None
        # Each score's variance follows from the spatial spectrum of the map's own noise.
        variances = [
            float((np.abs(self._spectrum(self._slopes * side)) ** 2 * self._power).sum())
            for side in (left, right)
        ]
        # Fieller's interval: the indices at which (1 - index) L - (1 + index) R could be zero.
        value, tried = float(-np.diff(scores)[0] / scores.sum()), np.linspace(-1, 1, 401)
        factors = np.column_stack([1 - tried, -1 - tried])
        held = np.append(tried[(factors @ scores) ** 2 <= 1.96**2 * factors**2 @ variances], value)
        return Index(value, float(held.min()), float(held.max()))

    def _spectrum(self, values: F32 | F64) -> F64:
        image = np.zeros(self._mask.shape, np.float32)
        image[self._mask] = values
        return np.asarray(fft.fftn(image, self._shape))
