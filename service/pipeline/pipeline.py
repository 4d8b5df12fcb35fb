"""The analysis of one run. It is causal and seeded, and no result depends on the clock."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from time import perf_counter

import msgspec
import numpy as np

from boldstream.algorithms.clustering.mapping import ContrastMap
from boldstream.algorithms.core.arrays import F32
from boldstream.algorithms.core.deferred import Defer, at_once
from boldstream.algorithms.core.lattice import gather
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.feedback.timing import condition_at
from boldstream.algorithms.glm.contrasts import DEFAULT, Contrast
from boldstream.algorithms.glm.design import shifted
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.motion.rigid import head_scale
from boldstream.algorithms.preprocessing.preprocessor import Prepared, ReferenceFinder
from boldstream.algorithms.response.watch import ResponseCheck
from boldstream.service.inputs.events import check_onsets
from boldstream.service.pipeline.analysis import AnalysedVolume, Analysis
from boldstream.service.pipeline.decoding import Decoding
from boldstream.service.pipeline.design_doubts import DesignDoubts
from boldstream.service.pipeline.earlier import EarlierRuns
from boldstream.service.pipeline.earned import any_confirmed, as_earned
from boldstream.service.pipeline.feedback import FeedbackOutput
from boldstream.service.pipeline.geometry import Geometry
from boldstream.service.pipeline.outputs import Output, make_outputs, measured
from boldstream.service.pipeline.plan import Plan
from boldstream.service.pipeline.quality_control import QualityControl
from boldstream.service.pipeline.region_effects import RegionEffects
from boldstream.service.protocols.setup import Setup, StoredMask
from boldstream.service.storage.summary import DesignNotes
from boldstream.streaming import Feedback, Map, Quality, Volume
from boldstream.streaming.messages.series_kinds import BOLD, kind_of
from boldstream.streaming.messages.sides import caveat_with_fix

_MOST_HELD = 32  # messages for the volumes of one gap


class Stopwatch:
    """``laps`` holds the seconds that each stage of the latest volume took. It decides nothing."""

    def __init__(self) -> None:
        self.start()

    def start(self) -> None:
        self.laps: dict[str, float] = {}
        self._last = perf_counter()

    def lap(self, stage: str) -> None:
        now = perf_counter()
        self.laps[stage] = self.laps.get(stage, 0.0) + now - self._last
        self._last = now


class Pipeline:
    """Turns one run's volumes into maps and quality figures.

    Parameters
    ----------
    first : Volume
        Fixes the run's grid and timing. It must then be given to `process` like the rest.
    setup : Setup
        The protocol with its events and masks, as from `load_setup`.
    defer : callable
        Starts a slow job and returns a function that waits for its result. By default jobs run at
        once. The results are the same either way.
    strict : bool
        Raise InputError for a fault in the setup. By default it is worked around and listed in
        `problems`, so that it does not cost a live run.
    """

    def __init__(
        self, first: Volume, setup: Setup, defer: Defer = at_once, strict: bool = False
    ) -> None:
        self.run, self.setup, self._defer, self._strict = first.run, setup, defer, strict
        self.problems: list[str] = []
        self._warnings: list[tuple[str, str]] = []
        self.sides = first.sides
        if self.sides != "known":
            self._warn("orientation", caveat_with_fix(self.sides))
        self.kind = kind_of(first)
        if self.kind != BOLD and setup.events:
            self._complain(f"the series is {self.kind}, not BOLD", "It gets no map.")
            self.setup = setup = setup.overridden(events=[])
        self.geometry = Geometry(first, setup.protocol.tr)
        # These are the settings in force. ``setup`` stays as given, for a run that takes it over.
        self.protocol = setup.protocol.for_head(head_scale(first.shape, first.affine))
        if abs(first.tr / self.geometry.tr - 1) > 0.002:
            self.problems.append(
                f"The scanner gives a TR of {first.tr:g} s, but {self.geometry.tr:g} s was set "
                "and is used. If that is wrong, so are the maps."
            )
        announced = setup.protocol.volumes or first.volumes
        self.plan = Plan(setup.events or (), announced, self.geometry.tr, setup.correction)
        self.contrasts = self._checked_contrasts()
        self.design_doubts = DesignDoubts(self.plan, self.contrasts, setup.protocol.design)
        self._finder: ReferenceFinder | None = ReferenceFinder(
            self.geometry.tr, setup.protocol.preprocessing.skip_volumes, self.kind == BOLD
        )
        # These exist from the reference volume on.
        self.analysis: Analysis | None = None
        self.quality_control: QualityControl | None = None
        self._region_effects: RegionEffects | None = None
        self._outputs: list[Output] = []
        self.reference_index: int | None = None
        self.earlier, self.pooled_only = EarlierRuns(), False
        # These describe the latest volume.
        self.index = -1
        self.prepared: Prepared | None = None
        self.found: dict[str, ContrastMap] = {}
        self.pooled: dict[str, ContrastMap] = {}  # together with the `earlier` runs
        self.analysed: AnalysedVolume | None = None
        self.feedback: Feedback | None = None
        self._has_confirmed = False  # in this run alone
        self._missing = 0
        self._tables_from = 0
        # As published, but for the first volumes, which are revised once there is a reference.
        self.quality: dict[int, Quality] = {}
        self.stopwatch = Stopwatch()

    def process(self, volume: Volume) -> Iterator[Feedback | Map | Quality]:
        """Analyse the run's next volume.

        Parameters
        ----------
        volume : Volume
            On the first volume's grid, with a higher index than any before.

        Yields
        ------
        Feedback, Map or Quality
            The feedback, if the protocol has feedback or a decoder; a map for each contrast as
            soon as it is ready; and then the quality figures.
        """
        yield from self.analyse(volume)
        yield self.measure_quality()

    def analyse(self, volume: Volume) -> Iterator[Feedback | Map]:
        """Do the first half of `process`: correct motion, fit the model, and detect.

        Parameters
        ----------
        volume : Volume
            As for `process`.
        """
        assert volume.index > self.index
        self._missing, self.index = volume.index - self.index - 1, volume.index
        self.stopwatch.start()
        if self._finder and volume.slice_times:
            self._adopt_times(volume, self._finder)
        raw = self.geometry.voxels(volume)
        self.prepared = self._prepare(raw)
        self.stopwatch.lap("motion")
        if self.prepared:
            self.analysed = self._measure_outputs(self.index, raw, self.prepared)
        # The regions' own signals, which every run has, are no reason for a message.
        if len(self._outputs) > 1 or self.protocol.feedback.has_value:
            messages = [*self._held_over_gap(), self._feedback()]
            self.feedback = messages[-1]
            self.stopwatch.lap("feedback")
            yield from messages
            self.stopwatch.lap("publish")
        if self.analysed:
            self._fit(self.analysed)
        self.stopwatch.lap("model")
        if not self.has_maps:
            return
        if self.analysis and self.analysed:
            self.analysis.watch.collect(self.index)
            alone = self.analysis.mapper.maps(self.index)
            self._has_confirmed = any_confirmed(alone.values())
            self.found = as_earned(alone, self._has_confirmed and not self.is_in_doubt)
            if self.pooled_only:
                self.found |= self._pooled_maps(self.analysis)
            self.analysed = replace(self.analysed, maps=self.found)
        for contrast in self.contrasts:
            found = self.map(contrast.name)
            self.stopwatch.lap("detection")
            yield found
            self.stopwatch.lap("publish")
        if self.analysis and not self.pooled_only:
            self.pooled = self._pooled_maps(self.analysis)

    def measure_quality(self) -> Quality:
        """Do the second half of `process`: the figures and outputs of the volume just analysed."""
        quality = self._basic(self.index, self.prepared, self._missing)
        if self.analysed:
            quality = self._complete(quality, self.analysed)
        if self.analysis and self.analysed and self.has_maps:
            self.analysis.follow_response(self.analysed)
        self.quality[self.index] = quality
        self.stopwatch.lap("quality")
        return quality

    @property
    def has_maps(self) -> bool:
        """Whether the run has events. One without gets motion and quality only."""
        return bool(self.plan.events)

    @property
    def response(self) -> ResponseCheck:
        """What is known of the response's timing, and of each block."""
        return self.analysis.watch.check if self.analysis else ResponseCheck()

    @property
    def is_in_doubt(self) -> bool:
        """Whether the design may not be what the subject did. Then nothing is ruled out."""
        return self.response.is_in_doubt or bool(self.design_doubts.standing)

    @property
    def design_notes(self) -> DesignNotes:
        """What has become of the design so far."""
        plan = self.plan
        ran_out_s = plan.runs_out if (self.index + 0.5) * plan.tr >= plan.runs_out else None
        doubts = self.design_doubts.standing
        return DesignNotes(plan.correction, plan.first_planned, ran_out_s, doubts)

    def update(self, events: Sequence[Event], volumes: int | None) -> list[Event]:
        """Add events, or set the planned number of volumes.

        The volumes so far are not fitted again, so give each event before it begins.

        Parameters
        ----------
        events : sequence of Event
            The events to add, in seconds from the start of volume 0.
        volumes : int or None
            The new planned length, or None to keep it.

        Returns
        -------
        list of Event
            The events that were added. A repeating design gains some when it is extended.
        """
        events = events if self.kind == BOLD else ()
        added = self.plan.update(events, volumes, (self.index + 1) * self.geometry.tr)
        self.design_doubts.plan_changed()
        if self.analysis and self._region_effects:
            modelled = shifted(added, self.plan.correction.shift_s)
            self.analysis.add_events(modelled)
            self._region_effects.add_events(modelled)
        return added

    def place(self, masks: Mapping[str, StoredMask], names: Sequence[str] | None = None) -> None:
        """Follow the regions that a registration has brought, from the next volume on.

        Parameters
        ----------
        masks : mapping of str to StoredMask
            The regions, by name.
        names : sequence of str, optional
            The regions that are now settled, found or not. By default these are the protocol's
            regions from other spaces.
        """
        assert self.analysis and self._region_effects
        names = self.setup.carried if names is None else names
        self.analysis.place(masks, names)
        self._region_effects.follow(names)

    def build_on(self, earlier: EarlierRuns, pooled_only: bool = False) -> None:
        """Also map this run together with earlier ones, from the next volume on.

        Parameters
        ----------
        earlier : EarlierRuns
            These replace any that were given before.
        pooled_only : bool
            Let the pooled maps stand in place of this run's own.
        """
        assert self.analysis
        self.earlier, self.pooled_only, self.pooled = earlier, pooled_only, {}
        self.analysis.mapper.build_on(earlier.contrasts)

    def decode_with(self, model: bytes | None) -> None:
        """Give another model to a run whose protocol has a decoder, and which has its reference.

        Parameters
        ----------
        model : bytes or None
            The content of a model's file, or None to stop decoding.
        """
        for output in self._outputs:
            if isinstance(output, Decoding):
                output.use(model)

    @property
    def placing_due(self) -> bool:
        """Whether it is time for `place`.

        That is a fixed volume, so that the maps do not depend on how fast the registration was.
        """
        if self.analysis is None or self.analysis.regions.keys() >= {*self.setup.carried}:
            return False
        waited = (self.index - (self.reference_index or 0)) * self.geometry.tr
        return waited >= self.setup.protocol.anatomy.wait_s

    def shortfall(self, contrast: str, region: str | None = None) -> float:
        """Estimate how many times as long the run must be for a first voxel to be confirmed.

        Parameters
        ----------
        contrast : str
            The contrast's name.
        region : str, optional
            The name of the region in which that voxel must lie. By default it may be anywhere.
        """
        analysis = self.analysis
        if analysis is None or (region is not None and region not in analysis.members):
            return np.inf
        return analysis.mapper.shortfall(contrast, analysis.regions[region] if region else None)

    def take_problems(self) -> list[str]:
        """Hand over the `problems` that have come up since the last call."""
        problems, self.problems = self.problems, []
        return problems

    def take_warnings(self) -> list[tuple[str, str]]:
        """Hand over the rule and the message of each alert that an output has raised."""
        warnings, self._warnings = self._warnings, []
        return warnings

    @property
    def feedback_output(self) -> FeedbackOutput | None:
        """What makes the run's feedback and keeps its history, if the run has any."""
        return next((each for each in self._outputs if isinstance(each, FeedbackOutput)), None)

    def skip_tables_before(self, index: int) -> None:
        """Leave the region tables out of earlier maps, which nobody sees in a recovery.

        Parameters
        ----------
        index : int
            The first volume whose maps get a table.
        """
        self._tables_from = index

    def final_map(self, name: str, pooled: bool = False) -> Callable[[], Map]:
        """Make a job for any thread that gives the latest map with all its regions and p-values.

        Parameters
        ----------
        name : str
            The contrast's name.
        pooled : bool
            As for `map`.
        """
        latest = self.map(name, pooled=pooled)
        found = (self.pooled if pooled else self.found).get(name)
        if self.analysis is None or found is None:
            return lambda: latest
        table = self.analysis.final_table(name, found)
        return lambda: msgspec.structs.replace(latest, regions=table())

    def map(self, name: str, final: bool = False, pooled: bool = False) -> Map:
        """Give a contrast's latest map.

        Parameters
        ----------
        name : str
            The contrast's name.
        final : bool
            Include all regions and their corrected p-values, which takes seconds.
        pooled : bool
            Give the map of this run together with those that it builds on.
        """
        if final:
            return self.final_map(name, pooled)()
        geometry, analysis = self.geometry, self.analysis
        found = (self.pooled if pooled else self.found).get(name)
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
            np.packbits(gather(found.ruled_out, analysis.order)).tobytes(),
            analysis.typical_percent(name, found),
        )

    def _pooled_maps(self, analysis: Analysis) -> dict[str, ContrastMap]:
        pooled = analysis.mapper.pooled_maps()
        # A repeat in which the task was not done would only water down the earlier runs.
        responds = self._has_confirmed or analysis.watch.is_responding
        is_earned = responds and not self.is_in_doubt and any_confirmed(pooled.values())
        return as_earned(pooled, is_earned)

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

    def _measure_outputs(self, index: int, raw: F32, prepared: Prepared) -> AnalysedVolume:
        assert self.analysis
        confounds = self.analysis.confounds.measure(prepared)
        task, responses = self.analysis.expected_responses(index)
        excluded = prepared.excluded or self.plan.leaves_out(index)
        volume = AnalysedVolume(index, raw, prepared, confounds, task, responses, excluded)
        return measured(self._outputs, volume)

    def _feedback(self) -> Feedback:
        outputs = dict(self.analysed.outputs) if self.analysed else {}
        value, held = outputs.pop("feedback", None), bool(outputs.pop("feedback_held", None))
        return Feedback(self.run, self.index, value, held, self._condition(self.index), outputs)

    def _held_over_gap(self) -> Iterator[Feedback]:
        value = self.feedback.value if self.feedback else None
        for index in range(self.index - min(self._missing, _MOST_HELD), self.index):
            yield Feedback(self.run, index, value, value is not None, self._condition(index))

    def _condition(self, index: int) -> str | None:
        return condition_at(self.plan.given, (index + 1) * self.geometry.tr)

    def _fit(self, volume: AnalysedVolume) -> None:
        assert self.analysis
        if not volume.excluded:
            self.analysis.fit(volume.index, volume.prepared, volume.confounds, self.plan.horizon)
            self.plan.fitted(volume.index)

    def _begin(self, early: list[tuple[int, F32]]) -> None:
        """Start the analysis, given the volumes up to and including the reference."""
        first, reference = early.pop()
        self.reference_index = first
        setup = msgspec.structs.replace(self.setup, protocol=self.protocol)
        self.analysis = analysis = Analysis(
            reference, self.geometry, setup, self.contrasts, self._defer, self._complain, self._warn
        )
        self.quality_control = QualityControl(analysis, self.geometry)
        self._region_effects = RegionEffects(analysis, self.geometry.voxel_mm3)
        analysis.add_events(self.plan.events)
        self._region_effects.add_events(self.plan.events)
        self._outputs = make_outputs(analysis)
        for index, voxels in early:
            prepared = replace(analysis.preprocessor.prepare(voxels), excluded="settling")
            self.quality[index] = self._basic(index, prepared, self.quality[index].missing)
        analysis.preprocessor.restart()
        prepared = analysis.preprocessor.prepare(reference, is_reference=True)
        basic = self._basic(first, prepared, self.quality[first].missing)
        self._fit(volume := self._measure_outputs(first, reference, prepared))
        self.quality[first] = self._complete(basic, volume)

    def _complete(self, basic: Quality, volume: AnalysedVolume) -> Quality:
        assert self.quality_control and self._region_effects
        outputs = volume.outputs
        return msgspec.structs.replace(
            self.quality_control.measure(basic, volume),
            outputs=outputs,
            regions=self._region_effects.measure(volume, outputs),
        )

    def _basic(self, index: int, prepared: Prepared | None, missing: int) -> Quality:
        if prepared is None:
            return Quality(self.run, index, excluded="settling", missing=missing)
        excluded = prepared.excluded or self.plan.leaves_out(index)
        return Quality(
            self.run,
            index,
            tuple(prepared.motion.tolist()),
            prepared.framewise_displacement,
            prepared.dvars,
            prepared.global_signal,
            fitted=not excluded,
            excluded=excluded,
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
                contrast.check(self.setup.nameable)
            except InputError as error:
                self._complain(str(error), "Its map stays empty until such an event is added.")
        return contrasts

    def _warn(self, rule: str, message: str) -> None:
        self._warnings.append((rule, message))

    def _complain(self, fault: str, remedy: str) -> None:
        if self._strict:
            raise InputError(fault)
        self.problems.append(f"{fault[0].upper()}{fault[1:]}. {remedy}")
