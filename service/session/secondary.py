"""Analyses beside the maps: other detectors, connectivity and repeats. They decide nothing."""

from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from boldstream.algorithms.errors import InputError
from boldstream.service.pipeline.run import Run
from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.service.results.compare.repeats import Repeats
from boldstream.service.results.secondary.connectivity import connectivity
from boldstream.service.results.secondary.detectors import DetectorRunner
from boldstream.service.runtime import LatestJobWorker
from boldstream.streaming import Connectivity, Opinion


class SecondaryAnalyses:
    """Runs detectors, connectivity and comparisons in the background.

    Each method returns the latest result at once, or None, and has a newer one computed.
    ``snapshot`` gives a run by its id, and ``changed`` is called after each result.
    """

    def __init__(self, snapshot: Callable[[str], Snapshot], changed: Callable[[], None]) -> None:
        self._snapshot, self._worker = snapshot, LatestJobWorker(changed)
        self._following: str | None = None
        self._revisions: dict[str, int] = {}
        self._due = 0.0
        self._results: deque[Opinion | Connectivity] = deque()

    @property
    def answers(self) -> int:
        """The number of results that have been computed so far."""
        return self._worker.answers

    def follow(self, run: Run) -> None:
        """Ask for what the protocol wants published. Call after each volume."""
        protocol = run.setup.protocol
        if run.id != self._following:
            self._following, self._due = run.id, 0.0
            self._worker.keep(lambda key: key[0] == run.id)
        if run.brain is None:
            return
        for detector in protocol.detection.detectors:
            for contrast in run.contrasts:
                with suppress(InputError):
                    self.opinion(run.id, run.index, contrast, detector, pinned=True)
        now = run.index * run.tr
        if protocol.connectivity.every_s and now >= self._due:
            self._due = now + protocol.connectivity.every_s
            with suppress(InputError):
                self.network(run.id, run.index, pinned=True)

    def take_results(self) -> list[Opinion | Connectivity]:
        """The answers about runs in progress that have come since the last call."""
        return [self._results.popleft() for _ in range(len(self._results))]

    def opinion(
        self, id: str, index: int, contrast: str, detector: str, pinned: bool = False
    ) -> Opinion | None:
        self._forget_if_revised(id)

        def job(runner: DetectorRunner) -> Opinion:
            found = runner.opinion(run := self._snapshot(id))
            if run.ended_by is None:
                self._results.append(found)
            return found

        def make() -> Callable[[], Opinion]:
            return partial(job, DetectorRunner(detector, contrast))

        return self._worker.ask((id, contrast, detector), index, make, pinned)

    def network(self, id: str, index: int, pinned: bool = False) -> list[Connectivity] | None:
        """An empty list means that the run has too few regions or volumes."""
        self._forget_if_revised(id)

        def job() -> list[Connectivity]:
            found = connectivity(run := self._snapshot(id))
            if found and run.ended_by is None:
                self._results.append(found)
            return [found] if found else []

        return self._worker.ask((id, "network"), index, lambda: job, pinned)

    def repeats(self, id: str, contrast: str, others: Sequence[str]) -> Repeats | None:
        """``others`` are finished runs that may be repeats of this one."""
        self._forget_if_revised(id)

        def job() -> Repeats:
            return Repeats.of(self._snapshot(id), contrast, map(self._snapshot, others))

        return self._worker.ask((id, contrast, *others, "repeats"), 0, lambda: job)

    def close(self) -> None:
        self._worker.close()

    def _forget_if_revised(self, id: str) -> None:
        """Answers about a run that has since been analysed again are of no use."""
        revision = self._snapshot(id).revision
        if self._revisions.get(id, 0) != revision:
            self._revisions[id] = revision
            self._worker.keep(lambda key: key[0] != id)
