"""Correcting a run of the current visit after it has ended.

The run is made again on a copy of its journal, which gains the record of the correction. Only when
the new folder is whole does it take the place of the old one, whose results it keeps as the
original. The request stays in the session's state until then, so a restart begins it again.

Repeats of the run are then made again too, so that their pooled maps hold what it now is.
"""

import shutil
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from boldstream.algorithms.core.resampling import Image
from boldstream.algorithms.errors import InputError
from boldstream.service.pipeline.anatomy.coregistration import coregistration_job
from boldstream.service.pipeline.anatomy.results import Coregistration
from boldstream.service.pipeline.anatomy.subject import Subject
from boldstream.service.pipeline.run import Run
from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.service.pipeline.verdict import unplaced_regions
from boldstream.service.protocols.setup import Setup
from boldstream.service.results.folder.reader import read_alerts, read_snapshot
from boldstream.service.results.folder.writer import write_results
from boldstream.service.session.needs.need import Need, Results, Surroundings
from boldstream.service.session.recovery import replay
from boldstream.service.session.state import Change
from boldstream.service.session.visit.findings import note_setup
from boldstream.service.session.visit.progress import poolable
from boldstream.service.session.visit.visits import NotNow
from boldstream.service.storage.journal import records
from boldstream.service.storage.replacement import Replacement
from boldstream.service.storage.visit_record import RunRecord, VisitRecord
from boldstream.streaming import Alert, Outbound, RunState


@dataclass(frozen=True)
class _Remade:
    run: Run
    saved: Snapshot
    is_changed: bool  # and not only pooled again


class Corrections(Need):
    """Remakes one run at a time, in the order asked."""

    rule = "correction"

    def __init__(self, around: Surroundings) -> None:
        super().__init__(around)
        self._data = around.data
        self._visits = around.visits
        self._changes = around.state.changes
        self._job: Future[_Remade] | None = None
        Replacement.settle(around.data.root)

    @property
    def pending(self) -> list[str]:
        """The ids of the runs whose results are about to change. Any thread may ask."""
        return self._around.changing

    def ask(self, id: str, change: Change) -> None:
        if not self._visits.record_of(id).has_reference:
            raise NotNow(f"run {id} has no results to correct")
        self._add(id, change)

    def pool_again(self, visit: VisitRecord, id: str, has_changed: bool = False) -> None:
        """Remake the ended runs whose pooled maps hold the run ``id`` wrongly, or lack it."""
        for record in visit.runs:
            if record.state == "running" or record.found is None or record.id in self._waiting:
                continue
            wanted = [each.id for each in poolable(visit, record)]
            is_concerned = id in (record.id, *record.after, *wanted)
            is_stale = wanted != record.after or (has_changed and id in wanted)
            if is_concerned and is_stale:
                self._add(record.id, Change())

    def pool_afresh(self, runs: Iterable[RunRecord]) -> None:
        """Remake ended runs that are to join another visit."""
        for record in runs:
            if record.found:
                self._add(record.id, Change())

    def for_visit(self) -> Results:
        """Start the next piece of work, or take note of one that is done."""
        if not self._changes:
            return []
        id, change = self._changes[0]
        if self._job is None and not (self._around.runs.unsaved or self._around.state.unplaced):
            self._job = self._start(id, change)
        if self._job is None or not self._job.done():
            return []
        job = self._job
        self._job = None
        del self._changes[0]
        if error := job.exception():
            self._around.state.save()
            self._around.alerts.warn(self.rule, f"Run {id} stays as it was: {error}.")
            return []
        news = self._take_note(job.result())
        self._around.state.save()
        return news

    @property
    def _waiting(self) -> list[str]:
        return self.pending[1:] if self._job else self.pending

    def _add(self, id: str, change: Change) -> None:
        self._changes.append((id, change))
        self._around.runs.close_for_good(id)
        self._around.state.save()

    def _start(self, id: str, change: Change) -> Future[_Remade]:
        t1 = None
        after: list[str] = []
        for visit, record in self._visits.with_id(id):
            t1 = self._visits.t1s.subject(visit.t1) if visit.t1 else None
            # Whether the run is still doubtful is only known once it is remade.
            hoped = replace(record, doubt=None)
            if change.setup:
                note_setup(hoped, change.setup)
            after = [run.id for run in poolable(visit, hoped)]
        job = partial(_remake, Replacement(self._data.root, id), change, after, t1)
        return self._around.jobs.start(job, "slow")

    def _take_note(self, remade: _Remade) -> list[Outbound]:
        run = remade.run
        self._visits.run_remade(run, remade.saved)
        self._around.runs.finaliser.report_visit_of(run.id)
        if remade.is_changed and (visit := self._visits.visit_of(run)):
            self.pool_again(visit, run.id, has_changed=True)
        regions = {name: found.regions for name, found in remade.saved.maps.items()}
        withdrawn = [alert for alert in remade.saved.alerts if alert.rule == "withdrawn"]
        folder = str(self._data.root / run.id)
        state = RunState(run.name, run.index, "saved", None, None, folder, regions, run.id)
        return [*withdrawn, state]


def _remake(
    replacement: Replacement, change: Change, after: list[str], t1: Callable[[], Subject] | None
) -> _Remade:
    if not (replacement.old / records.FILE).exists():
        raise InputError("its journal has been deleted")
    with replacement.workspace() as folder:
        shutil.copyfile(replacement.old / records.FILE, folder / records.FILE)
        live = replay(folder, None).live
        try:
            record = change.as_record(live.run.setup)
            anatomy = _coregistered(live.run, record.applied_to(live.run.setup), t1)
            needs_regions = change.setup or unplaced_regions(live.run.snapshot())
            masks = anatomy.masks if anatomy and needs_regions else None
            before = live.run
            live.correct(replace(record, masks=masks, after=after))
            alerts = live.finish_catch_up()
            if live.run is before:
                raise InputError(next(a.message for a in alerts if isinstance(a, Alert)))
            _save(live.run, anatomy, replacement.old)
            if not live.journal.flush():
                raise OSError(live.journal.trouble or "the disk does not answer")
        finally:
            live.close()
    return _Remade(live.run, read_snapshot(replacement.finish()), change != Change())


def _coregistered(
    run: Run, setup: Setup, t1: Callable[[], Subject] | None
) -> Coregistration | None:
    if run.brain is None or not (t1 or "t1" in setup.files or setup.carried):
        return None
    epi = Image(run.brain.reference, run.affine)
    return coregistration_job(setup, epi, run.brain.mask, t1, run.template_fit)()


def _save(run: Run, anatomy: Coregistration | None, old: Path) -> None:
    if anatomy:
        run.await_coregistration(result := Future[Coregistration]())
        result.set_result(anatomy)
    for alert in read_alerts(old):
        if alert.acknowledged:
            run.alerts.acknowledge(int(alert.id.rpartition(":")[2]))
    write_results(run.final_state(), "serve")
