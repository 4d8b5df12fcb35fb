"""One run: its pipeline, and the record of what was published."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from time import perf_counter

from msgspec.structs import replace

from boldstream.algorithms.glm.events import Event
from boldstream.service.pipeline import Pipeline
from boldstream.service.pipeline.background import Background
from boldstream.service.protocols.setup import Setup
from boldstream.streaming import Alert, Map, Outbound, Volume

Emit = Callable[[Outbound], None]


@dataclass(slots=True)
class Published:
    """What went out for one volume. By contrast: both voxel counts, and the confirmed T."""

    tiers: dict[str, tuple[int, int, float | None]] = field(default_factory=dict)
    latency_ms: float | None = None


class Run:
    """Begins with its ``first`` volume, which must then be given to `process` like the rest.

    ``id`` tells it from other runs of the same name. Results go to ``emit``.
    """

    def __init__(
        self, id: str, first: Volume, setup: Setup, emit: Emit, strict: bool = False
    ) -> None:
        self.id, self.name, self._emit = id, first.run, emit
        self.started = datetime.now(UTC)
        self._background = Background()
        self.pipeline = Pipeline(first, setup, self._background, strict)
        self.published: dict[int, Published] = {}
        self.alerts: list[Alert] = []

    def process(self, volume: Volume, arrived: float | None = None) -> None:
        """Publish the results for a volume that ``arrived`` at that `perf_counter` time."""
        arrived = arrived or perf_counter()
        row = Published()
        for result in self.pipeline.process(volume):
            if isinstance(result, Map):
                self._emit(result)
                row.tiers[result.contrast] = result.confirmed, result.provisional, result.threshold
            else:
                row.latency_ms = round(1000 * (perf_counter() - arrived), 3)
                self._emit(replace(result, latency_ms=row.latency_ms))
        self.published[volume.index] = row
        while self.pipeline.problems:
            self.alert("setup", "warn", self.pipeline.problems.pop(0))

    def update(self, events: Sequence[Event], volumes: int | None) -> None:
        self.pipeline.update(events, volumes)

    def alert(self, rule: str, action: str, message: str) -> None:
        id = f"{self.id}:{len(self.alerts) + 1}"
        self.alerts.append(Alert(self.name, self.pipeline.index, id, rule, action, message))
        self._emit(self.alerts[-1])

    def close(self) -> None:
        self._background.close()
