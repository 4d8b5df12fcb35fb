"""What a run keeps of each volume: its published figures, and its aligned brain."""

from pathlib import Path

from msgspec.structs import replace

from boldstream.algorithms.core.arrays import Ints
from boldstream.algorithms.quality.carpet import Carpet
from boldstream.service.pipeline import Pipeline
from boldstream.service.pipeline.snapshot import Brain, Published
from boldstream.service.storage.aligned_series import AlignedSeriesWriter
from boldstream.streaming import Map, Pooled, Quality


class Recorder:
    """Follows a pipeline. ``brain`` and ``series`` exist from its reference on.

    The aligned series is written to ``file``.
    """

    def __init__(self, pipeline: Pipeline, file: Path) -> None:
        self._pipeline, self.file = pipeline, file
        self.rows: list[Published] = []
        self.brain: Brain | None = None
        self.series: AlignedSeriesWriter | None = None
        self.regions: dict[str, Ints] = {}
        self._carpet: Carpet | None = None
        # One value, so that a reader on another thread gets maps and rows of the same volume.
        self.shown: tuple[int, dict[str, Map], list[Pooled]] = 0, {}, []

    def add(self, quality: Quality, maps: dict[str, Map], pooled: list[Pooled]) -> None:
        """Keep the volume that the pipeline has just analysed."""
        pipeline, carpet = self._pipeline, b""
        if (analysis := pipeline.analysis) and (prepared := pipeline.prepared):
            if self.series is None or self._carpet is None:
                reference = analysis.preprocessor.reference
                self._carpet = Carpet(reference)
                self.series = AlignedSeriesWriter(self.file, reference, analysis.order)
                image = pipeline.geometry.inner.turn_back(analysis.reference)
                first = pipeline.reference_index or 0
                self.brain = Brain(first, image, analysis.brain, self.series)
            self.series.add(quality.index, prepared.aligned)
            carpet = self._carpet.column(prepared.aligned).tobytes()
            if analysis.regions.keys() != self.regions.keys():
                self.regions = analysis.region_voxels()
        tiers = {name: (m.confirmed, m.provisional, m.threshold) for name, m in maps.items()}
        if pipeline.protocol.feedback.allocation:
            # The operator sees these rows. Beside the region's signal, the value tells the arm.
            outputs = {name: v for name, v in quality.outputs.items() if name != "feedback"}
            quality = replace(quality, outputs=outputs)
        self.rows.append(Published(quality, tiers, carpet))
        self.shown = len(self.rows), maps, pooled

    def restore_latency(self, index: int, latency_ms: float | None) -> None:
        # Up to a buffer's worth of volumes is answered at once, when a gap closes.
        for place in range(max(len(self.rows) - 100, 0), len(self.rows)):
            if (row := self.rows[place]).quality.index == index:
                quality = replace(row.quality, latency_ms=latency_ms)
                self.rows[place] = replace(row, quality=quality)

    def move(self, file: Path) -> None:
        if self.series:
            self.series.move(file)
        self.file = file

    def flush(self) -> None:
        if self.series:
            self.series.flush()

    def close(self) -> None:
        if self.series:
            self.series.close()
