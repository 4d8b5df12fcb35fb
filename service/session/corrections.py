"""Correcting a run of the current visit after it has ended.

The run is made again on a copy of its journal, which gains the record of the correction. Only when
the new folder is whole does it take the place of the old one, whose results it keeps as the
original. So a crash on the way loses the request, and nothing else.

Repeats of the run are then made again too, so that their pooled maps hold what it now is.
"""

import logging
import shutil
import threading
from collections.abc import Callable, Collection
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
from boldstream.service.protocols.correction import Correction
from boldstream.service.protocols.setup import Setup
from boldstream.service.results.folder.reader import read_alerts, read_snapshot
from boldstream.service.results.folder.writer import write_results
from boldstream.service.runtime import lower_priority
from boldstream.service.session.announcements import Problem
from boldstream.service.session.recovery import replay
from boldstream.service.session.visit.findings import note_setup
from boldstream.service.session.visit.progress import poolable
from boldstream.service.session.visit.visits import NotNow, Visits
from boldstream.service.storage.data_folder import DataFolder
from boldstream.service.storage.journal import records
from boldstream.service.storage.replacement import Replacement
from boldstream.service.storage.visit_record import RunRecord, VisitRecord
from boldstream.streaming import Alert, Outbound, RunState

log = logging.getLogger(__name__)

RULE = "correction"


@dataclass(frozen=True)
class Change:
    """What is asked for. What is None stays as it is; another ``setup`` starts uncorrected."""

    shift_s: float | None = None
    ignore: tuple[tuple[float, float], ...] | None = None
    setup: Setup | None = None

    def as_record(self, present: Setup) -> records.Corrected:
        made = Correction() if self.setup else present.correction
        shift_s = made.shift_s if self.shift_s is None else self.shift_s
        ignore = made.ignore if self.ignore is None else self.ignore
        setup = self.setup
        if setup:
            setup = setup.overridden(tr=setup.protocol.tr or present.protocol.tr)
        return records.Corrected(Correction(shift_s, ignore), setup)


@dataclass(frozen=True)
class _Remade:
    run: Run
    saved: Snapshot


@dataclass(eq=False)
class _Remaking:
    visit: VisitRecord
    record: RunRecord
    change: Change
    result: Future[_Remade] | None = None


class Corrections:
    """Remakes one run at a time, in the order asked. Hold the session's lock for every call."""

    def __init__(self, data: DataFolder, visits: Visits) -> None:
        self._data = data
        self._visits = visits
        self._requests: list[_Remaking] = []
        Replacement.settle(data.root)

    @property
    def pending(self) -> list[str]:
        """The ids of the runs whose results are about to change. Any thread may ask."""
        return [request.record.id for request in list(self._requests)]

    def ask(self, id: str, change: Change, saving: Collection[str]) -> None:
        record = self._visits.record_of(id)
        if not record.has_reference:
            raise NotNow(f"run {id} has no results to correct")
        if id not in saving and not (self._data.root / id / records.FILE).exists():
            raise NotNow(f"the journal of run {id} has been deleted, so it cannot be redone")
        self._requests.append(_Remaking(self._visits.current, record, change))

    def pool_again(self, visit: VisitRecord, id: str, has_changed: bool = False) -> None:
        """Remake the ended runs whose pooled maps hold the run ``id`` wrongly, or lack it."""
        for record in visit.runs:
            if record.state == "running" or record.found is None or record.id in self.pending:
                continue
            wanted = [each.id for each in poolable(visit, record)]
            is_concerned = id in (record.id, *record.after, *wanted)
            is_stale = is_concerned and (wanted != record.after or (has_changed and id in wanted))
            if wanted and is_stale and (self._data.root / record.id / records.FILE).exists():
                self._requests.append(_Remaking(visit, record, Change()))

    def poll(self, saving: Collection[str]) -> list[Outbound | Problem]:
        """Start the next piece of work, or put a finished one in place. It never waits."""
        if not self._requests:
            return []
        request = self._requests[0]
        if request.result is None:
            if not saving:
                request.result = self._start(request)
            return []
        if not request.result.done():
            return []
        del self._requests[0]
        try:
            return self._put_in_place(request, request.result.result())
        except Exception as error:
            if not isinstance(error, InputError | OSError):
                log.exception("could not correct run %r", request.record.id)
            return [Problem(RULE, f"Run {request.record.id} stays as it was: {error}.")]

    def _start(self, request: _Remaking) -> Future[_Remade]:
        visit, record = request.visit, request.record
        t1 = self._visits.t1s.subject(visit.t1) if visit.t1 else None
        # Whether the run is still doubtful is only known once it is remade.
        hoped = replace(record, doubt=None)
        if request.change.setup:
            note_setup(hoped, request.change.setup)
        after = [run.id for run in poolable(visit, hoped)]
        job = partial(_remake, Replacement(self._data.root, record.id), request.change, after, t1)
        result: Future[_Remade] = Future()
        # A daemon, so that it does not hold up a shutdown.
        threading.Thread(target=_settle, args=(result, job), name="correction", daemon=True).start()
        return result

    def _put_in_place(self, request: _Remaking, remade: _Remade) -> list[Outbound | Problem]:
        run, saved = remade.run, remade.saved
        folder = Replacement(self._data.root, run.id).finish()
        self._visits.run_remade(run, saved)
        if request.change != Change():
            self.pool_again(request.visit, run.id, has_changed=True)
        regions = {name: found.regions for name, found in saved.maps.items()}
        withdrawn: list[Alert] = [alert for alert in saved.alerts if alert.rule == "withdrawn"]
        state = RunState(run.name, run.index, "saved", None, None, str(folder), regions, run.id)
        return [*withdrawn, state]


def _settle(result: Future[_Remade], job: Callable[[], _Remade]) -> None:
    lower_priority()
    try:
        result.set_result(job())
    except Exception as error:
        result.set_exception(error)


def _remake(
    replacement: Replacement, change: Change, after: list[str], t1: Callable[[], Subject] | None
) -> _Remade:
    with replacement.workspace() as folder:
        shutil.copyfile(replacement.old / records.FILE, folder / records.FILE)
        live = replay(folder, None).live
        try:
            record = change.as_record(live.run.setup)
            anatomy = _coregistered(live.run, record.applied_to(live.run.setup), t1)
            masks = anatomy.masks if anatomy and change.setup else None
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
        return _Remade(live.run, read_snapshot(folder))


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
