"""Named points on a head, and the rigid fit of one set of them to another."""

import re
from dataclasses import dataclass

import numpy as np

from boldstream.algorithms.core.arrays import F64
from boldstream.algorithms.core.resampling import moved
from boldstream.algorithms.errors import InputError

LANDMARKS = ("nasion", "left ear", "right ear")

_WORDS = {"l": "left", "r": "right", "lt": "left", "rt": "right"}
_WORDS |= {"nas": "nasion", "na": "nasion", "nz": "nasion", "lpa": "left ear", "rpa": "right ear"}
# Limits are shares of the markers' spread, about 80 mm on a human, so that they suit any head.
_THINNEST, _MIRROR_LEAD, _WORST = 0.05, 0.04, 0.2
_MOST_SCALE = 1.15
_UNITS = {10.0: "cm", 25.4: "inches", 1000.0: "metres"}


def marker_key(name: str) -> str:
    """One spelling for "LPA", "Left_Ear" and "preauricular (L)"."""
    text = re.sub(r"^(left|right)|(left|right)$", r" \g<0> ", name.casefold())
    text = re.sub(r"pre[ _-]?auricular([ _-]point)?", "ear", text)
    words = " ".join(_WORDS.get(w, w) for w in re.findall(r"[^\W\d_]+|\d+", text)).split()
    words.sort(key=lambda word: word not in ("left", "right"))
    return " ".join(words) or name


@dataclass(frozen=True, eq=False)
class MarkerSet:
    """``places[marker, 3]`` in mm. Messages call the set by its ``source``."""

    source: str
    names: list[str]
    places: F64

    @property
    def by_key(self) -> dict[str, F64]:
        return dict(zip(map(marker_key, self.names), self.places, strict=True))

    @property
    def spread(self) -> float:
        return _rms(self.places - self.places.mean(axis=0))

    def check(self) -> None:
        """Raise InputError unless these markers can fix a head's position."""
        keys = list(map(marker_key, self.names))
        for name, key in zip(self.names, keys, strict=True):
            if keys.count(key) > 1:
                raise InputError(f"{self.source}: the name {name!r} is used twice")
        if len(keys) < 3:
            raise InputError(f"{self.source}: too few markers ({len(keys)}); at least 3 are needed")
        along, across, _ = np.linalg.svd(self.places - self.places.mean(axis=0))[1]
        if across <= _THINNEST * along:
            raise InputError(
                f"{self.source}: the markers lie in a line, so the turn about it is unknown; "
                "add one well away from that line"
            )


@dataclass(frozen=True, eq=False)
class MarkerFit:
    """``matrix`` leads from ``source`` to ``target``, which have the same order of markers."""

    source: MarkerSet
    target: MarkerSet
    matrix: F64

    @property
    def residuals(self) -> F64:
        """How far each marker lands from its partner, in mm."""
        gaps = moved(self.matrix, self.source.places) - self.target.places
        return np.asarray(np.linalg.norm(gaps, axis=1))

    @property
    def rms(self) -> float:
        return _rms(self.residuals[:, None])

    @property
    def degrees(self) -> float:
        return float(np.degrees(np.arccos(np.clip((np.trace(self.matrix) - 2) / 2, -1, 1))))

    def with_signs(self, source: tuple[int, ...], target: tuple[int, ...]) -> "MarkerFit":
        """The fit that would be found if each set's x, y and z were multiplied by these."""
        sets = ((self.source, source), (self.target, target))
        return _fitted(*(MarkerSet(m.source, m.names, m.places * np.array(by)) for m, by in sets))


def fit_markers(source: MarkerSet, target: MarkerSet) -> MarkerFit:
    """Match two sets by name and fit them. Raises InputError if no rigid move joins them."""
    source.check()
    target.check()
    alone = [
        f"only {one.source} has {', '.join(names)}"
        for one, keys in ((source, target.by_key), (target, source.by_key))
        if (names := [repr(name) for name in one.names if marker_key(name) not in keys])
    ]
    if alone:
        raise InputError(f"the markers' names do not match: {'; '.join(alone)}")
    places = target.by_key
    target = MarkerSet(target.source, source.names, np.array([places[k] for k in source.by_key]))
    _check_unit(*sorted((source, target), key=lambda each: each.spread))
    fit, both = _fitted(source, target), f"{source.source} and {target.source}"
    # Markers in one plane, as any three are, fit their mirror image equally well.
    mirrored = fit.with_signs((-1, 1, 1), (1, 1, 1))
    if fit.rms > max(2 * mirrored.rms, _MIRROR_LEAD * target.spread):
        raise InputError(
            f"{both}: one set is the mirror image of the other (they fit within {fit.rms:.1f} mm, "
            f"but {mirrored.rms:.1f} mm when mirrored); check the sign of x, and left and right"
        )
    if fit.rms > _WORST * target.spread:
        raise InputError(
            f"{both}: the markers do not fit, and {source.names[fit.residuals.argmax()]!r} is "
            f"{fit.residuals.max():.0f} mm off; check for swapped names and mistyped numbers"
        )
    return fit


def head_frame(nasion: F64, left: F64, right: F64, frame: str) -> F64:
    """The matrix from the landmarks' world to "neuromag" or "ctf" head coordinates."""
    up = np.cross(right - left, nasion - left)
    if frame == "ctf":  # x runs from midway between the ears to the nasion, and y to the left
        origin = (left + right) / 2
        x = nasion - origin
    else:  # x runs through the ears to the right, and y through the nasion
        x = right - left
        origin = left + x * ((nasion - left) @ x) / (x @ x)
    matrix = np.eye(4)
    matrix[:3, :3] = [axis / np.linalg.norm(axis) for axis in (x, np.cross(up, x), up)]
    matrix[:3, 3] = -matrix[:3, :3] @ origin
    return matrix


def _fitted(source: MarkerSet, target: MarkerSet) -> MarkerFit:
    """The least-squares fit of Arun et al. (1987), held to a rotation without a reflection."""
    here, there = source.places.mean(axis=0), target.places.mean(axis=0)
    u, _, v = np.linalg.svd((target.places - there).T @ (source.places - here))
    matrix = np.eye(4)
    matrix[:3, :3] = u @ np.diag([1, 1, np.sign(np.linalg.det(u @ v))]) @ v
    matrix[:3, 3] = there - matrix[:3, :3] @ here
    return MarkerFit(source, target, matrix)


def _check_unit(small: MarkerSet, large: MarkerSet) -> None:
    if (ratio := large.spread / small.spread) > _MOST_SCALE:
        unit = next((name for mm, name in _UNITS.items() if 0.8 < ratio / mm < 1.25), None)
        raise InputError(
            f"the markers are {ratio:.4g} times as far apart in {large.source} as in "
            f"{small.source}, so their units differ (perhaps {unit or 'voxels'}) or one is far "
            "out of place; give both in mm"
        )


def _rms(vectors: F64) -> float:
    return float(np.sqrt((vectors**2).sum(axis=1).mean()))
