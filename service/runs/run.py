"""One run: its pipeline, its rules, and the record of what was published."""

from collections.abc import Callable
from concurrent.futures import Future
from datetime import UTC, datetime
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from msgspec.structs import replace

from boldstream.algorithms.arrays import F32, Ints
from boldstream.algorithms.quality.carpet import Carpet
from boldstream.service.anatomy.results import Anatomy, Survey
from boldstream.service.pipeline import Pipeline
from boldstream.service.pipeline.background import Background
from boldstream.service.protocols.setup import Setup
from boldstream.service.runs import series
from boldstream.service.runs.snapshot import Brain, Published, Snapshot
from boldstream.service.triggers.adviser import Adviser
from boldstream.streaming import Alert, Map, Outbound, Quality, Volume

Emit = Callable[[Outbound], None]


class Run:
    """Begins with its ``first`` volume, which must then be given to `process` like the rest.

    ``id`` tells it from other runs of the same name. Results go to ``emit``.
    """

    def __init__(
        self, id: str, first: Volume, setup: Setup, emit: Emit, folder: Path, strict: bool = False
    ) -> None:
        self.id, self.name, self._emit, self.folder = id, first.run, emit, folder
        self.started = datetime.now(UTC).isoformat(timespec="seconds")
        self.ended_by: str | None = None
        self._background = Background()
        self.pipeline = Pipeline(first, setup, self._background, strict)
        self._adviser = Adviser(self.pipeline)
        self.rows: list[Published] = []
        self.alerts: list[Alert] = []
        self.brain: Brain | None = None
        self.series: series.SeriesWriter | None = None
        self.survey: Future[Survey] | None = None
        self._carpet: Carpet | None = None
        self._regions: dict[str, Ints] = {}
        self._shown: tuple[int, dict[str, Map]] = 0, {}

    def process(
        self, volume: Volume, arrived: float | None = None, late_s: float | None = None
    ) -> None:
        """Publish a volume's maps, then its alerts, and last its quality figures.

        ``arrived`` is a `perf_counter` time.
        """
        arrived, pipeline = arrived or perf_counter(), self.pipeline
        maps: dict[str, Map] = {}
        for result in pipeline.process(volume):
            if isinstance(result, Map):
                self._emit(result)
                maps[result.contrast] = result
            else:
                quality = replace(result, late_s=late_s)
        while pipeline.problems:
            self.alert("setup", "warn", pipeline.problems.pop(0))
        for advice in self._adviser.advise(quality):
            self.alert(advice.rule, advice.action, advice.message, advice.details)
        pipeline.stopwatch.lap("triggers")
        quality = replace(quality, latency_ms=round(1000 * (perf_counter() - arrived), 3))
        self._record(quality, maps)
        self._emit(quality)

    def alert(
        self, rule: str, action: str, message: str, details: dict[str, Any] | None = None
    ) -> None:
        id, index = f"{self.id}:{len(self.alerts) + 1}", max(self.pipeline.index, 0)
        self.alerts.append(Alert(self.name, index, id, rule, action, message, details or {}))
        self._emit(self.alerts[-1])

    def acknowledge(self, number: int) -> None:
        """Mark the alert whose id ends in this number."""
        if 0 < number <= len(self.alerts) and not self.alerts[number - 1].acknowledged:
            self.alerts[number - 1] = replace(self.alerts[number - 1], acknowledged=True)
            self._emit(self.alerts[number - 1])

    def snapshot(self) -> Snapshot:
        """The run so far. Any thread may ask."""
        pipeline, geometry, (count, maps) = self.pipeline, self.pipeline.geometry, self._shown
        return Snapshot(
            id=self.id,
            run=self.name,
            started=self.started,
            ended_by=self.ended_by,
            protocol_name=pipeline.setup.name,
            protocol=pipeline.protocol,
            series_name=geometry.series,
            shape=geometry.shape,
            affine=geometry.affine,
            tr=geometry.tr,
            slice_axis=geometry.slice_axis,
            planned=pipeline.plan.volumes,
            events=pipeline.plan.events,
            rows=self.rows[:count],
            alerts=list(self.alerts),
            maps=maps,
            brain=self.brain,
            tsnr=self.tsnr,
            regions=self._regions,
            study=geometry.study,
            anatomy=self.anatomy,
        )

    @property
    def anatomy(self) -> Anatomy | None:
        return self.survey.result().anatomy if self.survey and self.survey.done() else None

    def tsnr(self) -> F32 | None:
        analysis, monitor = self.pipeline.analysis, self.pipeline.monitor
        return analysis.image(monitor.tsnr.values) if analysis and monitor else None

    def close(self) -> None:
        self._background.close()
        if self.series:
            self.series.close()

    def _record(self, quality: Quality, maps: dict[str, Map]) -> None:
        analysis, prepared = self.pipeline.analysis, self.pipeline.prepared
        tiers = {name: (m.confirmed, m.provisional, m.threshold) for name, m in maps.items()}
        row = Published(quality, tiers)
        if analysis and prepared:
            if self.series is None or self._carpet is None:
                reference = analysis.preprocessor.reference
                self._carpet = Carpet(reference)
                self.series = series.SeriesWriter(
                    self.folder / series.FILE, reference, analysis.order
                )
                image = self.pipeline.geometry.inner.turn_back(analysis.reference)
                first = self.pipeline.reference_index or 0
                self.brain = Brain(first, image, analysis.brain, self.series)
            self.series.add(quality.index, prepared.aligned)
            row.carpet = self._carpet.column(prepared.aligned).tobytes()
            if analysis.regions.keys() != self._regions.keys():
                self._regions = {
                    n: np.flatnonzero(r[analysis.order]) for n, r in analysis.regions.items()
                }
        self.rows.append(row)
        self._shown = len(self.rows), maps
