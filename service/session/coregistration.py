"""When a run's anatomy is worked out, and when that takes effect."""

import logging
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import lru_cache, partial

from boldstream.algorithms.core.resampling import Image
from boldstream.algorithms.errors import InputError
from boldstream.service.pipeline.anatomy.coregistration import coregistration_job
from boldstream.service.pipeline.anatomy.results import Coregistration
from boldstream.service.pipeline.anatomy.subject import Subject
from boldstream.service.pipeline.run import Run
from boldstream.service.protocols.library import ProtocolLibrary
from boldstream.service.runtime import lower_priority
from boldstream.service.session.live_run import LiveRun
from boldstream.streaming import Outbound, Structural

log = logging.getLogger(__name__)

_VISIT = 4 * 3600.0  # seconds for which a structural image is taken to be of the present subject


class CoregistrationWorker:
    """Registers runs to structural images in the background.

    Structural images are kept in memory only, since they show a face.
    """

    def __init__(self) -> None:
        self._latest: tuple[str | None, float, Callable[[], Subject]] | None = None
        self._jobs: queue.SimpleQueue[Callable[[], object]] = queue.SimpleQueue()
        self._thread: threading.Thread | None = None

    def offer(self, structural: Structural, library: ProtocolLibrary) -> None:
        """Take a structural image, and start the registrations that a protocol may need."""
        subject = lru_cache(1)(lambda: Subject(Image(structural.data, structural.affine)))
        self._latest = mine = structural.study, time.monotonic(), subject

        def prepare() -> None:
            for setup in (library.default, *library.named.values()):
                with suppress(InputError):  # the run that needs it will report it
                    if self._latest is mine and setup.protocol.anatomy.template:
                        subject().warp(setup)
                    if self._latest is mine and setup.protocol.anatomy.atlas:
                        subject().labels(setup)

        log.info("took the structural image %r", structural.run)
        self._submit(prepare)

    def poll(self, live: LiveRun) -> list[Outbound]:
        """Start a run's coregistration, or use its result, if either is due. It never waits."""
        run, alerts = live.run, []
        if (fit := run.template_fit) and run.has_events and not fit.started:
            fit.started = True
            self._submit(fit.result)
        if run.coregistration is None and run.brain:
            sent = self._sent(run.study)
            # A T1 that is yet to come still has until the regions are due.
            if sent or "t1" in run.setup.files or run.placing_due or _needs_no_t1(run):
                run.await_coregistration(result := Future[Coregistration]())
                epi = Image(run.brain.reference, run.affine)
                job = coregistration_job(run.setup, epi, run.brain.mask, sent, fit)
                self._submit(partial(_settle, result, job))
        if run.coregistration and run.coregistration.done():
            found = run.coregistration.result()
            for problem in found.problems:
                if not run.alerts.has("anatomy", problem):
                    alerts += live.alert("anatomy", problem)
            if run.placing_due:
                live.place(found.masks)
        return alerts

    def _sent(self, study: str | None) -> Callable[[], Subject] | None:
        if self._latest and time.monotonic() - self._latest[1] > _VISIT:
            self._latest = None
        return self._latest[2] if self._latest and self._latest[0] in (None, study) else None

    def _submit(self, job: Callable[[], object]) -> None:
        if self._thread is None:  # a daemon, so that no registration holds up a shutdown
            self._thread = threading.Thread(target=self._work, name="anatomy", daemon=True)
            self._thread.start()
        self._jobs.put(job)

    def _work(self) -> None:
        lower_priority()
        while True:
            try:
                self._jobs.get()()
            except Exception:
                log.exception("the work on an anatomical image failed")


def _needs_no_t1(run: Run) -> bool:
    protocol = run.setup.protocol
    regions = [protocol.regions[name] for name in run.setup.carried]
    return bool(regions) and all(r.space == "run" or protocol.in_standard_atlas(r) for r in regions)


def _settle(future: Future[Coregistration], job: Callable[[], Coregistration]) -> None:
    try:
        future.set_result(job())
    except Exception as error:
        future.set_result(Coregistration(problems=[f"Anatomy is not used, as it failed: {error}."]))
        raise
