"""One run: its pipeline, its rules, and the record of what was published."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from dataclasses import replace as copy_with
from datetime import UTC, datetime
from pathlib import Path
from time import perf_counter

from msgspec.structs import replace

from boldstream.algorithms.core.arrays import F32
from boldstream.algorithms.core.resampling import Image
from boldstream.algorithms.errors import InputError
from boldstream.service.inputs.settings import listed
from boldstream.service.pipeline import Pipeline
from boldstream.service.pipeline.advice.adviser import Adviser
from boldstream.service.pipeline.alerts import AlertLog
from boldstream.service.pipeline.anatomy.names import Parcellation, TemplateFit
from boldstream.service.pipeline.anatomy.results import Anatomy, Coregistration
from boldstream.service.pipeline.confounds import ConfoundTable
from boldstream.service.pipeline.earlier import EarlierRuns, Repeat
from boldstream.service.pipeline.feedback import FeedbackHistory
from boldstream.service.pipeline.own_analyses import RULE, OwnAnalyses
from boldstream.service.pipeline.recorder import Recorder
from boldstream.service.pipeline.snapshot import Brain, FinalContrast, FinalState, Snapshot
from boldstream.service.plugins.installed import Plugin
from boldstream.service.protocols.setup import Setup, StoredMask
from boldstream.service.runtime import CalibrationThread
from boldstream.service.storage import aligned_series
from boldstream.service.storage.aligned_series import AlignedSeriesWriter
from boldstream.streaming import Alert, Event, Feedback, Map, Pooled, Quality, RunUpdate, Volume
from boldstream.streaming.messages.series_kinds import BOLD

# The other rules take the changing contrast of diffusion or ASL for a fault.
_RULES_FOR_ANY_SERIES = ("missing", "late")
_ALERTS_ON_THE_SETUP = ("setup", "no_events", "anatomy", "pooling", "decoder")
_NEXT_SERIES = ".next-series.i16"


@dataclass(frozen=True)
class Timing:
    """How long a volume took in all and by stage, and the TR that it had; all in seconds."""

    latency: float
    stages: Mapping[str, float]
    tr: float
    waited: bool  # for a calibration


class Run:
    """Begins with its ``first`` volume, which must then be given to `process` like the rest.

    ``id`` tells it from other runs of the same name. The aligned series goes into ``folder``.
    """

    def __init__(
        self,
        id: str,
        first: Volume,
        setup: Setup,
        folder: Path,
        strict: bool = False,
        started: str | None = None,
        plugins: Sequence[Plugin] = (),
    ) -> None:
        self.id, self.name, self.folder = id, first.run, folder
        self.started = started or datetime.now(UTC).isoformat(timespec="seconds")
        self.defer = CalibrationThread()
        self._pipeline = pipeline = Pipeline(first, setup, self.defer, strict)
        self._adviser = Adviser(pipeline)
        self.own_analyses = OwnAnalyses(plugins)
        self.setup, self.tr = pipeline.setup, pipeline.geometry.tr
        self.series_name, self.study, self.affine = first.series, first.study, first.affine
        self.is_bold = pipeline.kind == BOLD
        self.alerts = AlertLog(id, self.name)
        self.ended_by: str | None = None
        self.coregistration: Future[Coregistration] | None = None
        self.template_fit: TemplateFit | None = None  # from the reference on
        self.timing: Timing | None = None  # of the latest volume
        self.revision = 0  # how often the run has been given another design
        self.trained_on: list[str] | None = None  # the runs from which its decoder was asked for
        self._recorder = Recorder(pipeline, folder / aligned_series.FILE)
        self._maps: dict[str, Map] = {}
        self._pooled: list[Pooled] = []
        self._earlier_feedback: FeedbackHistory | None = None  # under the design before this one
        self._arrived = 0.0
        self.arrival: tuple[int, float] | None = None  # the latest volume's index, and its time

    def process(self, volume: Volume) -> Iterator[Feedback | Map | Pooled | Alert | Quality]:
        """A volume's feedback and maps, then its alerts, and last its quality figures."""
        yield from self.analyse(volume)
        yield from self.judge()

    def analyse(
        self, volume: Volume, arrived: float | None = None
    ) -> Iterator[Feedback | Map | Pooled]:
        """A volume's feedback and maps, each once ready. ``arrived`` is a `perf_counter` time."""
        pipeline = self._pipeline
        if pipeline.analysis:
            pipeline.analysis.name_by(self.parcellation)
        self._arrived, self._maps, self._pooled = arrived or perf_counter(), {}, []
        if arrived:  # a volume from the journal says nothing about the scan's clock
            self.arrival = volume.index, arrived
        for found in pipeline.analyse(volume):
            if isinstance(found, Map):
                self._maps[found.contrast] = found
            yield found
        for name in pipeline.pooled:
            both = pipeline.map(name, pooled=True)
            self._pooled.append(Pooled(self.name, volume.index, pipeline.earlier.ids, both))
            yield self._pooled[-1]

    def judge(self, late_s: float | None = None) -> Iterator[Alert | Quality]:
        """The alerts for the volume that was just analysed, and then its quality figures."""
        pipeline = self._pipeline
        quality = replace(pipeline.measure_quality(), late_s=late_s)
        for problem in pipeline.take_problems():
            yield self.warn("setup", problem)
        for rule, message in pipeline.take_warnings():
            yield self.warn(rule, message)
        own = self.own_analyses.measure(pipeline, quality.outputs)
        if own.values:
            quality = replace(quality, outputs=quality.outputs | own.values)
            pipeline.stopwatch.lap("analyses")
        if pipeline.analysis and not quality.excluded:
            pipeline.analysis.last_outputs = quality.outputs
        for message in own.alerts:
            yield self.warn(RULE, message)
        for advice in self._adviser.advise(quality):
            if self.is_bold or advice.rule in _RULES_FOR_ANY_SERIES:
                yield self.alerts.add(
                    quality.index, advice.rule, advice.action, advice.message, advice.details
                )
        pipeline.stopwatch.lap("triggers")
        latency = perf_counter() - self._arrived
        self.timing = Timing(latency, pipeline.stopwatch.laps, self.tr, self.defer.held_up())
        quality = replace(quality, latency_ms=round(1000 * latency, 3))
        self._recorder.add(quality, self._maps, self._pooled)
        if self.template_fit is None and (brain := self.brain):
            epi = Image(brain.reference, self.affine)
            self.template_fit = TemplateFit(epi, brain.mask, pipeline.sides == "known")
        yield quality

    def warn(self, rule: str, message: str) -> Alert:
        """A warning that comes from the service, and not from a protocol's rule."""
        return self.alerts.add(max(self.index, 0), rule, "warn", message)

    # The plan.

    @property
    def index(self) -> int:
        """Of the latest volume that was analysed; -1 before the first."""
        return self._pipeline.index

    @property
    def volumes(self) -> int:
        return len(self._recorder.rows)

    @property
    def brain(self) -> Brain | None:
        return self._recorder.brain

    @property
    def latest(self) -> Quality | None:
        return rows[-1].quality if (rows := self._recorder.rows) else None

    @property
    def feedback(self) -> Feedback | None:
        return self._pipeline.feedback

    @property
    def planned(self) -> int | None:
        return self._pipeline.plan.volumes

    @property
    def has_length(self) -> bool:
        """Whether `planned` was given, and is not just the end of the design."""
        return self._pipeline.plan.announced is not None

    @property
    def ran_out_s(self) -> float | None:
        """When the design ended, if volumes have come since."""
        return self._pipeline.design_notes.ran_out_s

    @property
    def has_events(self) -> bool:
        return self._pipeline.has_maps

    @property
    def contrasts(self) -> list[str]:
        """The names of those that have a map."""
        return list(self._recorder.shown[1])

    @property
    def given_events(self) -> list[Event]:
        """As they were given, with the updates so far. Each change makes a new list."""
        return self._pipeline.plan.given

    def current_setup(self) -> Setup:
        """The setup with the updates so far."""
        plan = self._pipeline.plan
        return self.setup.overridden(plan.given, volumes=plan.announced)

    def check_update(self, update: RunUpdate) -> None:
        """Raise InputError unless `update` can take this."""
        if update.events and not self.is_bold:
            kind = self._pipeline.kind
            raise InputError(f"run {self.name!r} is {kind}, not BOLD, so it takes no events")
        self._pipeline.plan.check(update.events, self.index + 1)

    def update(self, update: RunUpdate) -> RunUpdate:
        """Gives the update with the events that follow from it."""
        return replace(update, events=self._pipeline.update(update.events, update.volumes))

    def end(self, reason: str) -> None:
        self.ended_by = reason

    def reopen(self) -> None:
        self.ended_by = None

    def flush(self) -> None:
        """Wait until the aligned series has every volume."""
        self._recorder.flush()

    def close(self) -> None:
        """Stop the run's threads."""
        self.defer.close()
        self.own_analyses.close()
        self._recorder.close()

    # Another design.

    def successor(self, first: Volume, setup: Setup) -> "Run":
        """The same run from its start, with another setup. It must `take_over` or `discard`."""
        new = Run(self.id, first, setup, self.folder, started=self.started)
        new.revision, new._recorder.file = self.revision + 1, self.folder / _NEXT_SERIES
        new._recorder.file.unlink(missing_ok=True)
        new.own_analyses = OwnAnalyses(original=self.own_analyses)
        return new

    def take_over(self, old: "Run", is_refit: bool) -> list[Alert]:
        """Take the place of the run whose `successor` this is. Gives the alerts to publish."""
        old.flush()
        self._recorder.move(self.folder / aligned_series.FILE)  # first, as only this can fail
        self.own_analyses, old.own_analyses = old.own_analyses, self.own_analyses
        old.close()
        self.ended_by, self.arrival = old.ended_by, old.arrival
        self._earlier_feedback = old._feedback_history()
        if ours := self._pipeline.feedback_output:
            ours.keep(self._earlier_feedback)
        log, self.alerts = self.alerts, old.alerts
        # A region that has yet to be placed is undecided for that reason alone.
        placed = all(map(self.has_region, listed(self.setup.protocol.detection.expect)))
        again = [alert for alert in log if placed or alert.rule != "region_undecided"]
        standing = self._adviser.take_over(old._adviser, is_refit)
        again = [alert for alert in again if alert.rule not in standing]
        rules = {*old._adviser.rules, *_ALERTS_ON_THE_SETUP} - standing
        return self.alerts.revise(again, rules, is_refit)

    def discard(self) -> None:
        self.flush()
        self.close()
        self._recorder.file.unlink(missing_ok=True)

    # Earlier runs.

    def as_repeat(self) -> Repeat | None:
        """What earlier runs must be brought to; None while the run has no reference or design."""
        pipeline = self._pipeline
        if pipeline.analysis is None or not pipeline.has_maps:
            return None
        reference = Image(pipeline.analysis.reference, pipeline.geometry.inner.affine)
        return Repeat(reference, pipeline.analysis.lattice, self.current_setup())

    def build_on(self, earlier: EarlierRuns, pooled_only: bool = False) -> None:
        """See `Pipeline.build_on`."""
        self._pipeline.build_on(earlier, pooled_only)
        self._recorder.shown = *self._recorder.shown[:2], []

    def decode_with(self, model: bytes | None, runs: list[str] | None) -> None:
        self._pipeline.decode_with(model)
        self.trained_on = runs

    # Anatomy.

    @property
    def placing_due(self) -> bool:
        """Whether the regions that a registration brings should now be given to `place`."""
        return self._pipeline.placing_due

    def place(self, masks: Mapping[str, StoredMask], names: Sequence[str] | None = None) -> None:
        self._pipeline.place(masks, names)
        assert self._pipeline.analysis
        self._recorder.regions = self._pipeline.analysis.region_voxels()

    def has_region(self, name: str) -> bool:
        """Whether a region has been placed, or given up."""
        return bool(self._pipeline.analysis and name in self._pipeline.analysis.regions)

    def await_coregistration(self, result: Future[Coregistration]) -> None:
        self.coregistration = result

    @property
    def anatomy(self) -> Anatomy | None:
        result = self.coregistration
        return result.result().anatomy if result and result.done() else None

    @property
    def parcellation(self) -> Parcellation | None:
        """Names and sides for maps in the run's space, once the background has found them."""
        result, fit = self.coregistration, self.template_fit
        through_t1 = result.result().parcellation if result and result.done() else None
        return through_t1 or (fit.ready if fit else None)

    # For a replay of the journal.

    def skip_tables_before(self, index: int) -> None:
        """Make no region tables for maps that nobody will see."""
        self._pipeline.skip_tables_before(index)

    @property
    def is_at_rest(self) -> bool:
        """Whether all of its state is in its own objects: none in a look or in a lab's analysis."""
        analysis = self._pipeline.analysis
        return bool(analysis and not analysis.mapper.is_looking and not self.own_analyses.in_use)

    @property
    def series(self) -> AlignedSeriesWriter | None:
        return self._recorder.series

    def restore_latency(self, index: int, latency_ms: float | None) -> None:
        self._recorder.restore_latency(index, latency_ms)

    # What others read.

    def snapshot(self) -> Snapshot:
        """The run so far. Any thread may ask."""
        pipeline, geometry = self._pipeline, self._pipeline.geometry
        count, maps, pooled = self._recorder.shown
        return Snapshot(
            id=self.id,
            run=self.name,
            started=self.started,
            ended_by=self.ended_by,
            protocol_name=self.setup.name,
            protocol=pipeline.protocol,
            series_name=self.series_name,
            shape=geometry.shape,
            affine=geometry.affine,
            tr=self.tr,
            slice_axis=geometry.slice_axis,
            planned=self.planned,
            events=pipeline.plan.events,
            rows=self._recorder.rows[:count],
            alerts=list(self.alerts),
            maps=maps,
            brain=self.brain,
            tsnr=self._tsnr,
            regions=self._recorder.regions,
            study=self.study,
            revision=self.revision,
            anatomy=self.anatomy,
            parcellation=self.parcellation,
            slice_times=geometry.slice_times,
            kind=pipeline.kind,
            confounds=pipeline.analysis.confounds if pipeline.analysis else ConfoundTable(),
            pooled={each.map.contrast: each.map for each in pooled},
            after=pooled[0].after if pooled else pipeline.earlier.ids * pipeline.pooled_only,
            alpha_left=pipeline.analysis.mapper.alpha_left() if pipeline.analysis else {},
            response=pipeline.response,
            design=pipeline.design_notes,
            sides=pipeline.sides,
        )

    def final_state(self) -> FinalState:
        """What the run's folder is written from. The slow parts are left to the writer."""
        pipeline, analysis, tsnr = self._pipeline, self._pipeline.analysis, self._tsnr()
        names = [contrast.name for contrast in pipeline.contrasts if pipeline.has_maps]
        pooled = {name: self._final_contrast(name, pooled=True) for name in pipeline.pooled}
        contrasts = {name: self._final_contrast(name, pooled=False) for name in names}
        regions = analysis.region_voxels() if analysis else {}
        return FinalState(
            copy_with(self.snapshot(), tsnr=lambda: tsnr, regions=regions),
            self.folder,
            dict(pipeline.quality),
            contrasts,
            analysis.image(analysis.search) if analysis and analysis.search is not None else None,
            self._recorder.series,
            self.coregistration,
            self.template_fit,
            pooled,
            self._feedback_history(),
        )

    def _feedback_history(self) -> FeedbackHistory | None:
        output = self._pipeline.feedback_output
        return output.history() if output else self._earlier_feedback

    def _final_contrast(self, name: str, pooled: bool) -> FinalContrast:
        pipeline, analysis = self._pipeline, self._pipeline.analysis
        found = (pipeline.pooled if pooled else pipeline.found).get(name)
        images = analysis.effect_images(name, found.pooled) if analysis and found else {}
        return FinalContrast(pipeline.final_map(name, pooled), images)

    def align(self, volume: Volume) -> F32:
        """A volume's brain, moved onto the reference. Only for a run that takes no more."""
        analysis = self._pipeline.analysis
        assert analysis
        voxels = self._pipeline.geometry.voxels(volume)
        return analysis.image(analysis.preprocessor.prepare(voxels).aligned)

    def _tsnr(self) -> F32 | None:
        analysis, quality_control = self._pipeline.analysis, self._pipeline.quality_control
        return analysis.image(quality_control.tsnr.values) if analysis and quality_control else None
