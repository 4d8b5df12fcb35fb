"""The way of one volume. It is causal, seeded and blind to the clock."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from boldstream.algorithms.arrays import F32
from boldstream.algorithms.detection.confirmed import Defer, at_once
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.contrasts import DEFAULT, Contrast
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.mapping import ContrastMap
from boldstream.algorithms.preprocessing import Prepared, ReferenceFinder
from boldstream.service.inputs.events import check_onsets
from boldstream.service.pipeline.analysis import Analysis
from boldstream.service.pipeline.geometry import Geometry
from boldstream.service.pipeline.plan import Plan
from boldstream.service.pipeline.stopwatch import Stopwatch
from boldstream.service.protocols.setup import Setup
from boldstream.streaming import Map, Quality, Volume


class Pipeline:
    """One run, from its ``first`` volume, which must then be given to `process` like the rest.

    A fault in the setup must not cost a live run: it is worked around and listed in `problems`.
    With ``strict`` it raises InputError instead. ``defer`` runs the slow jobs.
    """

    def __init__(
        self, first: Volume, setup: Setup, defer: Defer = at_once, strict: bool = False
    ) -> None:
        self.run, self.setup, self._defer, self._strict = first.run, setup, defer, strict
        self.problems: list[str] = []
        self.geometry = Geometry(first, setup.protocol.tr)
        announced = setup.protocol.volumes or first.volumes
        self.plan = Plan(setup.events or (), announced, self.geometry.tr)
        self.contrasts = self._checked_contrasts()
        self._finder: ReferenceFinder | None = ReferenceFinder(
            self.geometry.tr, setup.protocol.preprocessing.skip_volumes
        )
        self.analysis: Analysis | None = None
        self.reference_index: int | None = None
        self.index = -1
        self.found: dict[str, ContrastMap] = {}
        # As published, but for the first volumes, which are revised once there is a reference.
        self.quality: dict[int, Quality] = {}
        self.stopwatch = Stopwatch()

    @property
    def has_maps(self) -> bool:
        """A run with no events gets motion and quality only."""
        return bool(self.plan.events)

    def update(self, events: Sequence[Event], volumes: int | None) -> None:
        """Add future events, or change the planned length."""
        self.plan.update(events, volumes, self.index + 1)
        if self.analysis:
            self.analysis.model.add_events(events)

    def process(self, volume: Volume) -> Iterator[Map | Quality]:
        """The results for a volume, each as soon as it is ready. Indices only go up."""
        assert volume.index > self.index
        self.index = index = volume.index
        self.stopwatch.start()
        prepared = self._prepare(self.geometry.voxels(volume))
        self.stopwatch.lap("motion")
        if self.analysis and prepared and not prepared.excluded:
            self.analysis.fit(index, prepared, self.plan.horizon)
        self.stopwatch.lap("model")
        if self.has_maps:
            self.found = self.analysis.mapper.maps(index) if self.analysis else {}
            for contrast in self.contrasts:
                yield self.map(contrast.name)
        self.stopwatch.lap("detection")
        self.quality[index] = self._quality(index, prepared)
        self.stopwatch.lap("quality")
        yield self.quality[index]

    def map(self, name: str, final: bool = False) -> Map:
        """A contrast's latest map. The ``final`` one takes seconds, for its p-values."""
        geometry, found = self.geometry, self.found.get(name)
        if self.analysis is None or found is None or found.dof is None:
            z, tiers = geometry.blank(np.float32), geometry.blank(np.uint8)
            return Map(self.run, self.index, name, z, tiers, geometry.affine, "waiting")
        tiers = Map.pack_tiers(
            provisional=found.active["provisional"], confirmed=found.active["confirmed"]
        )
        return Map(
            self.run,
            self.index,
            name,
            self.analysis.image(found.z),
            self.analysis.image(tiers),
            geometry.affine,
            found.state,
            found.thresholds.get("confirmed"),
            found.thresholds["provisional"],
            found.dof,
            self.analysis.table(name, found, final),
        )

    def _prepare(self, voxels: F32) -> Prepared | None:
        if self._finder and self._finder.offer(self.index, voxels):
            self._begin(list(self._finder.recent)[:-1])
            self._finder = None
        return self.analysis.preprocessor.prepare(voxels) if self.analysis else None

    def _begin(self, early: list[tuple[int, F32]]) -> None:
        """Start the analysis, given the volumes up to and including the reference."""
        self.reference_index, reference = early.pop()
        self.analysis = analysis = Analysis(
            reference, self.geometry, self.setup, self.contrasts, self._defer, self._complain
        )
        analysis.model.add_events(self.plan.events)
        for index, voxels in early:
            prepared = replace(analysis.preprocessor.prepare(voxels), excluded="settling")
            self.quality[index] = self._quality(index, prepared)
        analysis.preprocessor.restart()
        prepared = analysis.preprocessor.prepare(reference, is_reference=True)
        analysis.fit(self.reference_index, prepared, self.plan.horizon)
        self.quality[self.reference_index] = self._quality(self.reference_index, prepared)

    def _quality(self, index: int, prepared: Prepared | None) -> Quality:
        if prepared is None:
            return Quality(self.run, index, excluded="settling")
        return Quality(
            self.run,
            index,
            tuple(prepared.motion.tolist()),
            prepared.framewise_displacement,
            prepared.dvars,
            prepared.global_signal,
            fitted=not prepared.excluded,
            excluded=prepared.excluded,
        )

    def _checked_contrasts(self) -> list[Contrast]:
        plan, contrasts = self.plan, [DEFAULT]
        try:
            check_onsets(plan.events, plan.announced and plan.announced * plan.tr, "the events")
        except InputError as error:
            self._complain(str(error), "No map can be trusted.")
        try:
            contrasts = self.setup.contrasts()
        except InputError as error:
            self._complain(str(error), "The default contrast is mapped instead.")
        for contrast in contrasts if plan.events else ():
            try:
                contrast.check(self.setup.conditions)
            except InputError as error:
                self._complain(str(error), "Its map stays empty until such an event is added.")
        return contrasts

    def _complain(self, fault: str, remedy: str) -> None:
        if self._strict:
            raise InputError(fault)
        self.problems.append(f"{fault[0].upper()}{fault[1:]}. {remedy}")
