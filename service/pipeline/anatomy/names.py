"""Anatomical names and sides for the maps of one run."""

import dataclasses
import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np
from msgspec.structs import replace

from boldstream.algorithms.anatomy import laterality as sides
from boldstream.algorithms.anatomy.epi_fit import TurnedHeadError, check_coverage, fit_epi
from boldstream.algorithms.clustering.regions import Regions, find_regions
from boldstream.algorithms.core.arrays import F64, Bools
from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.core.resampling import Image, Mapping, moved
from boldstream.algorithms.errors import InputError
from boldstream.service.pipeline.anatomy import standard
from boldstream.service.protocols.structures import ATLAS, CEREBELLUM, atlas_file, atlas_region
from boldstream.service.storage.summary import Laterality
from boldstream.streaming import Map

log = logging.getLogger(__name__)

_SIDES = ("left", "right", "midline")
NEEDS_SIDES = "it lies on one side, and the run's header does not tell left from right"
_TIER_BITS = {"provisional": 1, "confirmed": 2}
_WORTH_NAMING = 0.15  # of a region's voxels
_MOST_NAMES = 4
_CODES = 3 * len(ATLAS) + 3


@dataclass(frozen=True, eq=False)
class Parcellation:
    """What is known of where a run's voxels lie in the brain.

    ``structures`` is on the run's grid, and holds places in `ATLAS`, from 1. Without it,
    ``why_not`` says why. ``source`` is "epi" or "t1": the image that was fitted to the template.
    Unless ``sides_known``, the image may be mirrored, and nothing gets a side.
    """

    structures: Image | None = None
    find_midline: Callable[[], F64 | None] = lambda: None
    source: str | None = None
    why_not: str | None = None
    sides_known: bool = True

    @classmethod
    def of(cls, brain: Image, to_template: Mapping, matrix: F64, source: str) -> "Parcellation":
        """Bring the atlas into a run. ``matrix`` is the affine part of ``to_template``."""
        structures = np.zeros(brain.shape, np.uint8)
        structures[brain.data] = standard.atlas().at(to_template(brain.places()), order=0)
        midline = sides.template_midline(matrix)
        return cls(Image(structures, brain.affine), lambda: midline, source)

    def without_sides(self) -> "Parcellation":
        return dataclasses.replace(self, sides_known=False)

    @cached_property
    def midline(self) -> F64 | None:
        """The plane between the hemispheres, if it can be told."""
        return self.find_midline()

    def region(self, name: str) -> Bools:
        """A region that a protocol names, on the run's grid."""
        if self.structures is None or self.midline is None:
            raise InputError(f"it needs the atlas, but {self.why_not}")
        numbers, side = atlas_region(name)
        if side and not self.sides_known:
            raise InputError(NEEDS_SIDES)
        right = sides.to_the_right(self.midline, self.structures.points())
        return np.asarray(np.isin(self.structures.data, numbers) & (side * right >= 0))

    def named(self, found: Map) -> Map:
        """A map in the run's space, with a label for each of its regions."""
        if self.structures is None or not found.regions:
            return found
        namer = RegionNamer(self, lattice := Lattice(found.brain_mask), found.affine)
        named = list(found.regions)
        for tier, bit in _TIER_BITS.items():
            if not (rows := [n for n, each in enumerate(found.regions) if each.tier == tier]):
                continue
            regions = find_regions(
                lattice, found.brain_tiers & bit > 0, found.brain_z, found.affine
            )
            labels = namer.labels(regions, len(regions.sizes))
            for row in rows:
                region = found.regions[row]
                gaps = np.abs(regions.centroid_mm - region.centroid_mm).sum(axis=1)
                gaps += np.abs(regions.sizes - region.voxels)
                if len(gaps) and gaps[own := gaps.argmin()] < 0.1:
                    named[row] = replace(region, label=labels[own])
        return replace(found, regions=named)

    def laterality(self, found: Map) -> list[Laterality]:
        """The index of the whole brain, and then of each pair of regions, most active first.

        The list is empty if nothing is confirmed, the sides are unknown or there is no midline.
        It is too slow for a volume's path.
        """
        if not (found.confirmed and self.sides_known) or self.midline is None:
            return []
        brain = Image(found.brain_mask, found.affine)
        halves = sides.Hemispheres(
            brain, found.z[brain.data], found.confirmed_mask[brain.data], self.midline
        )
        parts = {Laterality.WHOLE: np.ones(len(found.brain_z), bool)}
        if self.structures is not None:
            own, other = (self.structures.at(p, order=0) for p in (brain.places(), halves.mirrors))
            # The cerebellum works with the opposite hemisphere, and would cancel it.
            parts[Laterality.WHOLE] = own != CEREBELLUM
            # Both sides get the same shape, so that the larger of a pair has no advantage.
            counts = np.bincount(own[found.confirmed_mask[brain.data]].astype(int))
            active = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
            parts |= {ATLAS[n - 1]: (own == n) | (other == n) for n in active if n}
        indices = {name: halves.index(within) for name, within in parts.items()}
        return [
            Laterality(name, round(index.value, 3), round(index.low, 3), round(index.high, 3))
            for name, index in indices.items()
            if index
        ]


class RegionNamer:
    """Names regions on one lattice, from a parcellation that has structures."""

    def __init__(self, parcellation: Parcellation, lattice: Lattice, affine: F64) -> None:
        self.parcellation = parcellation
        structures, midline = parcellation.structures, parcellation.midline
        assert structures is not None and midline is not None
        places = moved(affine, lattice.coordinates(np.arange(lattice.count)).astype(float))
        right = sides.to_the_right(midline, places)
        side = np.where(np.abs(right) <= sides.MIDLINE_MM, 2, right > 0)
        if not parcellation.sides_known:
            side[:] = 0  # so that the two of a pair count as one
        # Three times each voxel's structure, plus its place in `_SIDES`.
        self._codes = (3 * structures.at(places, order=0).astype(int) + side).astype(np.int16)

    def labels(self, regions: Regions, most: int) -> list[str | None]:
        """Those of the ``most`` largest regions."""
        peaks = self._codes[regions.tops[:most]].tolist()
        places = regions.labels * _CODES + self._codes[regions.members]
        counts = np.bincount(places, minlength=len(peaks) * _CODES).astype(np.int32)
        sides_known = self.parcellation.sides_known
        return [
            _label(counts[row * _CODES : (row + 1) * _CODES].tobytes(), peak, sides_known)
            for row, peak in enumerate(peaks)
        ]


@lru_cache(maxsize=1024)  # most regions are as they were a volume ago
def _label(voxels_by_code: bytes, peak: int, sides_known: bool = True) -> str | None:
    """Name the structures that hold much of a region, the one at its peak first."""
    every = np.frombuffer(voxels_by_code, np.int32)
    present = np.flatnonzero(every)
    counts = dict(zip(present.tolist(), every[present].tolist(), strict=True))
    voxels, counts = sum(counts.values()), {code: n for code, n in counts.items() if code >= 3}
    if 2 * sum(counts.values()) < voxels:
        return None
    sided = {code: n for code, n in counts.items() if code % 3 != 2}
    if 2 * sum(sided.values()) > sum(counts.values()):  # the region has a side, or two
        counts = sided
    total, ranked = sum(counts.values()), sorted(counts, key=lambda code: -counts[code])
    # A large region's peak can lie just over a border, where the name would mislead.
    first = [peak] if counts.get(peak, 0) >= _WORTH_NAMING * total / 2 else []
    large = [code for code in ranked if counts[code] >= _WORTH_NAMING * total] or ranked[:1]
    chosen = list(dict.fromkeys(first + large))[: _MOST_NAMES - 1]
    for side in (0, 1):  # a region on both sides must never read as one-sided
        own = [code for code in ranked if code % 3 == side]
        if sum(counts[code] for code in own) >= _WORTH_NAMING * total and not {*own} & {*chosen}:
            chosen.append(own[0])
    names = [ATLAS[code // 3 - 1] for code in chosen]
    if sides_known:
        names = [f"{_SIDES[code % 3]} {name}" for code, name in zip(chosen, names, strict=True)]
    return "; ".join(names + ["others"] * (3 * sum(counts[code] for code in chosen) < 2 * total))


class TemplateFit:
    """The fit of a run's reference volume to the template, which is made when first asked for.

    It has no lock. A thread that cannot wait for another makes the same fit for itself.
    """

    def __init__(self, epi: Image, brain: Bools, sides_known: bool = True) -> None:
        self._epi, self._brain = epi, brain
        self.sides_known = sides_known
        self.started = False
        self.ready: Parcellation | None = None

    def result(self) -> Parcellation:
        if self.ready is None:
            found = self._fit()
            self.ready = found if self.sides_known else found.without_sides()
        return self.ready

    def _fit(self) -> Parcellation:
        brain = Image(self._brain, self._epi.affine)
        try:
            check_coverage(brain)  # before the template is read
            atlas_file()
            matrix = fit_epi(self._epi, self._brain, standard.tissues()).matrix
            return Parcellation.of(brain, partial(moved, matrix), matrix, "epi")
        except TurnedHeadError as error:
            return Parcellation(why_not=str(error))
        except InputError as error:
            symmetry = partial(sides.symmetry_plane, self._epi, self._brain)
            return Parcellation(find_midline=symmetry, why_not=str(error))
        except Exception as error:  # a run must be saved even so
            log.exception("the fit to the template failed")
            return Parcellation(why_not=f"the fit to the template failed ({error})")
