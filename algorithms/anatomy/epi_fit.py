"""Fitting one EPI volume to a template's tissue maps, and judging that fit.

The volume is modelled as a mixture of the template's tissues, whose shades are fitted with the
affine matrix. So it needs no EPI template, and works at any TR and field strength.
"""

from dataclasses import dataclass
from itertools import product
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial.transform import Rotation

from boldstream.algorithms.core.arrays import F32, F64, Bools
from boldstream.algorithms.core.resampling import Image, inverse, moved
from boldstream.algorithms.errors import InputError

_WIDTH = 137.0  # mm, of the template's brain as `brain_size` measures it
_SIZES = (0.66, 1.25)  # of that width: from an infant's brain to a very large one
_THINNEST = 0.45  # of the brain's width
_PITCHES = (0, -25, 25)  # degrees; heads differ most in pitch
_TURN = 50.0  # degrees; a head cannot lie further from what its header says
_SHADING, _FOLDS = 14.0, 7.0  # mm
_RADIUS = 60.0  # mm; with this lever, a step of 1 in any parameter moves the cortex by about 1 mm
_SHAPE_PRIOR, _DETAIL_WEIGHT = 0.3, 0.2
_FAINTEST = 0.01  # of the signal; tissues differ by more, so fainter detail is a phantom's
# What a fit must reach. docs/methods/names.md has the figures that lie behind these.
_LEAST_OVERLAP, _LEAST_DETAIL, _LEAST_COVERED, _MOST_STRETCH = 0.85, 0.12, 0.45, 1.35
_SURE_DETAIL = 0.2


@dataclass(frozen=True, eq=False)
class Tissues:
    """A template's shares of brain, grey matter and white matter, on one grid of about 2 mm.

    ``fine``, ``coarse`` and ``detail`` are ``[x, y, z, 3]``. ``places`` sample the brain.
    """

    brain: Image
    fine: F32
    coarse: F32
    detail: F32
    places: F64

    @classmethod
    def of(cls, brain: Image, grey: F32, white: F32) -> "Tissues":
        maps = [Image(each, brain.affine) for each in (brain.data, grey, white)]
        fine, coarse = (np.stack([m.blurred(mm).data for m in maps], axis=-1) for mm in (1.5, 4.0))
        inside = brain.data > 0.5
        # The third is blank, so that all three sets of maps have one shape.
        detail = np.stack([fine_detail(m, inside, 1.0) for m in maps[1:]] + [0 * grey], axis=-1)
        places = moved(brain.affine, 3 * np.argwhere(inside[::3, ::3, ::3]).astype(float))
        return cls(brain, fine, coarse, detail, places)

    def at(self, maps: F32, points: F64) -> tuple[F32, F32]:
        """The three shares ``[n, 3]`` at these points, and their slopes ``[3, n, 3]`` per mm."""
        _, rows, columns = shape = self.brain.shape
        voxels = moved(inverse(self.brain.affine), points).clip(0, np.array(shape) - 1.001)
        corner = voxels.astype(np.intp)
        x, y, z = (voxels - corner).astype(np.float32).T[:, :, None]
        steps = np.array([rows * columns, columns, 1])
        offsets = np.moveaxis(np.indices((2, 2, 2)), 0, -1) @ steps
        cube = maps.reshape(-1, 3).take(offsets[..., None] + corner @ steps, axis=0)

        def between(ends: F32, share: F32) -> F32:
            return np.asarray(ends[0] + share * (ends[1] - ends[0]))

        square = between(cube, x)
        line = between(square, y)
        slopes = (
            between(between(cube[1] - cube[0], y), z),
            between(square[1] - square[0], z),
            line[1] - line[0],
        )
        return between(line, z), np.asarray(np.array(slopes) / float(self.brain.sizes[0]))


@dataclass(frozen=True, eq=False)
class AffineFit:
    """``matrix`` leads from the scanner's world to the template's.

    ``overlap`` is Dice's, of the two brains within the field of view. ``detail`` is the correlation
    of their inner structure. ``covered`` is the share of the template that was scanned.
    """

    matrix: F64
    overlap: float
    detail: float
    covered: float

    @property
    def fault(self) -> str | None:
        """Why the fit cannot be trusted, if it cannot."""
        stretches = np.linalg.svd(self.matrix[:3, :3])[1]
        if self.overlap < _LEAST_OVERLAP or stretches[0] > _MOST_STRETCH * stretches[2]:
            return "the brain's outline does not fit the template"
        if self.detail < _LEAST_DETAIL:
            return "the brain's inner structure does not match the template"
        if self.covered < _LEAST_COVERED:
            return "too little of the brain was scanned to fit the template"
        return None


class TurnedHeadError(InputError):
    """The head lies otherwise than its header says, so neither side can be trusted."""


def brain_size(brain: Image) -> tuple[float, float]:
    """A mask's width as a multiple of the template's, and its least thickness in mm.

    Raises InputError unless the width is a human brain's.
    """
    places = brain.places()
    width = float(np.ptp(np.quantile(places[:, 0], [0.002, 0.998]))) if len(places) > 99 else 0.0
    if not _SIZES[0] <= width / _WIDTH <= _SIZES[1]:
        raise InputError(f"what was scanned is {width:.0f} mm wide, unlike a human brain")
    centred = places - places.mean(axis=0)
    across = np.linalg.eigh(centred.T @ centred)[1][:, 0]
    axes = np.column_stack([across, brain.affine[:3, :3] / brain.sizes])
    return width / _WIDTH, float(np.ptp(centred @ axes, axis=0).min())


def check_coverage(brain: Image) -> float:
    """Turn down, in milliseconds, what cannot be fitted. Returns the brain's relative width."""
    scale, thickness = brain_size(brain)
    if thickness < _THINNEST * scale * _WIDTH:
        raise InputError(f"a slab of {thickness:.0f} mm is too thin to fit the template")
    places = brain.places()
    centred = places - places.mean(axis=0)
    radii = ((centred @ np.linalg.inv(np.cov(centred.T))) * centred).sum(axis=1)
    if np.mean(radii <= 5) > 0.975:  # the squared radius of a solid ellipsoid, in variances
        raise InputError("what was scanned is as round as a phantom")
    return scale


def fit_epi(epi: Image, brain: Bools, tissues: Tissues) -> AffineFit:
    """Fit a volume to the template, or raise InputError with the reason why that is no use."""
    head = Head(epi, brain, tissues)
    fit = head.fit(np.eye(3))
    if fit.fault or fit.detail < _SURE_DETAIL:
        # A brain's outline is much the same back to front, so a doubtful fit must beat that one.
        for half_turn in ([-1.0, -1, 1], [-1.0, 1, -1], [1.0, -1, -1]):
            rival = head.fit(np.diag(half_turn))
            if rival.fault is None and rival.detail > fit.detail:
                raise TurnedHeadError("the head is upside down or back to front in the image")
    if fit.fault:
        raise InputError(fit.fault)
    return fit


def local_mean(image: Image, weights: Bools, sigma_mm: float) -> F32:
    """The mean of the voxels nearby that have a weight."""
    total, share = (
        Image(each, image.affine).blurred(sigma_mm).data for each in (image.data * weights, weights)
    )
    return np.asarray(total / np.maximum(share, 1e-6), np.float32)


def fine_detail(image: Image, inside: Bools, scale: float) -> F32:
    """What is left within a mask once the shading is taken out. ``scale`` is the head's size."""
    data = local_mean(image, inside, 1.5 * scale)
    for _ in range(2):  # one pass leaves a rim where the shading is steep
        data = data - local_mean(Image(data, image.affine), inside, _FOLDS * scale)
    return np.asarray(data * inside)


def inner_detail(epi: Image, brain: Bools, scale: float) -> tuple[Image, Bools]:
    """A brain's structure on a fixed scale of contrast, and its mask without the outline."""
    core = ndimage.distance_transform_edt(brain, epi.sizes) > 6 * scale
    if core.sum() < 500:
        raise InputError("too little of the brain was scanned to fit the template")
    detail = fine_detail(_unshaded(epi, brain, scale), core, scale)
    spread = max(1.5 * float(np.median(np.abs(detail[core]))), _FAINTEST)
    return Image(_DETAIL_WEIGHT * (detail / spread).clip(-2.5, 2.5), epi.affine), core


def _unshaded(epi: Image, brain: Bools, scale: float) -> Image:
    field = local_mean(epi, brain, _SHADING * scale)
    flat = (epi.data / np.maximum(field, 0.05 * field.max() or 1.0)).clip(0, 1.8)
    # Some sites zero the air and the scalp, and others do not. Here all do.
    return Image(flat * ndimage.binary_dilation(brain), epi.affine)


def thinned(epi: Image, brain: Bools, scale: float) -> tuple[Image, Bools]:
    """The volume and its mask around the brain, with voxels of about 3 to 4 mm."""
    steps = np.maximum(np.round(3.5 * scale / epi.sizes), 1).astype(int)
    voxels, margin = np.argwhere(brain), np.ceil(16 * scale / epi.sizes).astype(int)
    low, high = np.maximum(voxels.min(axis=0) - margin, 0), voxels.max(axis=0) + margin + 1
    kept = tuple(map(slice, low, high, steps))
    data = ndimage.gaussian_filter(np.nan_to_num(epi.data.astype(np.float32)), 0.45 * (steps - 1))
    affine = epi.affine * [*steps, 1]
    affine[:3, 3] = moved(epi.affine, low)
    return Image(np.ascontiguousarray(data[kept]), affine), np.ascontiguousarray(brain[kept])


@dataclass(frozen=True, eq=False)
class _Samples:
    """A volume's values at some places, and the template's maps that should explain them."""

    maps: F32
    places: F64
    values: F32

    @classmethod
    def of(cls, maps: F32, image: Image, where: Bools, count: int) -> "_Samples":
        places = Image(where, image.affine).places()
        chosen = np.random.default_rng(0).permutation(len(places))[:count]
        return cls(maps, places[chosen], image.data[where][chosen])


class Head:
    """A volume without its shading, as samples of the brain's outline and of its inside."""

    def __init__(self, epi: Image, brain: Bools, tissues: Tissues) -> None:
        self._scale = scale = check_coverage(Image(brain, epi.affine))
        epi, brain = thinned(epi, brain, scale)
        self._tissues, self._brain = tissues, Image(brain, epi.affine)
        self._centre = self._brain.places().mean(axis=0)
        image, (detail, core) = _unshaded(epi, brain, scale), inner_detail(epi, brain, scale)
        near = ndimage.distance_transform_edt(~brain, epi.sizes) <= 14 * scale
        self._coarse = _Samples.of(tissues.coarse, image.blurred(4.0 * scale), near, 2500)
        self._outline = _Samples.of(tissues.fine, image.blurred(1.2 * scale), near, 12_000)
        self._inside = _Samples.of(tissues.detail, detail, core, 16_000)

    def fit(self, turn: F64) -> AffineFit:
        """The best fit of those that begin with the head turned by this rotation."""
        places, tries = self._brain.places(), []
        middle, crown = self._tissues.places.mean(axis=0), self._tissues.places[:, 2].max()
        for pitch, from_crown in product(_PITCHES, (False, True)):
            start = np.eye(4)
            start[:3, :3] = Rotation.from_euler("x", pitch, True).as_matrix() @ turn / self._scale
            start[:3, 3] = middle - start[:3, :3] @ self._centre
            if from_crown:  # the lower brain is often left out
                start[2, 3] += crown - np.quantile(moved(start, places)[:, 2], 0.999)
            tries.append(self._descend(start, [self._coarse], 14))
        best, *others = (matrix for matrix, _ in sorted(tries, key=itemgetter(1)))
        distinct = [m for m in others if np.abs(moved(m - best, places[::99])).max() > 10]
        fits = [self._descend(m, [self._outline, self._inside], 25) for m in (best, *distinct[:1])]
        return self._judged(min(fits, key=itemgetter(1))[0], turn)

    def _descend(self, matrix: F64, sets: list[_Samples], rounds: int) -> tuple[F64, float]:
        """Take Gauss-Newton steps in the matrix. Also returns the misfit."""
        misfit, pace = np.inf, 1.0
        step: NDArray[np.floating] = np.zeros(12)
        for _ in range(rounds):
            centre = moved(matrix, self._centre)
            (normal, gradient), misfit = _shape_prior(matrix), 0.0
            for samples in sets:
                own = self._equations(samples, moved(matrix, samples.places), centre)
                normal, gradient, misfit = normal + own[0], gradient + own[1], misfit + own[2]
            last, step = step, np.linalg.solve(normal + 1e-7 * np.eye(12), gradient)
            # Steps fall short on noisy images, so they lengthen while they keep their direction.
            pace = min(1.5 * pace, 4.0) if step @ last > 0 else 1.0
            if (largest := np.abs(step).max()) < 0.03:
                break
            move = step.reshape(3, 4) * min(pace, 6 / largest)
            change = np.eye(4)
            change[:3, :3] += move[:, :3] / _RADIUS
            change[:3, 3] = move[:, 3] - move[:, :3] @ centre / _RADIUS
            matrix = change @ matrix
        return matrix, misfit

    def _equations(self, samples: _Samples, there: F64, centre: F64) -> tuple[F64, F64, float]:
        """Fit the tissues' shades; give the normal equations of a move, and the misfit."""
        shares, slopes = self._tissues.at(samples.maps, there)
        design = np.column_stack([shares, np.ones(len(there))])
        weights = np.ones(len(there))
        for _ in range(2):
            weighted = design.T * weights
            shades = np.linalg.solve(
                weighted @ design + 1e-3 * np.eye(4), weighted @ samples.values
            )
            errors = samples.values - design @ shades
            # Cauchy's weights, since signal is lost near the sinuses and the ear canals.
            weights = 1 / (1 + (errors / 0.25) ** 2)
        slope = (slopes @ shades[:3].astype(np.float32)).T
        levers = np.column_stack([(there - centre) / _RADIUS, np.ones(len(there))])
        moves = (slope[:, :, None] * levers[:, None, :]).reshape(-1, 12)
        weighted = moves.T * (weights / len(there))
        return weighted @ moves, weighted @ errors, float(-np.log(weights).mean())

    def _judged(self, matrix: F64, turn: F64) -> AffineFit:
        brain, tissues, inside = self._brain, self._tissues, self._inside
        left, _, right = np.linalg.svd(matrix[:3, :3] @ turn.T)
        if np.trace(left @ right) < 1 + 2 * np.cos(np.radians(_TURN)):
            return AffineFit(matrix, 0.0, 0.0, 0.0)
        theirs = tissues.brain.onto(brain, matrix).data > 0.5
        overlap = 2 * (theirs & brain.data).sum() / (theirs.sum() + brain.data.sum())
        voxels = moved(inverse(matrix @ brain.affine), tissues.places)
        covered = ((voxels > -0.5) & (voxels < np.array(brain.shape) - 0.5)).all(axis=1).mean()
        shares = tissues.at(inside.maps, moved(matrix, inside.places))[0][:, :2]
        shades = np.linalg.lstsq(shares, inside.values)[0]
        detail = np.std(shares @ shades) / max(float(np.std(inside.values)), 0.5 * _DETAIL_WEIGHT)
        # Grey matter is brighter than white in any BOLD image. The shade of fluid varies.
        detail *= np.sign(shades[0] - shades[1])
        return AffineFit(matrix, float(overlap), float(detail), float(covered))


def _shape_prior(matrix: F64) -> tuple[F64, F64]:
    """Normal equations that hold the brain's proportions where the scan says little of them."""
    strain = matrix[:3, :3] @ matrix[:3, :3].T
    strain = 30 * (3 * strain / np.trace(strain) - np.eye(3))  # mm, at the cortex
    units = np.eye(12).reshape(12, 3, 4)[:, :, :3]
    effects = (units + units.transpose(0, 2, 1)) / 2
    effects = effects - np.trace(effects, axis1=1, axis2=2)[:, None, None] * np.eye(3) / 3
    rows, weight = effects.reshape(12, 9), _SHAPE_PRIOR * 1e-4
    return weight * rows @ rows.T, -weight * rows @ strain.ravel()
