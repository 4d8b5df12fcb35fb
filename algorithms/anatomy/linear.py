"""Rigid and affine registration by mutual information (Niskanen 2004, sections 5.3 and 5.4)."""

from itertools import product
from math import prod
from operator import itemgetter

import numpy as np
from scipy import fft, ndimage

from boldstream.algorithms.anatomy.itk import mutual_information_fit
from boldstream.algorithms.core.arrays import F32, F64, Bools
from boldstream.algorithms.core.resampling import Image, moved
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.motion.rigid import rigid_matrix

_CROWN = 110.0  # mm down from the top of a head, which hold mostly brain
_NODS = (0.0, -0.3, 0.3)  # radians; heads differ most in pitch
_SHADING = 8.0  # mm; a coil's shading is smooth at this scale, and the brain's folds are not
_FOLDS = 4.0  # mm; what is coarser, such as the ventricles, is much alike in all heads
_ENOUGH = 800e3  # mm³ of deep brain; the less is scanned, the more another head agrees by chance
_MIRROR_LEAD = 0.05  # a symmetrical head fits about as well either way round
# The search's grid, in mm and degrees, is fine enough for a local fit to finish from.
_STEP, _SEARCHED_DETAIL = 4.0, 6.0
_PITCHES, _TURNS = range(-32, 33, 8), (-10, 0, 10)
_WIDEST = 800.0  # mm
SAME_HEAD = 0.25


def coregister(epi: Image, brain: Bools, t1: Image, least: float = SAME_HEAD) -> tuple[F64, float]:
    """The matrix from the EPI's world to the T1's, and how well their details then agree.

    They never agree less than they do as the scanner placed them. Raises InputError if they agree
    too poorly to be the same head, or if the T1's mirror image fits better. A ``least`` of 0 turns
    both tests off.
    """
    target, head = _Target(epi, brain), _head(t1)
    matrix, agreement = target.fit(head)
    if not least:
        return matrix, agreement
    needed = least * max(_ENOUGH / target.volume, 1.0) ** 0.25
    if agreement < needed:
        raise InputError(
            f"the T1 does not match the run (their details correlate by {agreement:.2f}, and "
            f"{needed:.2f} is needed); it may be another person's, or mirrored"
        )
    # A head is much like its own mirror image, so no threshold can tell the two apart.
    mirrored = target.fit(Image(head.data, np.diag([-1.0, 1, 1, 1]) @ head.affine))[1]
    if mirrored > agreement + _MIRROR_LEAD:
        raise InputError(
            f"the T1 does not match the run (their details correlate by {agreement:.2f}, but by "
            f"{mirrored:.2f} with left and right swapped); one of the two is mirrored"
        )
    return matrix, agreement


class _Target:
    """An EPI volume or a template, without its shading, to which T1s are fitted."""

    def __init__(self, image: Image, brain: Bools) -> None:
        self._brain = Image(brain, image.affine)
        self._image = _unshaded(Image(np.nan_to_num(image.data), image.affine), brain)
        # The outline is left out of the agreement: any two brains agree on that.
        core = ndimage.distance_transform_edt(brain, image.sizes) > 6
        self._core = core if core.sum() >= 200 else brain
        self._detail = self._ranked_detail(self._image.data, _FOLDS)
        self.volume = float(self._core.sum() * image.sizes.prod())

    def fit(self, head: Image, rigid: bool = True) -> tuple[F64, float]:
        """The best placement, with its agreement. The scanner's own is one of those compared."""

        def scored(matrix: F64) -> tuple[F64, float]:
            return matrix, self.agreement(head, matrix)

        def refined(start: F64, samples: int, step: float) -> tuple[F64, float]:
            fit = mutual_information_fit(
                self._image, self._brain, head, start, rigid, samples, step
            )
            return scored(fit[0])

        scanners = scored(np.eye(4))
        tries = [refined(start, 5000, 3.0) for start in (np.eye(4), *self._search(head))]
        best = max(scanners, *tries, key=itemgetter(1))[0]
        return max(scanners, refined(best, 30_000, 0.5), key=itemgetter(1))

    def _search(self, head: Image) -> list[F64]:
        """The two likeliest placements, wherever the T1 lies.

        A local fit loses its way from a centimetre off if the EPI has little contrast. So each turn
        is tried at every shift, by a cross-correlation of the details.
        """
        grid = Image.grid(Image(head.data > 0.5, head.affine).places(), _STEP, margin=10.0)
        seen = head.blurred(2.0).onto(grid)
        detail = seen.data - seen.blurred(_SEARCHED_DETAIL).data
        # The scalp's strong edges must count for no more than the brain's folds.
        detail /= np.sqrt(Image(detail**2, grid.affine).blurred(_SEARCHED_DETAIL).data) + 0.02
        shape = [fft.next_fast_len(n, real=True) for n in grid.shape]
        spectrum = fft.rfftn(detail, shape)
        places = Image(self._core, self._image.affine).places()
        centre = places.mean(axis=0)
        weights = self._ranked_detail(self._image.data, _SEARCHED_DETAIL)
        found = []
        for angles in product(_PITCHES, _TURNS, _TURNS):
            turn = rigid_matrix(np.r_[-centre, np.radians(angles)], centre)
            voxels = np.rint(moved(turn, places) / _STEP).astype(int)
            cells = np.ravel_multi_index(tuple(voxels.T), shape, mode="wrap")
            pattern = np.bincount(cells, weights, prod(shape)).reshape(shape).astype(np.float32)
            match = np.abs(fft.irfftn(spectrum * fft.rfftn(pattern).conj(), shape))
            peak = np.unravel_index(match.argmax(), shape)
            turn[:3, 3] += moved(grid.affine, np.array(peak, np.float64))
            found.append((float(match[peak]), turn))
        return [turn for _, turn in sorted(found, key=itemgetter(0), reverse=True)[:2]]

    def agreement(self, head: Image, matrix: F64) -> float:
        seen = self._ranked_detail(head.onto(self._brain, matrix).data, _FOLDS)
        if not (seen.std() > 0 and self._detail.std() > 0):
            return 0.0
        return abs(float(np.corrcoef(self._detail, seen)[0, 1]))

    def _ranked_detail(self, data: F32, scale_mm: float) -> F64:
        """Extract an image's fine detail, as ranks.

        Ratios to the surroundings ignore shading, and ranks keep vessels from dominating.
        """
        image = Image(data, self._brain.affine)
        near, far = (_local_mean(image, self._brain.data, mm) for mm in (1.0, scale_mm))
        ratios = (near / np.maximum(far, 1e-6))[self._core]
        ranks = np.searchsorted(np.sort(ratios), ratios)
        return np.asarray(ranks - ranks.mean())


def fit_template(template: Image, brain: Bools, t1: Image) -> F64:
    """The affine matrix from the world of a template at 2 mm to the T1's."""
    matrix, head = register(template, brain, t1, rigid=False), _head(t1)
    # That fit follows the outline, and can take the scalp for it. A fit of the details shows this.
    halved = Image(template.data[::2, ::2, ::2], template.affine * [2, 2, 2, 1])
    target = _Target(halved, brain[::2, ::2, ::2])
    other, agreement = target.fit(head, rigid=False)
    return other if agreement > 1.5 * target.agreement(head, matrix) else matrix


def register(fixed: Image, brain: Bools, moving: Image, rigid: bool) -> F64:
    """The matrix from the fixed world to the moving one, whose image may have a skull."""
    around = Image(ndimage.distance_transform_edt(~brain, fixed.sizes) <= 4, fixed.affine)
    coarse, fine = _thinned(moving, 4.0), _thinned(moving, 1.5)
    blurred = _thinned(fixed, 4.0)
    region = Image(around.onto(blurred).data > 0.5, blurred.affine)
    centre = _crown(Image(brain, fixed.affine))
    shift = (
        _crown(Image(coarse.data > 0.25 * np.quantile(coarse.data, 0.98), coarse.affine)) - centre
    )
    starts = [np.eye(4), *(rigid_matrix(np.r_[shift, nod, 0, 0], centre) for nod in _NODS)]
    tries = [
        mutual_information_fit(blurred, region, coarse, each, True, 4000, 4.0) for each in starts
    ]
    matrix = max(tries, key=lambda found: found[1])[0]
    matrix = mutual_information_fit(blurred, region, coarse, matrix, rigid, 12_000, 2.0)[0]
    return mutual_information_fit(fixed, around, fine, matrix, rigid, 50_000, 1.0)[0]


def _head(t1: Image) -> Image:
    if (widest := float((t1.sizes * t1.shape).max())) > _WIDEST:
        raise InputError(f"the T1 is {widest:.0f} mm across; check its voxel sizes and their unit")
    return _unshaded(_thinned(t1, 2.0))


def _unshaded(image: Image, tissue: Bools | None = None) -> Image:
    """Divide by the brightness of the tissue nearby. With no mask, bright voxels are tissue."""
    data = image.data.astype(np.float32).clip(0)
    for _ in range(2):  # one pass leaves some of a steep slope
        field = _local_mean(Image(data, image.affine), data if tissue is None else tissue, _SHADING)
        # The floor keeps the air dark.
        data = data / np.maximum(field, 0.1 * float(field.max()) or 1.0)
    return Image(data.clip(0, 2), image.affine)


def _local_mean(image: Image, weights: F32 | Bools, sigma_mm: float) -> F32:
    total, share = (
        Image(each, image.affine).blurred(sigma_mm).data for each in (image.data * weights, weights)
    )
    return np.asarray(total / np.maximum(share, 1e-30), np.float32)


def _thinned(image: Image, spacing: float) -> Image:
    """Downsample to about that voxel size, and clip outliers that would squeeze a histogram."""
    data = np.nan_to_num(image.data.astype(np.float32))
    if not data.max() > max(data.min(), 0):
        raise InputError("the anatomical image is blank")
    top = np.quantile(data[::2, ::2, ::2], 0.999) or data.max()
    steps = np.maximum(np.round(spacing / image.sizes), 1).astype(int)
    smooth = Image(data.clip(0, top), image.affine).blurred(0.45 * spacing).data
    return Image(smooth[:: steps[0], :: steps[1], :: steps[2]], image.affine * [*steps, 1])


def _crown(head: Image) -> F64:
    places = head.places()
    return np.asarray(places[places[:, 2] > np.quantile(places[:, 2], 0.999) - _CROWN].mean(axis=0))
