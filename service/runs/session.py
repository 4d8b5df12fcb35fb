"""Which run each message belongs to, and when runs begin and end."""

import logging
from concurrent.futures import ThreadPoolExecutor
from time import perf_counter

from boldstream.algorithms.errors import InputError
from boldstream.service.protocols.library import Library
from boldstream.service.protocols.setup import Setup
from boldstream.service.runs.folder import write_results
from boldstream.service.runs.run import Emit, Run
from boldstream.service.runs.store import Store
from boldstream.streaming import Inbound, RunEnd, RunStart, RunState, RunUpdate, Volume

log = logging.getLogger(__name__)


class Session:
    """One scanner's runs, one after another. A run ends after ``silence`` seconds, or 4 TR."""

    def __init__(self, store: Store, library: Library, emit: Emit, silence: float) -> None:
        self._store, self._library, self._emit, self._silence = store, library, emit, silence
        self.run: Run | None = None
        self._announced: dict[str, Setup] = {}
        self._heard = perf_counter()
        self._saver = ThreadPoolExecutor(1, "saver")

    def handle(self, message: Inbound, arrived: float) -> None:
        """Act on a message, or raise InputError with the reason for refusing it."""
        match message:
            case Volume():
                self._volume(message, arrived)
            case RunStart():
                self._announced = {message.run: self._library.announced(message)}
                self.end("next run")
            case RunUpdate() if setup := self._announced.get(message.run):
                events = [*(setup.events or ()), *message.events]
                self._announced[message.run] = setup.overridden(events, volumes=message.volumes)
            case RunUpdate():
                self._named(message.run).update(message.events, message.volumes)
            case RunEnd() if self._announced.pop(message.run, None) is None:
                self._named(message.run)
                self.end("run.end")

    def tick(self) -> None:
        """Call often, to notice silence."""
        if self.run:
            patience = max(self._silence, 4 * self.run.pipeline.geometry.tr)
            if perf_counter() - self._heard > patience:
                self.end("silence")

    def end(self, reason: str) -> None:
        if run := self.run:
            self.run = None
            self._emit(RunState(run.name, run.pipeline.index, "ended", reason))
            self._saver.submit(self._save, run, reason)

    def close(self) -> None:
        self.end("shutdown")
        self._saver.shutdown()

    def _named(self, name: str) -> Run:
        if self.run is None or self.run.name != name:
            raise InputError(f"no run named {name!r} is in progress")
        return self.run

    def _volume(self, volume: Volume, arrived: float) -> None:
        if self.run is None or self.run.name != volume.run:
            self.end("next run")
            setup = self._announced.pop(volume.run, None) or self._library.default
            self.run = Run(self._store.new_id(volume.run), volume, setup, self._emit)
            planned = self.run.pipeline.plan.volumes
            self._emit(RunState(volume.run, volume.index, "started", volumes=planned))
        elif volume.index <= self.run.pipeline.index:
            raise InputError(f"volume {volume.index} is not after {self.run.pipeline.index}")
        elif change := self.run.pipeline.geometry.change(volume):
            raise InputError(f"{change}; start a new run")
        self.run.process(volume, arrived)
        self._heard = perf_counter()

    def _save(self, run: Run, reason: str) -> None:
        index = run.pipeline.index
        try:
            summary = write_results(run, self._store.workspace(run.id), "serve", reason)
            folder = str(self._store.finish(run.id))
            regions = {name: contrast.regions for name, contrast in summary.contrasts.items()}
            self._emit(RunState(run.name, index, "saved", folder=folder, regions=regions))
        except Exception as error:
            log.exception("could not save run %r", run.name)
            self._emit(RunState(run.name, index, "failed", f"could not be saved: {error}"))
        finally:
            run.close()
