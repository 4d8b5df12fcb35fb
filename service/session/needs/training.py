"""When a decoder is trained on the visit's earlier runs, and when it takes effect in a run."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

from boldstream.service.inputs.settings import listed
from boldstream.service.protocols.decoder_file import pack_model
from boldstream.service.protocols.schema import DecoderSettings
from boldstream.service.protocols.setup import Setup
from boldstream.service.results.training import Training
from boldstream.service.session.live_run import LiveRun
from boldstream.service.session.needs.need import Need, Results
from boldstream.service.storage.visit_record import RunRecord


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


class DecoderNeed(Need):
    """Trains as soon as a run to train on has been saved."""

    rule = "decoder"

    def for_visit(self) -> Results:
        around = self._around
        visit = around.visits.current
        if around.state.unplaced or any(run.state == "running" for run in visit.runs):
            return []
        standing = set()
        is_known = True
        coming = around.coming()
        for setup in (*coming, around.library.default, *around.library.named.values()):
            if (settings := _settings(setup)) is None:
                continue
            job = _Job.of(settings, visit.runs)
            if not (job.runs or any(setup is each for each in coming)):
                continue
            if (result := self._result(job)) is None:
                is_known = False
            elif doubt := result[1]:
                standing.add(f"The decoder of {setup.name or 'the next run'} {doubt}.")
        if is_known:
            around.alerts.standing(self.rule, standing)
        return []

    def for_run(self, live: LiveRun) -> Results:
        """Give a run its decoder once that is trained, and another if its runs change."""
        run = live.run
        visits = self._around.visits
        settings = _settings(run.setup)
        if settings is None or run.brain is None or not run.is_bold:
            return []
        # A run that is next in line is of this sitting, and the decoder checks the head itself.
        undecided = visits.is_undecided(run)
        if undecided and self._around.state.unplaced[0].id != run.id:
            return []
        visit = visits.current if undecided else visits.visit_of(run)
        earlier = [r for r in (visit.runs if visit else ()) if r.started <= run.started]
        job = _Job.of(settings, (r for r in earlier if r.id != run.id))
        if (ids := [id for id, _ in job.runs]) == run.trained_on:
            return []
        if not set(run.trained_on or ()) <= set(ids):  # a run that is left out goes at once
            live.decode_with(None, None)
        if (result := self._result(job)) is None or (undecided and result[0] is None):
            return []
        model, doubt = result
        live.decode_with(model, ids)
        effect = "" if model else " Nothing is decoded, and the maps go on."
        return live.alert(self.rule, f"The decoder {doubt}.{effect}") if doubt else []

    def _result(self, job: _Job) -> tuple[bytes | None, str] | None:
        """The model and what is wrong with it; or None while it is not ready."""
        if not job.runs:
            return None, f"cannot be trained: this visit has no run of {' or '.join(job.protocols)}"
        jobs = self._around.jobs
        if self._around.unsettled() & {id for id, _ in job.runs}:
            jobs.forget(job)  # the run may have gone on since, or been corrected
            return None
        if not (future := jobs.want(job, partial(self._train, job), "slow", keep=True)).done():
            return None
        if error := future.exception():
            return None, f"cannot be trained: {str(error) or type(error).__name__}"
        model, is_proven = future.result()
        return model, "" if is_proven else "is not yet known to beat chance; it needs more runs"

    def _train(self, job: _Job) -> tuple[bytes, bool]:
        runs = [self._around.snapshot_of(id, started) for id, started in job.runs]
        model, is_proven = Training(runs, job.conditions).model()
        return pack_model(model), is_proven


def _settings(setup: Setup) -> DecoderSettings | None:
    settings = setup.protocol.decoder
    return settings if settings and settings.train_on else None
