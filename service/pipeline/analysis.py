"""All of a run that needs its reference volume: the masks, the model and the maps."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import repeat
from typing import Any, cast

import numpy as np
from nibabel.affines import voxel_sizes
from numpy.typing import NDArray

from boldstream.algorithms.clustering.mapping import (
    TIERS,
    ContrastMap,
    Mapper,
    Tier,
)
from boldstream.algorithms.clustering.regions import Regions, find_regions
from boldstream.algorithms.clustering.settings import DetectionSettings, default_smoothing
from boldstream.algorithms.core.arrays import F32, F64, Bools, Ints
from boldstream.algorithms.core.deferred import Defer
from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.contrasts import Contrast
from boldstream.algorithms.glm.design import TaskDesign, merged
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.glm.fixed_effects import Estimate
from boldstream.algorithms.glm.model import ModelSettings, RecursiveGlm
from boldstream.algorithms.motion import brain_mask
from boldstream.algorithms.motion.rigid import head_scale
from boldstream.algorithms.preprocessing.breathing import BreathingFilter
from boldstream.algorithms.preprocessing.preprocessor import (
    Prepared,
    PreprocessingSettings,
    Preprocessor,
)
from boldstream.algorithms.response.history import CellHistory
from boldstream.algorithms.response.watch import ResponseWatch
from boldstream.service.inputs.settings import listed
from boldstream.service.pipeline.anatomy.names import Parcellation, RegionNamer
from boldstream.service.pipeline.confounds import ConfoundTable
from boldstream.service.pipeline.earned import any_confirmed
from boldstream.service.pipeline.geometry import Geometry
from boldstream.service.protocols.schema import Design, Protocol
from boldstream.service.protocols.setup import Setup, StoredMask
from boldstream.streaming import Region

LISTED = 50  # regions of each tier in a live message
_FEWEST_VOXELS = 8
_AT_REST = 0.1  # of a block's response
_LAG = 5.0  # seconds; the response that far ahead has the timing of the task itself


@dataclass(frozen=True)
class AnalysedVolume:
    """A volume as quality control and the outputs get it.

    ``raw`` is on the inner grid, and ``confounds`` is its row of the confound table. ``task`` has
    each condition's expected response now and 5 s on, ``[2, conditions]``; ``responses`` has the
    first of those rows by name. A block's response is 1.

    ``maps`` is empty for the early outputs. ``outputs`` has the values of the outputs before.
    ``excluded`` says why it is not fitted, if it is not.
    """

    index: int
    raw: F32
    prepared: Prepared
    confounds: F64
    task: F64
    responses: dict[str, float]
    excluded: str | None = None
    maps: dict[str, ContrastMap] = field(default_factory=dict)
    outputs: dict[str, float | None] = field(default_factory=dict)

    def at_rest(self, baseline: Collection[str]) -> bool:
        """Whether no response is expected, except to the ``baseline`` conditions."""
        return all(size < _AT_REST for n, size in self.responses.items() if n not in baseline)


class Analysis:
    """A run's masks, model and maps. Its outputs are made from this.

    ``complain(fault, remedy)`` is told of a fault in the setup and of what is done instead, and
    raises InputError in a strict run. ``warn(rule, message)`` raises an alert. ``events`` has the
    events so far, as a new list after each change, and ``last_outputs`` the values of the last
    volume that was not spoiled.

    ``regions`` has a mask over the lattice for each region of interest, and ``members`` the voxels
    of those that are not empty.
    """

    def __init__(
        self,
        reference: F32,
        geometry: Geometry,
        setup: Setup,
        contrasts: Sequence[Contrast],
        defer: Defer,
        complain: Callable[[str, str], None],
        warn: Callable[[str, str], None],
    ) -> None:
        self.geometry, self.setup, self.complain = geometry, setup, complain
        self.warn, self.defer = warn, defer
        self.events: list[Event] = []
        self._namer: RegionNamer | None = None
        self.last_outputs: Mapping[str, float | None] = {}
        protocol, inner = setup.protocol, geometry.inner
        self.protocol, self.reference = protocol, reference
        self.contrasts = {contrast.name: contrast for contrast in contrasts}
        self.lattice = Lattice(self._brain(reference))
        self._places = inner.input_places(self.lattice)
        # Takes the lattice's voxels in the input's order, which messages and files use.
        self.order = np.argsort(self._places, kind="stable").astype(np.uint32)
        self.brain = inner.turn_back(self.lattice.mask)
        self.inside = np.packbits(self.brain.ravel("F"))
        later = {*setup.carried, *setup.localised}
        self.regions = {n: self._region(n) for n in protocol.regions if n not in later}
        self.members: dict[str, Ints] = {}
        self._list_members()
        self._search_waits = any(name in later for name in setup.search)
        self.search = None if self._search_waits else self._search()

        steps, design = protocol.preprocessing, protocol.design
        self.preprocessor = Preprocessor(
            reference,
            inner.affine,
            self.lattice,
            PreprocessingSettings(
                steps.smoothing_mm, steps.global_scaling, steps.censor_fd_mm, steps.censor_dvars
            ),
            self._breathing(),
        )
        self.confounds = ConfoundTable.for_design(design)
        times = geometry.slice_times
        self.model = RecursiveGlm(
            self.lattice,
            geometry.tr,
            model_settings(design),
            len(self.confounds.columns),
            None if times is None else inner.along_last(np.array(times)),
        )
        offsets = geometry.tr / 2 + np.array([0, _LAG])
        self._task = TaskDesign(geometry.tr, offsets, design.hrf, ("canonical",))
        detection = detection_settings(protocol, voxel_sizes(inner.affine))
        detection = replace(detection, tries=setup.correction.tries)
        ridge = self.confounds.negligible(head_scale(geometry.shape, geometry.affine))
        self.mapper = Mapper(self.model, contrasts, detection, self.search, defer, ridge)
        if self._search_waits:
            self.mapper.hold()
        history = CellHistory(self.lattice, geometry.tr, design.high_pass_s or None)
        self.watch = ResponseWatch(history, geometry.tr, contrasts, design.hrf, defer)

    def add_events(self, events: Sequence[Event]) -> None:
        self.events = merged(self.events, events)
        self.mapper.add_events(events)
        self._task.add(events)

    def place(self, masks: Mapping[str, StoredMask], names: Sequence[str]) -> None:
        """Take these regions, each once. One that is not among ``masks`` could not be found."""
        for name in names:
            found = self._region(name, masks[name]) if name in masks else None
            self.regions[name] = np.zeros(self.lattice.count, bool) if found is None else found
        self._list_members()
        if self._search_waits and self.regions.keys() >= {*self.setup.search}:
            self._search_waits, self.search = False, self._search()
            self.mapper.search_in(self.search)

    def effect_images(self, name: str, pooled: Estimate | None = None) -> dict[str, F32]:
        """A t contrast's percent change, estimate and variance, which is 0 where there is none.

        Runs differ in their units, so the estimate of ``pooled`` ones is in percent too.
        """
        if pooled:
            in_percent = {
                "psc": pooled.effect,
                "effect": pooled.effect,
                "variance": pooled.error**2,
            }
            return {key: self.image(each) for key, each in in_percent.items()}
        contrast, found = self.contrasts[name], self.mapper.statistic(name)
        change, estimate = self.model.percent_change(contrast), self.model.estimate(contrast)
        if change is None or estimate is None or found is None:
            return {}
        error = estimate / np.where(found.scores[0] != 0, found.scores[0], np.inf)
        values: dict[str, NDArray[Any]] = {"psc": change, "effect": estimate, "variance": error**2}
        return {key: self.image(each.astype(np.float32)) for key, each in values.items()}

    def fit(self, index: int, volume: Prepared, confounds: F64, horizon: int | None) -> None:
        self.confounds.add(index, confounds)
        self.mapper.fit(index, volume.values, confounds, horizon, volume.lost)

    def follow_response(self, volume: AnalysedVolume) -> None:
        """Let the `watch` see a volume whose maps are out."""
        prepared = volume.prepared
        if not volume.excluded:
            self.watch.add(volume.index, prepared.values, volume.confounds, prepared.lost)
        if self.watch.is_due(volume.index) and self.events:
            is_confirmed = any_confirmed(volume.maps.values())
            self.watch.look(volume.index, self.events, self._expected(), is_confirmed)

    def expected_responses(self, index: int) -> tuple[F64, dict[str, float]]:
        """The ``task`` and ``responses`` of an `AnalysedVolume`. Indices only go up."""
        task, conditions = self._task.rows(index), self._task.conditions
        return task, {name: float(task[0, each.column]) for name, each in conditions.items()}

    def image(self, values: NDArray[Any]) -> NDArray[Any]:
        """A value per lattice voxel as an image on the input's grid, zero outside the brain."""
        image = self.geometry.blank(values.dtype.type)
        image.ravel("F")[self._places] = values
        return image

    def region_voxels(self) -> dict[str, Ints]:
        """Each region of interest, as positions among the brain's voxels in the input's order."""
        return {name: np.flatnonzero(inside[self.order]) for name, inside in self.regions.items()}

    def table(self, name: str, found: ContrastMap) -> list[Region]:
        """A map's largest regions, confirmed first."""
        rows = []
        for tier, regions, means in self._regions_by_tier(name, found):
            labels = self._namer.labels(regions, LISTED) if self._namer else None
            rows += listed_regions(regions, tier, self.geometry.affine, LISTED, means, None, labels)
        return rows

    def typical_percent(self, name: str, found: ContrastMap) -> float | None:
        """The median effect in a map's confirmed voxels."""
        members = np.flatnonzero(found.active["confirmed"])
        change = self._percent_change(name, found, members) if len(members) else None
        return None if change is None else round(float(np.median(change)), 3)

    def name_by(self, parcellation: Parcellation | None) -> None:
        """Give the regions in `table` their names from this, if it has any."""
        if parcellation is None or parcellation.structures is None:
            self._namer = None
        elif self._namer is None or self._namer.parcellation is not parcellation:
            self._namer = RegionNamer(parcellation, self.lattice, self.geometry.inner.affine)

    def final_table(self, name: str, found: ContrastMap) -> Callable[[], list[Region]]:
        """A job for any thread that lists all of a map's regions, with their p-values."""
        affine = self.geometry.affine
        tiers = [
            (tier, regions, means, self.mapper.region_p(name, found, tier, regions))
            for tier, regions, means in self._regions_by_tier(name, found)
        ]
        return lambda: [
            row
            for tier, regions, means, p in tiers
            for row in listed_regions(regions, tier, affine, None, means, p())
        ]

    def _regions_by_tier(
        self, name: str, found: ContrastMap
    ) -> Iterator[tuple[Tier, Regions, F64 | None]]:
        """Each tier that has regions, those, and their mean percent changes."""
        for tier in TIERS:
            if found.active[tier].any():
                regions = find_regions(
                    self.lattice, found.active[tier], found.z, self.geometry.inner.affine
                )
                change = self._percent_change(name, found, regions.members)
                yield (
                    tier,
                    regions,
                    None if change is None else regions.sums(change) / regions.sizes,
                )

    def _percent_change(self, name: str, found: ContrastMap, voxels: Ints) -> F32 | None:
        if found.pooled:
            return found.pooled.effect[voxels]
        return self.model.percent_change(self.contrasts[name], voxels)

    def _expected(self) -> Bools | None:
        """Where the task should show. Other places may follow it at another delay."""
        names = listed(self.protocol.detection.expect)
        parts = [self.regions[name] for name in names if name in self.members]
        return np.asarray(np.any(parts, axis=0)) if parts else self.search

    def _list_members(self) -> None:
        self.members |= {n: np.flatnonzero(mask) for n, mask in self.regions.items() if mask.any()}

    def _breathing(self) -> BreathingFilter | None:
        band = self.setup.protocol.quality.breathing_per_min
        try:
            return BreathingFilter(band, self.geometry.tr) if band else None
        except InputError as error:
            self.complain(str(error), "Motion is not filtered.")
            return None

    def _brain(self, reference: F32) -> Bools:
        inner = self.geometry.inner
        if self.setup.brain is not None:
            try:
                mask = self.setup.brain.on_grid(inner.shape, inner.affine)
                if np.count_nonzero(mask & (reference > 0)) >= _FEWEST_VOXELS:
                    return mask
                raise InputError("it covers almost none of the image; check its position")
            except InputError as error:
                self.complain(f"the brain mask: {error}", "The automatic mask is used instead.")
        return brain_mask(reference, inner.affine)

    def _region(self, name: str, carried: StoredMask | None = None) -> Bools:
        inner = self.geometry.inner
        try:
            draw = carried.on_grid if carried else partial(self.setup.region, name)
            inside: Bools = self.lattice.take(draw(inner.shape, inner.affine))
            if inside.any():
                return inside
            raise InputError("it has no voxel in the brain; give it in the scanner's space")
        except InputError as error:
            searched = name in self.setup.search
            self.complain(
                f"region {name!r}: {error}",
                "The whole brain is searched instead." if searched else "It is left out.",
            )
            return np.zeros(self.lattice.count, bool)

    def _search(self) -> Bools | None:
        parts = [self.regions[name] for name in self.setup.search]
        if not parts or not all(part.any() for part in parts):
            return None
        return np.asarray(np.any(parts, axis=0))


def model_settings(design: Design) -> ModelSettings:
    return ModelSettings(
        design.hrf, design.derivatives, design.high_pass_s or None, design.noise, design.ar_order
    )


def detection_settings(protocol: Protocol, voxel_mm: F64) -> DetectionSettings:
    wanted, smoothing = protocol.detection, protocol.detection.smoothing_mm
    if smoothing is None:
        smoothing = default_smoothing(voxel_mm, protocol.preprocessing.smoothing_mm)
    return DetectionSettings(
        wanted.alpha,
        wanted.s,
        wanted.provisional_s,
        smoothing,
        tuple(voxel_mm.tolist()),
        wanted.remove_global_effect and wanted.method != "published",
        wanted.least_effect_percent,
        wanted.method == "published",
    )


def listed_regions(
    regions: Regions,
    tier: Tier,
    affine: F64,
    most: int | None,
    means: F64 | None = None,
    p: F64 | None = None,
    labels: Sequence[str | None] | None = None,
) -> list[Region]:
    """The ``most`` largest, as messages have them."""
    voxel_mm3 = abs(float(np.linalg.det(affine[:3, :3])))
    columns = regions.sizes, regions.peaks, regions.peak_mm, regions.centroid_mm, means, p
    rows = zip(
        *(repeat(None) if column is None else column[:most].tolist() for column in columns),
        labels or repeat(None),
        strict=False,
    )
    return [
        Region(tier, size, size * voxel_mm3, z, tuple(at), tuple(centre), mean, chance, label=name)
        for size, z, at, centre, mean, chance, name in cast(Iterator[Any], rows)
    ]
