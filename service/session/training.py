"""When a decoder is trained on the visit's earlier runs, and when it takes effect in a run."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

from boldstream.service.inputs.settings import listed
from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.service.protocols.decoder_file import pack_model
from boldstream.service.protocols.library import ProtocolLibrary
from boldstream.service.protocols.schema import DecoderSettings
from boldstream.service.protocols.setup import Setup
from boldstream.service.results.training import Training
from boldstream.service.runtime import lower_priority
from boldstream.service.session.live_run import LiveRun
from boldstream.service.session.localiser import snapshot_of
from boldstream.service.session.state import SessionState
from boldstream.service.session.visit.visits import Visits
from boldstream.service.storage.visit_record import RunRecord
from boldstream.streaming import Outbound

RULE = "decoder"
_MOST_KEPT = 16


@dataclass(frozen=True)
class _Job:
    """What to train on: each run's id and start, and the conditions to tell apart."""

    protocols: tuple[str, ...]
    runs: tuple[tuple[str, str], ...]
    conditions: tuple[str, ...]

    @classmethod
    def of(cls, settings: DecoderSettings, runs: Iterable[RunRecord]) -> "_Job":
        protocols = tuple(listed(settings.train_on))
        ended = [run for run in runs if run.protocol in protocols and run.state != "running"]
        # Only a run with a task has findings, and only that can be labelled.
        used = [run for run in ended if run.has_reference and run.found and not run.left_out]
        return cls(protocols, tuple((r.id, r.started) for r in used), tuple(settings.conditions))


class TrainingWorker:
    """Trains as soon as a run to train on has been saved. Nothing here waits."""

    def __init__(
        self, visits: Visits, state: SessionState, snapshot: Callable[[str], Snapshot]
    ) -> None:
        self._visits, self._state, self._snapshot = visits, state, snapshot
        self._thread = ThreadPoolExecutor(1, "training", lower_priority)
        self._jobs: dict[_Job, Future[tuple[bytes, bool]]] = {}
        self._visit, self._closed = visits.current.id, False
        self._told: set[str] = set()

    def warnings(
        self,
        library: ProtocolLibrary,
        due: Callable[[ProtocolLibrary], list[Setup]],
        saving: Sequence[str],
    ) -> tuple[list[str], set[str]] | None:
        """Train for the runs to come. Returns the new warnings, and all that still hold.

        It is None while that cannot be told.
        """
        visit = self._visits.current
        if self._state.unplaced or self._closed or any(r.state == "running" for r in visit.runs):
            return None
        if visit.id != self._visit:
            self._visit, self._jobs = visit.id, {}  # nothing of the last subject stays
        standing, known = set(), True
        coming = due(library)
        for setup in (*coming, library.default, *library.named.values()):
            if (settings := _settings(setup)) is None:
                continue
            job = _Job.of(settings, visit.runs)
            if not (job.runs or any(setup is each for each in coming)):
                continue
            if (result := self._result(job, saving)) is None:
                known = False
            elif doubt := result[1]:
                standing.add(f"The decoder of {setup.name or 'the next run'} {doubt}.")
        if not known:
            return None
        new, self._told = sorted(standing - self._told), standing
        return new, standing

    def poll(self, live: LiveRun, saving: Sequence[str]) -> list[Outbound]:
        """Give a run its decoder once that is trained, and another if its runs change."""
        run, settings = live.run, _settings(live.run.setup)
        if settings is None or run.brain is None or not run.is_bold or live.failure or self._closed:
            return []
        # A run that is next in line is of this sitting, and the decoder checks the head itself.
        undecided = self._visits.is_undecided(run)
        if undecided and self._state.unplaced[0].id != run.id:
            return []
        visit = self._visits.current if undecided else self._visits.visit_of(run)
        earlier = [r for r in (visit.runs if visit else ()) if r.started <= run.started]
        job = _Job.of(settings, (r for r in earlier if r.id != run.id))
        if (ids := [id for id, _ in job.runs]) == run.trained_on:
            return []
        if not set(run.trained_on or ()) <= set(ids):  # a run that is left out goes at once
            live.decode_with(None, None)
        if (result := self._result(job, saving)) is None or (undecided and result[0] is None):
            return []
        model, doubt = result
        live.decode_with(model, ids)
        effect = "" if model else " Nothing is decoded, and the maps go on."
        return live.alert(RULE, f"The decoder {doubt}.{effect}") if doubt else []

    def close(self) -> None:
        self._closed = True
        self._thread.shutdown(wait=False, cancel_futures=True)

    def _result(self, job: _Job, saving: Sequence[str]) -> tuple[bytes | None, str] | None:
        """The model and what is wrong with it; or None while it is not ready."""
        if not job.runs:
            return None, f"cannot be trained: this visit has no run of {' or '.join(job.protocols)}"
        if any(id in saving for id, _ in job.runs):
            self._jobs.pop(job, None)  # the run may have gone on since
            return None
        if job not in self._jobs:
            if len(self._jobs) >= _MOST_KEPT:
                self._jobs.pop(next(iter(self._jobs))).cancel()
            self._jobs[job] = self._thread.submit(self._train, job)
        if not (future := self._jobs[job]).done():
            return None
        if error := future.exception():
            return None, f"cannot be trained: {str(error) or type(error).__name__}"
        model, is_proven = future.result()
        return model, "" if is_proven else "is not yet known to beat chance; it needs more runs"

    def _train(self, job: _Job) -> tuple[bytes, bool]:
        runs = [snapshot_of(self._snapshot, id, started) for id, started in job.runs]
        model, is_proven = Training(runs, job.conditions).model()
        return pack_model(model), is_proven


def _settings(setup: Setup) -> DecoderSettings | None:
    settings = setup.protocol.decoder
    return settings if settings and settings.train_on else None
