"""Normalisation: an affine fit to a template, and then a smooth warp."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from boldstream.algorithms.anatomy.itk import demons
from boldstream.algorithms.anatomy.linear import fit_template
from boldstream.algorithms.core.arrays import F32, F64, Bools
from boldstream.algorithms.core.resampling import Image, detail_agreement, inverse, moved
from boldstream.algorithms.errors import InputError

_SIMILAR = 0.4
_STRETCH = (0.55, 1.5)  # an infant's brain to a very large one


@dataclass(frozen=True, eq=False)
class Warp:
    """A template's point p lies at ``matrix (p + shifts(p))`` in the subject's world."""

    matrix: F64
    shifts: tuple[Image, ...] = ()

    def to_subject(self, points: F64) -> F64:
        return moved(self.matrix, points + self._shift(points))

    def to_template(self, points: F64) -> F64:
        found = target = moved(inverse(self.matrix), points)
        for _ in range(12):  # half steps also converge where the warp stretches much
            found = found + 0.6 * (target - found - self._shift(found))
        return found

    def _shift(self, points: F64) -> F64:
        parts = [axis.at(points, extend=True) for axis in self.shifts]
        return np.stack(parts, axis=-1).astype(np.float64) if parts else np.zeros(3)


def coarse_brain(image: Image) -> Image:
    """A skull-stripped brain at 2 mm, on the world's axes."""
    data = np.nan_to_num(image.data.astype(np.float32))
    if not data.max() > 0:
        raise InputError("the anatomical image is blank")
    grid = Image.grid(Image(data > 0.1 * data.max(), image.affine).places(), 2.0, margin=10.0)
    return Image(data, image.affine).blurred(0.7).onto(grid)


def outline(brain: Image) -> Bools:
    typical = np.median(brain.data[brain.data > brain.data.mean()])
    return np.asarray(ndimage.binary_fill_holes(brain.data > 0.3 * typical))


def normalise(t1: Image, template: Image) -> Warp:
    """Register a T1 to a `coarse_brain`. Raises InputError if the fit is poor."""
    matrix = affine_fit(t1, template)
    return bend(t1.blurred(0.7), template, matrix, [(2, 40), (1, 25)], sigma=1.6)[0]


def affine_fit(t1: Image, template: Image) -> F64:
    matrix = fit_template(template, outline(template), t1)
    stretches = np.linalg.svd(matrix[:3, :3])[1]
    if not (_STRETCH[0] < stretches.min() and stretches.max() < _STRETCH[1]):
        raise InputError(
            "the T1 fits the template only if stretched past belief; is it a whole head?"
        )
    return matrix


def bend(
    t1: Image, template: Image, matrix: F64, levels: list[tuple[int, int]], sigma: float
) -> tuple[Warp, F32]:
    """Fit the nonlinear warp; also return the T1 on the template's grid and intensity scale."""
    inside = outline(template)
    near = ndimage.distance_transform_edt(~inside, template.sizes) <= 3
    seen = _shaded(t1.onto(template, matrix).data, template, inside) * near
    field = demons(template, seen, levels, sigma)
    warp = Warp(matrix, tuple(Image(field[..., n].copy(), template.affine) for n in range(3)))
    result = Image(seen, template.affine).at(template.points() + field)
    if (agreement := detail_agreement(template, result, inside)) < _SIMILAR:
        raise InputError(
            f"the T1 does not fit the template (their details correlate by {agreement:.2f}, and "
            f"{_SIMILAR} is needed); both must be T1-weighted, and the template without a skull"
        )
    return warp, result


def _shaded(seen: F32, template: Image, inside: Bools) -> F32:
    """Remove the coil's bias field, and match the template's histogram."""
    ranks = np.linspace(0.005, 0.995, 24)
    wanted = np.quantile(template.data[inside], ranks)

    def matched(values: F32) -> F32:
        return np.interp(
            values, np.r_[0, np.quantile(values[inside], ranks)], np.r_[0, wanted]
        ).astype(np.float32)

    bright = inside & (template.data > np.median(template.data[inside]))
    own, theirs = (
        Image(v * bright, template.affine).blurred(20.0).data for v in (seen, template.data)
    )
    return matched(seen * (theirs + 1e-6) / (own + 1e-6 * max(float(own.max()), 1e-12)))
