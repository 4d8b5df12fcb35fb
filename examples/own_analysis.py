"""A lab's own analysis: boldstream serve --analysis own_analysis.py"""

import numpy as np
from nibabel.affines import apply_affine


class LeftMinusRight:
    """How much more the signal has risen on the left than on the right, in percent."""

    def __init__(self):
        self.first = None

    def measure(self, volume):
        if volume.excluded:
            return {"left_minus_right": None}
        x = apply_affine(volume.affine, np.argwhere(volume.mask))[:, 0]
        brain, left = volume.data[volume.mask], x < np.median(x)
        means = np.array([brain[left].mean(), brain[~left].mean()])
        self.first = means if self.first is None else self.first
        change = 100 * (means / self.first - 1)
        return {"left_minus_right": change[0] - change[1]}
