"""The reference as the fit sees it: its most informative voxels, with their Jacobian."""

import numpy as np

from boldstream.algorithms.arrays import F32, F64, Bools
from boldstream.algorithms.motion.morphology import bounding_box, dilate_diamond
from boldstream.algorithms.motion.rigid import HEAD_RADIUS, voxel_sizes
from boldstream.algorithms.motion.spline import Spline, voxel_points

SAMPLES = 16_000
_PROBES = 2_000
_NUDGE = 0.05  # voxels, for finite differences

# Steps are solved for in mm, so that all six are comparable; this turns them into parameters.
UNITS = np.array([1.0, 1.0, 1.0, 1 / HEAD_RADIUS, 1 / HEAD_RADIUS, 1 / HEAD_RADIUS])


class Template:
    """Samples of a slightly blurred reference, in and just around ``mask``.

    Attributes
    ----------
    points : ``[3, n]`` voxel indices.
    level : the samples' mean intensity; ``values`` and ``slopes`` are relative to it.
    design : ``[7, n]``, the change of each value per mm of six movements, then the value.
    margins : voxels at the ends of each axis where the blur would mix in unseen tissue.
    """

    def __init__(self, reference: F32, affine: F64, mask: Bools, centre: F64) -> None:
        self.affine, self.centre = affine, centre
        self.inverse = np.linalg.inv(affine)
        self.voxel = float(voxel_sizes(affine).min())
        lengths = np.array(reference.shape)
        self._measurable = lengths > 2  # one or two slices show no movement across them
        self.margins = np.select([lengths > 11, lengths > 2], [1, 0], -2).astype(np.float32)
        self.points = _informative_points(reference, affine, mask, self.margins)

        spline = Spline(reference.shape)
        spline.load(reference)
        values, _ = spline.sample(self.points, np.eye(4))
        self.level = float(np.abs(values).mean()) or 1.0
        self.values = values / np.float32(self.level)
        self.contrast = float(self.values.std())
        jacobian = self._jacobian(spline, self.points, np.eye(4))
        self.design = np.vstack([jacobian, self.values], dtype=np.float32)
        self.slopes: F32 = np.sqrt((jacobian[:3] ** 2).sum(axis=0))

        # Chosen by rank, so that the order in which the axes are stored does not matter.
        stride = -(-self.values.size // _PROBES)
        probes = np.sort(np.argsort(self.values, kind="stable")[::stride])
        self._probes = np.ascontiguousarray(self.points[:, probes])
        self.directions: F64 = np.linalg.eigh(
            np.einsum("in,jn->ij", jacobian, jacobian, dtype=np.float64)
        )[1]
        self._expected = np.einsum("ik,in->kn", self.directions, jacobian[:, probes])
        self.probe_error = 1 / np.sqrt(probes.size)

    def in_voxels(self, movement: F64) -> F64:
        """A 4x4 world movement as a map from reference voxels to the moved volume's."""
        matrix: F64 = self.inverse @ movement @ self.affine
        return matrix

    def agreement(self, spline: Spline, movement: F64) -> F64:
        """For each of the six ``directions``, how well the two images' gradients correlate.

        Near 1 where aligned anatomy reveals that movement; near 0 where only noise does, as for
        the rotation of a ball, or where the images are not aligned.
        """
        matrix = self.in_voxels(movement)
        seen = spline.sample(self._probes, matrix, self.margins)[1] > 0
        jacobian = self._jacobian(spline, self._probes, matrix)
        found = np.einsum("ik,in->kn", self.directions, jacobian) * seen
        expected = self._expected * seen
        norms = np.sqrt((found**2).sum(axis=1) * (expected**2).sum(axis=1))
        correlations: F64 = (found * expected).sum(axis=1) / (norms + 1e-9)
        return correlations

    def _jacobian(self, spline: Spline, points: F32, matrix: F64) -> F32:
        per_voxel = np.zeros(points.shape, np.float32)
        for axis in np.flatnonzero(self._measurable):
            nudge = np.zeros((4, 4))
            nudge[:, 3] = _NUDGE * matrix[:, axis]
            ahead, behind = (spline.sample(points, matrix + sign * nudge)[0] for sign in (1, -1))
            per_voxel[axis] = (ahead - behind) / (2 * _NUDGE * self.level)
        gradient = np.einsum("ai,an->in", self.inverse[:3, :3], per_voxel)
        arm = np.einsum("ia,an->in", self.affine[:3, :3], points)
        arm += (self.affine[:3, 3] - self.centre)[:, None]
        turning = np.cross(arm / HEAD_RADIUS, gradient, axis=0)
        return np.ascontiguousarray(np.vstack([gradient, turning]), np.float32)


def _informative_points(reference: F32, affine: F64, mask: Bools, margins: F32) -> F32:
    """The voxels with the steepest gradient, up to about `SAMPLES` of them."""
    inner = tuple(slice(int(m) + 1, -int(m) - 1) if m >= 0 else slice(None) for m in margins)
    candidates = np.zeros_like(mask)
    candidates[inner] = dilate_diamond(mask, (1, 1, 1))[inner]
    if not candidates.any():
        candidates[inner] = True
    box = bounding_box(candidates, margin=1)
    image, candidates = reference[box].T, candidates[box].T
    steepness = np.zeros(image.shape, np.float32)
    for axis, size in enumerate(voxel_sizes(affine)[::-1]):
        if image.shape[axis] > 2:
            steepness += (np.gradient(image, axis=axis) / np.float32(size)) ** 2
    scores = steepness[candidates]
    if scores.size > SAMPLES:
        least = np.partition(scores, -SAMPLES)[-SAMPLES]
        candidates = candidates & (steepness >= least)
    corner = np.array([[span.start] for span in box], np.float32)
    return voxel_points(candidates.T) + corner
