"""Saving ended runs on a thread of its own, so that no volume or request waits for a save."""

import logging
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from boldstream.algorithms.errors import InputError
from boldstream.service.pipeline.snapshot import FinalState
from boldstream.service.results.folder.reader import read_alerts
from boldstream.service.results.folder.writer import write_alerts, write_results
from boldstream.service.results.report.visit_page import keep_report
from boldstream.service.session.alerting import ServiceAlerts
from boldstream.service.session.live_run import LiveRun
from boldstream.service.storage.data_folder import DataFolder
from boldstream.service.storage.visit_record import visit_of
from boldstream.streaming import RunState

log = logging.getLogger(__name__)

_RETRY = 5.0  # seconds


@dataclass(eq=False)
class _Save:
    """One save of a run. It reads ``final`` and never the run, which may go on meanwhile."""

    live: LiveRun
    final: FinalState | None
    failure: str | None
    keep: bool
    done: bool = False


class Finaliser:
    """Holds each ended run until it is saved. A run that the disk will not take is tried again.

    A run that may yet go on is kept in memory after its save too, until `release`.
    """

    def __init__(self, data: DataFolder, alerts: ServiceAlerts) -> None:
        self._alerts = alerts
        self._data, self._thread = data, ThreadPoolExecutor(1, "finaliser")
        self._closing, self._wake = False, threading.Event()
        # The lock is held for a folder's renaming at the most.
        self._lock = threading.Lock()
        self._saves: dict[str, _Save] = {}
        self._results: list[RunState] = []
        self._reports_due: set[Path] = set()
        self._given_up: list[LiveRun] = []
        self.is_failing = False
        self.released = 0  # runs so far whose memory has been let go

    @property
    def unsaved(self) -> dict[str, LiveRun]:
        """The runs that wait for their save, by id. Any thread may ask."""
        return {id: save.live for id, save in list(self._saves.items()) if not save.done}

    def save(self, live: LiveRun, keep: bool) -> None:
        """Note what the run holds now, and have that written."""
        final, failure = None, live.failure and "its analysis had failed"
        try:
            final = None if failure else live.run.final_state()
        except Exception as error:
            log.exception("could not gather the results of run %r", live.run.name)
            failure = str(error)
        save = self._saves[live.run.id] = _Save(live, final, failure, keep)
        self._submit(f"save run {live.run.id}", partial(self._persist, save))
        self.report_visit_of(live.run.id)

    def report_visit_of(self, id: str) -> None:
        """Have the report of a finished run's visit brought up to date."""
        with suppress(RuntimeError):  # the service may be closing
            self._thread.submit(self._report_visit_of, id)

    def report_visit(self, folder: Path) -> None:
        """Have the report in a visit's folder brought up to date. Any thread may ask."""
        with self._lock, suppress(RuntimeError):  # the service may be closing
            if folder not in self._reports_due:
                self._thread.submit(self._keep_report, folder)
                self._reports_due.add(folder)

    def take_back(self, id: str) -> LiveRun | None:
        """Return a run that is still in memory, without waiting. A save under way is discarded."""
        with self._lock:
            if (save := self._saves.pop(id, None)) is None:
                return None
            self._results = [state for state in self._results if state.id != id]
        self._wake.set()
        try:
            if save.done:
                self._data.reopen(id)
        except OSError:
            save.live.close()
            raise
        return save.live

    def release(self, wanted: Callable[[LiveRun], bool] = lambda _: False) -> None:
        """Stop keeping the runs that are not ``wanted``, as soon as each is saved."""
        with self._lock:
            for save in list(self._saves.values()):
                save.keep = save.keep and wanted(save.live)
                if save.done and not save.keep:
                    self._drop(save)

    def take_results(self) -> list[RunState]:
        """Return the results of the saves since the last call."""
        if not self._results:
            return []
        with self._lock:
            results, self._results = self._results, []
        return results

    def take_given_up(self) -> list[LiveRun]:
        """The runs since the last call of which a shutdown could not even keep the journal."""
        with self._lock:
            lost, self._given_up = self._given_up, []
        return lost

    def acknowledge(self, id: str, alert: str) -> None:
        """Mark an alert of a run that has ended."""
        if save := self._saves.get(id):  # in case the run goes on
            save.live.acknowledge(int(alert.rpartition(":")[2]))

        def mark() -> None:
            if folder := self._data.folder(id):
                alerts = read_alerts(folder)
                write_alerts(
                    folder, [replace(a, acknowledged=True) if a.id == alert else a for a in alerts]
                )

        self._submit(f"note an acknowledgement in run {id}", mark)

    def held_up(self, live: LiveRun, trouble: str) -> RunState:
        """Tell of an ended run that the disk does not take yet. Gives the state to publish."""
        reason = f"could not be saved: {trouble}"
        self._alerts.warn(
            "disk",
            f"Run {live.run.id} {reason}. Free some space, and do not restart the service: "
            "saving is tried again until it works.",
        )
        return live.state("failed", reason)

    def close(self) -> None:
        """Try each save once more, and wait for that."""
        self._closing = True
        self._wake.set()
        self._thread.shutdown()
        self.release()

    def _submit(self, what: str, job: Callable[[], None]) -> None:
        def reporting() -> None:
            try:
                job()
            except Exception as error:
                if not isinstance(error, InputError | OSError):
                    log.exception("could not %s", what)
                self._alerts.warn("disk", f"Could not {what}: {error}.")

        self._thread.submit(reporting)

    def _report_visit_of(self, id: str) -> None:
        if (folder := self._data.folder(id)) and (visit := visit_of(folder)):
            self._keep_report(visit)

    def _keep_report(self, folder: Path) -> None:
        """A failure is only logged, since the API and `export` make the report afresh."""
        with self._lock:
            self._reports_due.discard(folder)
        try:
            keep_report(folder)
        except (InputError, OSError) as error:
            log.warning("could not write the visit's report: %s", error)
        except Exception:
            log.exception("could not write the report of visit %s", folder.name)

    def _is_wanted(self, save: _Save) -> bool:
        return self._saves.get(save.live.run.id) is save

    def _persist(self, save: _Save) -> None:
        run, told = save.live.run, False
        try:
            while self._is_wanted(save):
                try:
                    return self._write(save)
                except OSError as error:
                    self.is_failing = True
                    if not told:
                        told = True
                        self._report(save, error.strerror or str(error))
                if self._closing:
                    if not save.live.journal.is_whole:  # else the next start saves it
                        self._given_up.append(save.live)
                    log.error("gave up saving run %r; its journal is in %s", run.name, run.folder)
                    return None
                self._wake.wait(_RETRY)
                self._wake.clear()
        finally:
            self.is_failing = False
            with self._lock:
                if self._is_wanted(save) and not (save.done and save.keep):
                    self._drop(save)

    def _write(self, save: _Save) -> None:
        live, id, regions, failure = save.live, save.live.run.id, None, save.failure
        if not live.journal.flush(timeout=3.0):
            raise OSError(live.journal.trouble or "the disk does not answer")
        try:
            if save.final:
                summary = write_results(save.final, "serve")
                regions = {name: contrast.regions for name, contrast in summary.contrasts.items()}
        except OSError:
            raise
        except Exception as error:  # the journal is still worth keeping
            if self._is_wanted(save):
                log.exception("could not write the results of run %r", live.run.name)
            failure = str(error) or type(error).__name__
        self._data.sync(id)
        with self._lock:
            if not self._is_wanted(save):
                return
            folder = str(self._data.finish(id))
            save.done, save.final = True, None
            state = live.state("saved", failure and f"only the journal was saved: {failure}")
            self._results.append(replace(state, folder=folder, regions=regions))
        self._data.sync_names()

    def _report(self, save: _Save, trouble: str) -> None:
        with self._lock:
            if self._is_wanted(save):
                self._results.append(self.held_up(save.live, trouble))

    def _drop(self, save: _Save) -> None:
        del self._saves[save.live.run.id]
        save.live.close()
        self.released += 1
