"""Ruling out an effect of a given size, by a test that may be repeated after every volume."""

from boldstream.algorithms.core.arrays import F32, Bools


def excludes(effect: F32, error: F32, least: float, alpha: float, dof: float) -> Bools:
    """Mark the voxels in which an effect of ``least`` or more is excluded.

    This is Wald's sequential test: no effect must be 1 / ``alpha`` times as likely as one of
    ``least``. A voxel with that effect or more ever gets there with a chance of at most ``alpha``.
    A standard ``error`` of 0 means that a voxel has no estimate.
    """
    # This is the log of 1 / alpha, raised as Student's t requires, since the errors are estimates.
    needed = dof / 2 * (alpha ** (-2 / (dof + 1)) - 1)
    excluded: Bools = (error > 0) & (effect + needed / least * error**2 < least / 2)
    return excluded
