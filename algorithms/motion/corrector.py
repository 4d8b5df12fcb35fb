"""Motion correction of a run, one volume at a time."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from nibabel.affines import voxel_sizes
from scipy import ndimage

from boldstream.algorithms.core.arrays import F32, F64, Bools
from boldstream.algorithms.core.parallel import beside
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.motion.fit import Fit, fit, stay
from boldstream.algorithms.motion.mask import brain_mask
from boldstream.algorithms.motion.rigid import (
    field_of_view_centre,
    head_scale,
    rigid_matrix,
    rigid_parameters,
)
from boldstream.algorithms.motion.spline import Spline, voxel_points
from boldstream.algorithms.motion.template import UNITS, Template

_FEATURELESS = 0.15  # variation, relative to the intensity, that may be no more than noise
_LOCKED = 0.7  # gradient agreement above which a coarse search would find nothing better
_RELATED = 0.3  # and below which the volume shows something else
_CLEAREST = slice(3, None)  # the three directions that the image pins down best
_CHANCE = 0.2  # agreement in one direction that noise can reach, sampling error aside
_VAGUE = 0.025  # mm; a standard error beyond which pulsation in a slab passes for movement
_BEYOND_DOUBT = 12  # standard errors; the noise of neighbouring voxels is far from independent

# The coarse search:
_VOXEL = 7.0  # mm
_BLUR = 4.0  # mm, standard deviation
_FEWEST = 8  # voxels that shrinking leaves along an axis


@dataclass(frozen=True, slots=True)
class Realigned:
    """One volume, resampled to the position of the reference.

    Parameters
    ----------
    parameters : ndarray, shape (6,)
        The head's movement from the reference, in mm and radians; see `rigid_matrix`.
    scale : float
        The intensity relative to the reference. It is not applied to ``values``.
    values : ndarray of float32, shape (voxels,)
        The values at the mask's voxels, with x changing fastest.
    inside : ndarray of bool, shape (voxels,)
        False where the voxel is more than half a voxel outside the field of view.
    ok : bool
        False if the volume could not be aligned. ``parameters`` are then the last good ones.
    """

    parameters: F64
    scale: float
    values: F32
    inside: Bools
    ok: bool


class CoarseSearch:
    """Finds a starting point for the fine fit after a sudden large movement.

    It registers shrunken, blurred images, which reaches much further than the fine fit.
    """

    def __init__(self, reference: F32, affine: F64, mask: Bools, centre: F64) -> None:
        sizes, lengths = voxel_sizes(affine), np.array(reference.shape)
        factors = np.maximum(np.minimum(np.round(_VOXEL / sizes), lengths // _FEWEST), 1)
        self._factors = factors.astype(int)
        # Blur across a thin slab would leave nothing to align.
        self._sigmas = np.where(lengths >= 2 * _FEWEST, _BLUR / (sizes * factors), 0.0)
        to_fine = np.diag([*factors, 1.0])
        to_fine[:3, 3] = (factors - 1) / 2
        small = self._shrink(reference)
        region = self._shrink(mask.astype(np.float32)) > 0.1
        self._template = Template(small, affine @ to_fine, region, centre)
        self._spline = Spline(small.shape)

    def search(self, volume: F32, starts: list[F64]) -> F64 | None:
        """The best 4x4 world movement reached from any of ``starts``, if one is plausible."""
        self._spline.load(self._shrink(volume))
        fits = [fit(self._template, self._spline, start) for start in starts]
        best = min(fits, key=lambda found: found.mismatch)
        return best.movement if best.mismatch < self._template.contrast / 4 else None

    def _shrink(self, volume: F32) -> F32:
        for axis in (2, 1, 0):
            factor, along = self._factors[axis], volume.swapaxes(0, axis)
            end = len(along) // factor * factor
            total = along[0:end:factor] / np.float32(factor)
            for offset in range(1, factor):
                total += along[offset:end:factor] / np.float32(factor)
            volume = total.swapaxes(0, axis)
        small: F32 = ndimage.gaussian_filter(volume, self._sigmas, mode="nearest")
        return small


class MotionCorrector:
    """Registers volumes to a reference, and reslices them.

    Each fit starts from the last good one, so give the volumes in order, from one thread.

    Parameters
    ----------
    reference : ndarray of float32, shape (x, y, z)
        The volume to align to.
    affine : ndarray, shape (4, 4)
        Maps voxel indices to RAS+ mm.
    mask : ndarray of bool, shape (x, y, z)
        The voxels to reslice.
    """

    def __init__(self, reference: F32, affine: F64, mask: Bools) -> None:
        if mask.shape != reference.shape:
            raise InputError(
                f"the mask has shape {mask.shape} but the images have {reference.shape}; "
                "give a mask on the images' grid"
            )
        if not mask.any():
            raise InputError("the mask is empty; give one that covers the brain")
        mask = np.array(mask, np.bool_, order="F")
        self._reference = np.array(reference, np.float32, order="F")
        self._affine = np.array(affine, np.float64)
        # The fit's lengths suit a human head, so a small one is enlarged to that size.
        self._head_scale = head_scale(reference.shape, self._affine)
        self._affine[:3] /= self._head_scale
        self._centre = field_of_view_centre(reference.shape, self._affine)
        self._points = voxel_points(mask)
        # A mask of one small region would pin down the head poorly.
        bright = np.count_nonzero(self._reference > 0.5 * self._reference.T[mask.T].mean())
        small = self._points.shape[1] < bright / 2 and self._reference.max() > 0
        self._region = brain_mask(self._reference, self._affine) if small else mask
        self._template = Template(self._reference, self._affine, self._region, self._centre)
        self._spline, self._sharp = Spline(reference.shape), Spline(reference.shape)
        self._movement = np.eye(4)

    def correct(self, volume: F32) -> Realigned:
        """Estimate a volume's movement, and undo it.

        Parameters
        ----------
        volume : ndarray of float32, shape (x, y, z)
            On the reference's grid.

        Returns
        -------
        Realigned
            The movement and the resliced values.
        """
        if volume.shape != self._reference.shape:
            raise InputError(
                f"the volume has shape {volume.shape} but the reference has "
                f"{self._reference.shape}; start a new run when the geometry changes"
            )
        with np.errstate(over="ignore", invalid="ignore"):  # garbage ends as a failed fit
            found, agreement = beside(
                partial(self._register, volume), partial(self._sharpen, volume), volume.size // 3
            )
        ok = self._resembles(found, agreement)
        if ok:
            movement = self._supported_movement(found, agreement)
            self._movement = self._template.measurable_part(movement)
        values, depth = self._sharp.sample(self._points, self._template.in_voxels(self._movement))
        scale = found.scale
        if not ok:
            np.nan_to_num(values, copy=False, posinf=0.0, neginf=0.0)
            scale = scale if np.isfinite(scale) else 0.0
        parameters = rigid_parameters(self._movement, self._centre)
        parameters[:3] *= self._head_scale
        return Realigned(parameters, scale, values, depth >= -0.5, ok)

    @cached_property
    def _coarse(self) -> CoarseSearch:
        return CoarseSearch(self._reference, self._affine, self._region, self._centre)

    def _sharpen(self, volume: F32) -> None:
        self._sharp.load(volume)
        self._sharp.sharpen()

    def _register(self, volume: F32) -> tuple[Fit, F64]:
        template, spline = self._template, self._spline
        spline.load(volume)
        if template.contrast < _FEATURELESS:
            return self._register_faint()
        found = fit(template, spline, self._movement)
        agreement = template.agreement(spline, found.movement)
        if found.converged and agreement[_CLEAREST].mean() > _LOCKED:
            return found, agreement
        start = self._coarse.search(volume, [self._movement, np.eye(4)])
        if start is None:
            return found, agreement
        second = fit(template, spline, start)
        if second.mismatch < 0.95 * found.mismatch:  # on a tie, stay near the last position
            return second, template.agreement(spline, second.movement)
        return found, agreement

    def _register_faint(self) -> tuple[Fit, F64]:
        """Register an image with little contrast.

        A fit always finds some match in noise, so the estimate changes only on clear evidence.
        """
        template, spline = self._template, self._spline
        found = fit(template, spline, self._movement, steps=3)
        if template.agreement(spline, found.movement).mean() > _CHANCE:
            found = fit(template, spline, found.movement)
            agreement = template.agreement(spline, found.movement)
            if agreement[_CLEAREST].mean() > _LOCKED + 3 * template.probe_error:
                return found, agreement
        return stay(template, spline, self._movement), np.zeros(6)

    def _resembles(self, found: Fit, agreement: F64) -> bool:
        contrast = self._template.contrast
        if not found.mismatch < max(contrast / 2, _FEATURELESS):
            return False
        return contrast < _FEATURELESS or bool(agreement[_CLEAREST].mean() > _RELATED)

    def _supported_movement(self, found: Fit, agreement: F64) -> F64:
        """Keep the last estimate in the directions that only noise supports, or it would wander."""
        template, movement = self._template, found.movement
        trust = np.clip((agreement - _CHANCE - 3 * template.probe_error) / 0.1, 0, 1)
        change = rigid_parameters(np.linalg.inv(self._movement) @ movement, self._centre) / UNITS
        change = template.directions.T @ change
        errors = found.mismatch * template.errors
        if template.is_slab and (vague := errors > _VAGUE).any():
            # A slab with little tissue shows some movements only when they are large.
            trust[vague] *= np.clip(np.abs(change[vague]) / errors[vague] / _BEYOND_DOUBT - 1, 0, 1)
        if trust.min() == 1:
            return movement
        if trust.max() == 0:
            return self._movement
        change = template.directions @ (trust * change)
        return self._movement @ rigid_matrix(change * UNITS, self._centre)
