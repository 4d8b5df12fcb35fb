"""Finishing runs' folders, off the path of the next run's volumes."""

import logging
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from msgspec.structs import replace

from boldstream.algorithms.errors import InputError
from boldstream.service.runs.folder import write_alerts, write_results
from boldstream.service.runs.live import LiveRun
from boldstream.service.runs.run import Emit
from boldstream.service.runs.saved import read_alerts
from boldstream.service.runs.store import Store
from boldstream.streaming import RunState

log = logging.getLogger(__name__)

_RETRY = 5.0  # seconds
_MOST_HELD = 3  # runs in memory for a disk that takes none


class Saver:
    """A run that the disk will not take is tried again. ``notify`` raises a service alert."""

    def __init__(self, store: Store, emit: Emit, notify: Callable[[str, str], None]) -> None:
        self._store, self._emit, self._notify = store, emit, notify
        self._thread = ThreadPoolExecutor(1, "saver")
        self._closing, self._hurry = False, threading.Event()
        self._jobs: dict[str, Future[None]] = {}
        self.unsaved: dict[str, LiveRun] = {}

    def save(self, live: LiveRun) -> None:
        self.unsaved[live.run.id] = live
        self._jobs = {id: job for id, job in self._jobs.items() if not job.done()}
        self._jobs[live.run.id] = self._thread.submit(self._persist, live)

    def take_back(self, id: str) -> LiveRun | None:
        """Wait until a run is saved, or return it if the disk would not have it."""
        live = self.unsaved.pop(id, None)
        if job := self._jobs.get(id):
            self._hurry.set()
            if not job.cancel():
                job.result()
        return live if live and not live.journal.closed else None

    def acknowledge(self, id: str, alert: str) -> None:
        """Mark an alert in the folder of a run that has ended."""

        def mark() -> None:
            if folder := self._store.folder(id):
                alerts = read_alerts(folder)
                write_alerts(
                    folder, [replace(a, acknowledged=True) if a.id == alert else a for a in alerts]
                )

        self._thread.submit(mark)

    def close(self) -> None:
        self._closing = True
        self._hurry.set()
        self._thread.shutdown()

    def _persist(self, live: LiveRun) -> None:
        run, told = live.run, False
        while run.id in self.unsaved:
            try:
                self._write(live)
                break
            except OSError as error:
                if not told:
                    told, reason = True, f"could not be saved: {error.strerror or error}"
                    self._emit(RunState(run.name, run.pipeline.index, "failed", reason, id=run.id))
                    self._notify(
                        "disk",
                        f"Run {run.name} {reason}. Free some space, and do not restart the "
                        "service: saving is tried again until it works.",
                    )
            if len(self.unsaved) > _MOST_HELD or self._closing:
                log.error("gave up saving run %r; its journal is in %s", run.name, run.folder)
                break
            self._hurry.wait(_RETRY)
            self._hurry.clear()
        if live.journal.closed or run.id in self.unsaved:
            self.unsaved.pop(run.id, None)
            run.close()

    def _write(self, live: LiveRun) -> None:
        run, regions = live.run, None
        if not live.journal.close(timeout=3.0):
            raise OSError(live.journal.trouble)
        try:
            if live.broken:
                raise InputError("its analysis had failed")
            summary = write_results(run, "serve")
            regions = {name: contrast.regions for name, contrast in summary.contrasts.items()}
        except OSError:
            raise
        except Exception as error:  # the journal is still worth its place among the runs
            if not live.broken:
                log.exception("could not write the results of run %r", run.name)
            reason = f"only the journal was saved: {error}"
        folder = str(self._store.finish(run.id))
        state = RunState(run.name, run.pipeline.index, "saved", folder=folder, id=run.id)
        self._emit(replace(state, regions=regions, reason=None if regions is not None else reason))
