"""What the service works out beside the maps, for subscribers and for the console."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from boldstream.algorithms.errors import InputError
from boldstream.service.compare.repeats import Repeats
from boldstream.service.runs.connectivity import connectivity
from boldstream.service.runs.opinions import Consultant
from boldstream.service.runs.run import Emit, Run
from boldstream.service.runs.snapshot import Snapshot
from boldstream.service.sidelines import Sidelines
from boldstream.streaming import Connectivity, Opinion


class Consulting:
    """Each question gives the latest answer at once, or None, and has a newer one worked out.

    ``snapshot`` gives a run by its id. Answers about a run in progress also go to ``emit``.
    """

    def __init__(
        self, snapshot: Callable[[str], Snapshot], emit: Emit, changed: Callable[[], None]
    ) -> None:
        self._snapshot, self._emit = snapshot, emit
        self.sidelines = Sidelines(changed)
        self._following: str | None = None
        self._due = 0.0

    def follow(self, run: Run) -> None:
        """Ask what the protocol wants published. Call after each volume."""
        pipeline, protocol = run.pipeline, run.pipeline.setup.protocol
        if run.id != self._following:
            self._following, self._due = run.id, 0.0
            self.sidelines.keep(lambda key: key[0] == run.id)
        if run.brain is None:
            return
        for detector in protocol.detection.detectors:
            for contrast in pipeline.found:
                with suppress(InputError):
                    self.opinion(run.id, pipeline.index, contrast, detector)
        now = pipeline.index * pipeline.geometry.tr
        if protocol.connectivity.every_s and now >= self._due:
            self._due = now + protocol.connectivity.every_s
            with suppress(InputError):
                self.network(run.id, pipeline.index)

    def opinion(self, id: str, index: int, contrast: str, detector: str) -> Opinion | None:
        def job(consultant: Consultant) -> Opinion:
            found = consultant.opinion(run := self._snapshot(id))
            if run.ended_by is None:
                self._emit(found)
            return found

        key = id, contrast, detector
        return self.sidelines.ask(key, index, lambda: partial(job, Consultant(detector, contrast)))

    def network(self, id: str, index: int) -> list[Connectivity] | None:
        """An empty list means that the run has too few regions or volumes."""

        def job() -> list[Connectivity]:
            found = connectivity(run := self._snapshot(id))
            if found and run.ended_by is None:
                self._emit(found)
            return [found] if found else []

        return self.sidelines.ask((id, "network"), index, lambda: job)

    def repeats(self, id: str, contrast: str, others: Sequence[str]) -> Repeats | None:
        """``others`` are finished runs that may be repeats of this one."""

        def job() -> Repeats:
            return Repeats.of(self._snapshot(id), contrast, map(self._snapshot, others))

        return self.sidelines.ask((id, contrast, *others, "repeats"), 0, lambda: job)

    def close(self) -> None:
        self.sidelines.close()
