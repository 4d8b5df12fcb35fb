"""Fuzzy templates of deep structures, and the decision on them (Zhou 2007, chapter 3).

All arrays are on one grid of 1 mm, in the atlas's space.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from boldstream.algorithms.core.arrays import F32, F64, Bools, Ints

_BINS = 48
_RELATIVES = 5
_CUTS = np.linspace(0.2, 0.8, 31)


def feature_maps(image: F32, labels: Ints, number: int, numbers: Sequence[int]) -> F32:
    """One brain's memberships of one structure by intensity, location and relative position.

    The result is ``[3, voxels of the structure]``, from 0.5 for the rarest value to 1.
    """
    places = np.argwhere(labels == number)
    intensity = _commonness(image[labels == number] * (_BINS / image.max()))
    location = _geometric([_commonness(axis) for axis in places.T])
    others = [n for n in numbers if n != number]
    centres = [np.array(c) for c in ndimage.center_of_mass(labels > 0, labels, others)]
    centres.sort(key=lambda centre: float(np.linalg.norm(centre - places.mean(axis=0))))
    relations = []
    for centre in centres[:_RELATIVES]:
        distance = np.maximum(np.linalg.norm(places - centre, axis=1), 1e-6)
        angles = np.degrees(np.arcsin((places - centre) / distance[:, None]))
        direction = _geometric([_commonness(axis / 3) for axis in angles.T])
        relations.append(np.sqrt(_commonness(distance) * direction))
    return np.array([intensity, location, _geometric(relations or [location])], np.float32)


def total_template(features: F32) -> F32:
    """Combine the three `feature_maps`, each averaged over brains, into one template."""
    intensity, location, relations = np.maximum(features, 0)
    return np.asarray(np.sqrt(np.sqrt(intensity * location) * relations))


def memberships(template: F32, image: F32) -> F32:
    """A template, fused with the chance that each voxel is that structure's grey matter.

    Deep nuclei are paler than cortex, each by its own amount. So the shades of the structure and
    of what surrounds it are both read from this image, under the template.
    """
    near, fused = template > 0, np.zeros(template.shape, np.float32)
    if near.any():
        shades = np.clip(image[near] * (_BINS / max(image[near].max(), 1e-9)), 0, _BINS - 1).astype(
            int
        )
        weight = template[near] / template.max()
        own, around = (
            ndimage.gaussian_filter1d(np.bincount(shades, w, _BINS) / max(w.sum(), 1e-9), 1.0)
            for w in (weight**3, (1 - weight) ** 3)
        )
        fused[near] = np.sqrt(template[near] * (own / np.maximum(own + around, 1e-12))[shades])
    return fused


def best_cut(fused: F32, truth: Bools) -> tuple[float, float]:
    """The cut with the best mean of the thesis's volume and overlap indices, and that mean."""
    near, size = fused >= _CUTS[0], max(int(truth.sum()), 1)
    above = fused[near] >= _CUTS[:, None]
    scores = (
        1 - abs(above.sum(axis=1) - size) / size + (above & truth[near]).sum(axis=1) / size
    ) / 2
    return float(_CUTS[scores.argmax()]), max(float(scores.max()), 1e-3)


def decide(fused: Sequence[F32], cuts: Sequence[float]) -> Ints:
    """Give each voxel the number, from 1, of the structure with the highest membership.

    The membership must pass that structure's cut, and each structure is kept in one piece.
    """
    strongest, found = np.argmax(fused, axis=0), np.zeros(fused[0].shape, np.int64)
    for place, (values, cut) in enumerate(zip(fused, cuts, strict=True)):
        pieces, count = ndimage.label((strongest == place) & (values >= cut), np.ones((3, 3, 3)))
        if count:
            found[pieces == np.bincount(pieces.ravel())[1:].argmax() + 1] = place + 1
    return found


def _commonness(values: np.typing.ArrayLike) -> F64:
    _, which, counts = np.unique(np.rint(values), return_inverse=True, return_counts=True)
    return np.asarray(0.5 + 0.5 * (counts[which] - counts.min()) / max(np.ptp(counts), 1))


def _geometric(maps: Sequence[F64]) -> F64:
    return np.asarray(np.exp(np.log(maps).mean(axis=0)))
