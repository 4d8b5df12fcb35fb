"""Flips that a marker fit's residuals cannot show, found from the names and from the images.

LPS coordinates are a half turn from RAS+, and three markers can be turned onto their mirror image.
Both fit perfectly, and both swap left and right.
"""

import numpy as np

from boldstream.algorithms.core.arrays import F32, F64
from boldstream.algorithms.core.resampling import Image, inverse, moved
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.fusion.markers import LANDMARKS, MarkerFit, MarkerSet

TURNED = 60.0  # degrees; two images in RAS+ rarely differ by more

_RAS, _LPS, _MIRROR = (1, 1, 1), (-1, -1, 1), (-1, 1, 1)
_CLEARLY = 1.15  # times the shared information
_ELSEWHERE = 10.0  # mm; a rival that is nearer may just be luckier with the markers' errors
_SAMPLES, _BINS = 40_000, 16


def check_named_sides(markers: MarkerSet) -> None:
    """Raise InputError if the markers' names contradict RAS+ axes."""
    places = markers.by_key
    names = dict(zip(places, markers.names, strict=True))
    for key, place in places.items():
        partner = "right" + key.removeprefix("left")
        if key.split()[0] == "left" and partner in places and _against(places[partner] - place, 0):
            raise InputError(
                f"{markers.source}: {names[key]!r} lies to the right of {names[partner]!r}, so the "
                "set is mirrored or in LPS; in RAS+, x grows to the subject's right and y forwards"
            )
    if set(LANDMARKS) <= set(places):
        nasion, left, right = (places[key] for key in LANDMARKS)
        if _against(nasion - (left + right) / 2, 1):
            raise InputError(
                f"{markers.source}: the nasion lies behind the ears, so the set is mirrored, or in "
                "LPS with left and right swapped; in RAS+, y grows forwards"
            )


def check_against_images(fit: MarkerFit, source: Image, target: Image) -> None:
    """Raise InputError if the images favour reading a table as LPS, or as mirrored."""
    one, other = fit.source.source, fit.target.source
    rivals = {
        f"one of {one} and {other} is in LPS": [(_LPS, _RAS), (_RAS, _LPS)],
        f"{one} and {other} are in LPS": [(_LPS, _LPS)],
        f"one of {one} and {other} is mirrored": [(_MIRROR, _RAS), (_RAS, _MIRROR)],
        f"{one} and {other} are mirrored": [(_MIRROR, _MIRROR)],
    }
    voxels = np.random.default_rng(0).random((_SAMPLES, 3)) * (np.array(target.shape) - 1)
    places = moved(target.affine, voxels)
    values = target.at(places)

    def shared(each: MarkerFit) -> float:
        return _information(values, source.at(moved(inverse(each.matrix), places)))

    own, found = shared(fit), []
    for cause, signs in rivals.items():
        for rival in (fit.with_signs(*each) for each in signs):
            gaps = np.linalg.norm(moved(rival.matrix - fit.matrix, fit.source.places), axis=1)
            if rival.degrees > TURNED or rival.rms > fit.rms + 0.04 * fit.target.spread:
                continue
            # A head's outline is much the same back to front, so a turned fit must clearly win.
            needed = own / _CLEARLY if fit.degrees > 2 * TURNED else own * _CLEARLY
            if gaps.max() > _ELSEWHERE and (score := shared(rival)) > max(needed, 0.02):
                found.append((score, cause))
    if found:
        raise InputError(
            f"the images do not bear out the markers, which turn the head by {fit.degrees:.0f} "
            f"degrees; it seems that {max(found)[1]}. Give RAS+ mm: x grows to the subject's right "
            "and y forwards"
        )


def _against(direction: F64, axis: int) -> bool:
    return bool(direction[axis] < -0.5 * np.linalg.norm(direction))


def _information(*samples: F32) -> float:
    """The mutual information of two images' values, in nats."""
    clipped = [each.clip(*np.quantile(each, [0.002, 0.998])) for each in samples]
    joint = np.histogram2d(clipped[0], clipped[1], _BINS)[0] / len(clipped[0])
    apart, seen = np.outer(joint.sum(axis=1), joint.sum(axis=0)), joint > 0
    return float((joint[seen] * np.log(joint[seen] / apart[seen])).sum())
