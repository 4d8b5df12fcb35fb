"""The reference as the fit sees it: its most informative voxels, with their Jacobian."""

import numpy as np
from nibabel.affines import voxel_sizes
from scipy.spatial.transform import Rotation

from boldstream.algorithms.core.arrays import F32, F64, Bools
from boldstream.algorithms.core.jit import kernel
from boldstream.algorithms.motion.morphology import bounding_box, dilate_diamond
from boldstream.algorithms.motion.rigid import HEAD_RADIUS
from boldstream.algorithms.motion.robust import local_gains
from boldstream.algorithms.motion.spline import Spline, voxel_points

SAMPLES = 16_000
_PROBES = 2_000
_CELL = 31.7  # mm; not round, so that voxel centres seldom lie on a border
_NUDGE = 0.05  # voxels, for finite differences

# Steps are solved for in mm, so that all six are comparable; this turns them into parameters.
UNITS = np.array([1.0, 1.0, 1.0, 1 / HEAD_RADIUS, 1 / HEAD_RADIUS, 1 / HEAD_RADIUS])


class Template:
    """Samples of a slightly blurred reference, in and just around ``mask``.

    Attributes
    ----------
    points : ``[3, n]`` voxel indices.
    level : the samples' mean intensity; ``values`` and ``slopes`` are relative to it.
    bounds : where the samples of each cubic cell start and end. A cell has a gain of its own.
    design : ``[8, n]``, the change of each value per mm of six movements and with blur, less
        what the gains can explain; then the value.
    margins : voxels at the ends of each axis where the blur would mix in unseen tissue.
    """

    def __init__(self, reference: F32, affine: F64, mask: Bools, centre: F64) -> None:
        self.affine, self.centre = affine, centre
        self.inverse = np.linalg.inv(affine)
        self.voxel = float(voxel_sizes(affine).min())
        lengths = np.array(reference.shape)
        self._measurable = lengths > 2  # one or two slices show no movement across them
        self._normal: F64 | None = None
        if not self._measurable.all():
            across = self.inverse[lengths.argmin(), :3]
            self._normal = across / np.linalg.norm(across)
        self.margins = np.select([lengths > 11, lengths > 2], [1, 0], -2).astype(np.float32)
        points = _informative_points(reference, affine, mask, self.margins)

        spline = Spline(reference.shape)
        spline.load(reference)
        values, _ = spline.sample(points, np.eye(4))
        # In this order a stride picks the same samples however the axes are stored.
        cubes = np.round(self._arms(points) / _CELL).astype(np.int64)
        cells = (cubes[2] * 1024 + cubes[1]) * 1024 + cubes[0]
        order = np.lexsort((values, cells))
        self.points, values = np.ascontiguousarray(points[:, order]), values[order]
        self.bounds = np.append(np.unique(cells[order], return_index=True)[1], values.size)

        self.level = float(np.abs(values).mean()) or 1.0
        self.values = values / np.float32(self.level)
        self.contrast = float(self.values.std())
        jacobian = self._effects(self._gradient(spline), self.points)
        ones = np.ones_like(values)
        effects = (*jacobian, self._blurring(spline))
        rows = [row - local_gains(row, self.values, ones, self.bounds) for row in effects]
        self.design = np.vstack([*rows, self.values], dtype=np.float32)
        self.slopes: F32 = np.sqrt((jacobian[:3] ** 2).sum(axis=0))

        probes = np.arange(0, values.size, -(-values.size // _PROBES))
        # Each probe, then a small step forward and back along each axis.
        nudges = _NUDGE * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
        nudged = np.hstack([self.points[:, probes] + nudge[:, None] for nudge in nudges])
        self._probes = np.ascontiguousarray(nudged, np.float32)
        self.directions: F64 = np.linalg.eigh(
            np.einsum("in,jn->ij", jacobian, jacobian, dtype=np.float64)
        )[1]
        # The standard error in mm along each direction, for residuals of spread 1.
        strengths = np.linalg.norm(self.directions.T @ self.design[:6], axis=1)
        self.errors: F64 = 1 / np.maximum(strengths, 1e-9)
        self.is_slab = bool(self.margins.min() < 1)
        self._expected = np.ascontiguousarray(self.directions.T @ jacobian[:, probes], np.float32)
        # What a unit slope along each voxel axis adds to each direction, at each probe.
        slopes = np.diag(self._measurable)[:, :, None] * np.ones(probes.size, np.float32)
        turns = [self.directions.T @ self._effects(unit, self.points[:, probes]) for unit in slopes]
        self._turns = np.ascontiguousarray(turns, np.float32)
        self.probe_error = 1 / np.sqrt(probes.size)

    def in_voxels(self, movement: F64) -> F64:
        """A 4x4 world movement as a map from reference voxels to the moved volume's."""
        matrix: F64 = self.inverse @ movement @ self.affine
        return matrix

    def measurable_part(self, movement: F64) -> F64:
        """In a slab of one or two slices, only the shift and the turn within their plane."""
        if (normal := self._normal) is None:
            return movement
        turn = Rotation.from_matrix(movement[:3, :3]).as_rotvec()
        shift = movement[:3, :3] @ self.centre + movement[:3, 3] - self.centre
        flat = np.eye(4)
        flat[:3, :3] = Rotation.from_rotvec(normal * (normal @ turn)).as_matrix()
        flat[:3, 3] = self.centre - flat[:3, :3] @ self.centre + shift - normal * (normal @ shift)
        return flat

    def agreement(self, spline: Spline, movement: F64) -> F64:
        """For each of the six ``directions``, how well the two images' gradients correlate.

        Near 1 where aligned anatomy reveals that movement; near 0 where only noise does, as for
        the rotation of a ball, or where the images are not aligned.
        """
        matrix = self.in_voxels(movement)
        values, depth = spline.sample(self._probes, matrix, self.margins)
        count = len(depth) // 7
        ahead, behind = values[count:].reshape(2, 3, count)
        return _correlations(ahead - behind, self._turns, self._expected, depth[:count])

    def _arms(self, points: F32) -> F64:
        """World positions ``[3, n]`` in mm from the centre."""
        arms: F64 = np.einsum("ia,an->in", self.affine[:3, :3], points)
        return arms + (self.affine[:3, 3] - self.centre)[:, None]

    def _blurring(self, spline: Spline) -> F32:
        """The Laplacian. Unless it is modelled, a softer edge passes for one that has moved."""
        total = -6 * self.values
        for offset in (*np.eye(3), *-np.eye(3)):
            shift = np.eye(4)
            shift[:3, 3] = offset
            total += spline.sample(self.points, shift)[0] / np.float32(self.level)
        return total

    def _gradient(self, spline: Spline) -> F32:
        per_voxel = np.zeros(self.points.shape, np.float32)
        for axis in np.flatnonzero(self._measurable):
            nudge = np.zeros((4, 4))
            nudge[axis, 3] = _NUDGE
            ahead, behind = (spline.sample(self.points, np.eye(4) + s * nudge)[0] for s in (1, -1))
            per_voxel[axis] = (ahead - behind) / (2 * _NUDGE * self.level)
        return per_voxel

    def _effects(self, per_voxel: F32, points: F32) -> F32:
        """The change ``[6, n]`` per mm of each movement, given the slopes along the voxel axes."""
        gradient = np.einsum("ai,an->in", self.inverse[:3, :3], per_voxel)
        turning = np.cross(self._arms(points) / HEAD_RADIUS, gradient, axis=0)
        if self._normal is not None:
            # Otherwise the least slip of one slice over the other would pass for a large tilt.
            along = np.outer(self._normal, self._normal)
            gradient, turning = gradient - along @ gradient, along @ turning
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


@kernel
def _correlations(slopes: F32, turns: F32, expected: F32, depth: F32) -> F64:
    correlations = np.empty(len(expected))
    for k in range(len(expected)):
        x, y, z, wanted = turns[0, k], turns[1, k], turns[2, k], expected[k]
        both = ours = theirs = 0.0
        for i in range(depth.size):
            if depth[i] > 0:
                found = np.float64(x[i] * slopes[0, i] + y[i] * slopes[1, i] + z[i] * slopes[2, i])
                both += found * wanted[i]
                ours += found * found
                theirs += wanted[i] * wanted[i]
        correlations[k] = both / np.sqrt(ours * theirs) if ours * theirs > 0 else 0.0
    return correlations
