"""The way of one volume. It is causal, seeded and blind to the clock."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import msgspec
import numpy as np

from boldstream.algorithms.arrays import F32
from boldstream.algorithms.detection.confirmed import Defer, at_once
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.contrasts import DEFAULT, Contrast
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.lattice import gather
from boldstream.algorithms.mapping import ContrastMap
from boldstream.algorithms.motion.rigid import head_scale
from boldstream.algorithms.preprocessing import Prepared, ReferenceFinder
from boldstream.service.inputs.events import check_onsets
from boldstream.service.pipeline.analysis import Analysis
from boldstream.service.pipeline.geometry import Geometry
from boldstream.service.pipeline.monitor import Monitor
from boldstream.service.pipeline.plan import Plan
from boldstream.service.pipeline.stopwatch import Stopwatch
from boldstream.service.protocols.setup import Setup, StoredMask
from boldstream.streaming import Map, Quality, Volume
from boldstream.streaming.series_kinds import BOLD, kind_of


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
        self.kind = kind_of(first)
        if self.kind != BOLD and setup.events:
            self._complain(f"the series is {self.kind}, not BOLD", "It gets no map.")
            self.setup = setup = setup.overridden(events=[])
        self.geometry = Geometry(first, setup.protocol.tr)
        # The settings in force; ``setup`` stays as given, since a later run may take it over.
        self.protocol = setup.protocol.for_head(head_scale(first.shape, first.affine))
        if abs(first.tr / self.geometry.tr - 1) > 0.002:
            self.problems.append(
                f"The scanner gives a TR of {first.tr:g} s, but {self.geometry.tr:g} s was set "
                "and is used. If that is wrong, so are the maps."
            )
        announced = setup.protocol.volumes or first.volumes
        self.plan = Plan(setup.events or (), announced, self.geometry.tr)
        self.contrasts = self._checked_contrasts()
        self._finder: ReferenceFinder | None = ReferenceFinder(
            self.geometry.tr, setup.protocol.preprocessing.skip_volumes
        )
        self.analysis: Analysis | None = None
        self.monitor: Monitor | None = None
        self.prepared: Prepared | None = None
        self.reference_index: int | None = None
        self.index = -1
        self._tables_from = 0
        self._latest: tuple[F32, int] | None = None  # the voxels, and how many volumes were missing
        self.found: dict[str, ContrastMap] = {}
        # As published, but for the first volumes, which are revised once there is a reference.
        self.quality: dict[int, Quality] = {}
        self.stopwatch = Stopwatch()

    @property
    def has_maps(self) -> bool:
        """A run with no events gets motion and quality only."""
        return bool(self.plan.events)

    def update(self, events: Sequence[Event], volumes: int | None) -> None:
        """Add events that `Plan.check` has passed, or change the planned length."""
        events = events if self.kind == BOLD else ()
        self.plan.update(events, volumes)
        if self.analysis and self.monitor:
            self.analysis.model.add_events(events)
            self.monitor.add_events(events)

    def place(self, masks: Mapping[str, StoredMask]) -> None:
        """Follow the regions that a registration has brought, from the next volume on."""
        assert self.analysis and self.monitor
        self.analysis.place(masks)
        self.monitor.follow(self.setup.carried)

    @property
    def placing_due(self) -> bool:
        """A fixed volume, so that the maps do not depend on how fast the registration was."""
        if self.analysis is None or self.analysis.regions.keys() >= {*self.setup.carried}:
            return False
        waited = (self.index - (self.reference_index or 0)) * self.geometry.tr
        return waited >= self.setup.protocol.anatomy.wait_s

    def process(self, volume: Volume) -> Iterator[Map | Quality]:
        """The results for a volume, each as soon as it is ready. Indices only go up."""
        yield from self.analyse(volume)
        yield self.measure_quality()

    def analyse(self, volume: Volume) -> Iterator[Map]:
        """The first half of `process`: correct motion, fit the model, and detect."""
        assert volume.index > self.index
        missing = volume.index - self.index - 1
        self.index = index = volume.index
        self.stopwatch.start()
        if self._finder and volume.slice_times:
            self._adopt_times(volume, self._finder)
        voxels = self.geometry.voxels(volume)
        self._latest = voxels, missing
        self.prepared = prepared = self._prepare(voxels)
        self.stopwatch.lap("motion")
        if prepared and not prepared.excluded:
            self._fit(index, prepared)
        self.stopwatch.lap("model")
        if self.has_maps:
            self.found = self.analysis.mapper.maps(index) if self.analysis else {}
            for contrast in self.contrasts:
                found = self.map(contrast.name)
                self.stopwatch.lap("detection")
                yield found
                self.stopwatch.lap("publish")

    def measure_quality(self) -> Quality:
        """The second half of `process`: the figures of the volume that was just analysed."""
        assert self._latest
        (voxels, missing), index, prepared = self._latest, self.index, self.prepared
        self.quality[index] = quality = self._basic(index, prepared, missing)
        if self.monitor and prepared:
            self.quality[index] = self.monitor.judge(quality, voxels, prepared, self.found)
        self.stopwatch.lap("quality")
        return self.quality[index]

    def take_problems(self) -> list[str]:
        """The `problems` that have come up since the last call."""
        problems, self.problems = self.problems, []
        return problems

    def skip_tables_before(self, index: int) -> None:
        """Leave the region tables out of earlier maps, which nobody sees in a recovery."""
        self._tables_from = index

    def final_map(self, name: str) -> Callable[[], Map]:
        """A job for any thread that gives the latest map with all its regions and p-values."""
        latest, found = self.map(name), self.found.get(name)
        if self.analysis is None or found is None:
            return lambda: latest
        table = self.analysis.final_table(name, found)
        return lambda: msgspec.structs.replace(latest, regions=table())

    def map(self, name: str, final: bool = False) -> Map:
        """A contrast's latest map. The ``final`` one takes seconds, for its p-values."""
        if final:
            return self.final_map(name)()
        geometry, analysis, found = self.geometry, self.analysis, self.found.get(name)
        head = self.run, self.index, name, geometry.shape, geometry.affine
        if analysis is None or found is None:
            nothing = np.packbits(geometry.blank(np.bool_).ravel("F"))
            return Map(*head, nothing, np.zeros(0, np.float32), np.zeros(0, np.uint8), "waiting")
        tiers = Map.pack_tiers(
            provisional=found.active["provisional"], confirmed=found.active["confirmed"]
        )
        return Map(
            *head,
            analysis.inside,
            gather(found.z, analysis.order),
            gather(tiers, analysis.order),
            found.state,
            found.thresholds.get("confirmed"),
            found.thresholds.get("provisional"),
            found.dof,
            analysis.table(name, found) if self.index >= self._tables_from else [],
        )

    def _adopt_times(self, volume: Volume, finder: ReferenceFinder) -> None:
        """Scanners give the first volume no slice times, or wrong ones; later ones know better."""
        old, new = self.geometry, self.geometry.timed_as(volume)
        for place, (index, voxels) in enumerate(list(finder.recent)):
            turned = new.inner.turn(old.inner.turn_back(voxels))
            finder.recent[place] = index, np.asfortranarray(turned)
        self.geometry = new

    def _prepare(self, voxels: F32) -> Prepared | None:
        if self._finder and self._finder.offer(self.index, voxels):
            self._begin(list(self._finder.recent)[:-1])
            self._finder = None
        return self.analysis.preprocessor.prepare(voxels) if self.analysis else None

    def _fit(self, index: int, prepared: Prepared) -> None:
        assert self.analysis
        self.analysis.fit(index, prepared, self.plan.horizon)
        self.plan.fitted(index)

    def _begin(self, early: list[tuple[int, F32]]) -> None:
        """Start the analysis, given the volumes up to and including the reference."""
        first, reference = early.pop()
        self.reference_index = first
        setup = msgspec.structs.replace(self.setup, protocol=self.protocol)
        analysis = Analysis(
            reference, self.geometry, setup, self.contrasts, self._defer, self._complain
        )
        self.analysis = analysis
        self.monitor = Monitor(analysis, self.geometry, self.protocol.quality)
        analysis.model.add_events(self.plan.events)
        self.monitor.add_events(self.plan.events)
        for index, voxels in early:
            prepared = replace(analysis.preprocessor.prepare(voxels), excluded="settling")
            self.quality[index] = self._basic(index, prepared, self.quality[index].missing)
        analysis.preprocessor.restart()
        prepared = analysis.preprocessor.prepare(reference, is_reference=True)
        self._fit(first, prepared)
        basic = self._basic(first, prepared, self.quality[first].missing)
        self.quality[first] = self.monitor.judge(basic, reference, prepared, {})

    def _basic(self, index: int, prepared: Prepared | None, missing: int) -> Quality:
        if prepared is None:
            return Quality(self.run, index, excluded="settling", missing=missing)
        return Quality(
            self.run,
            index,
            tuple(prepared.motion.tolist()),
            prepared.framewise_displacement,
            prepared.dvars,
            prepared.global_signal,
            fitted=not prepared.excluded,
            excluded=prepared.excluded,
            filtered_displacement=prepared.filtered_displacement,
            missing=missing,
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
