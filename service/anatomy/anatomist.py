"""When a run's anatomy is worked out, and when that takes effect."""

import logging
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path

from boldstream.algorithms.errors import InputError
from boldstream.algorithms.resampling import Image
from boldstream.service.anatomy.results import Survey
from boldstream.service.anatomy.subject import Subject
from boldstream.service.anatomy.survey import survey
from boldstream.service.protocols.library import Library
from boldstream.service.runs.live import LiveRun
from boldstream.service.runs.run import Run
from boldstream.service.sidelines import give_way
from boldstream.streaming import Structural
from boldstream.streaming.files.images import read_image

log = logging.getLogger(__name__)

_VISIT = 4 * 3600.0  # seconds for which a structural image is taken to be of the present subject


class Anatomist:
    """Structural images are kept in memory only, since they show a face."""

    def __init__(self) -> None:
        self._latest: tuple[str | None, float, Callable[[], Subject]] | None = None
        self._jobs: queue.SimpleQueue[Callable[[], object]] = queue.SimpleQueue()
        self._thread: threading.Thread | None = None

    def offer(self, structural: Structural, library: Library) -> None:
        """Begin at once on whatever a protocol may come to ask of it."""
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

    def attend(self, live: LiveRun) -> None:
        """Call after each volume. It never waits."""
        run, pipeline = live.run, live.run.pipeline
        if run.survey is None and run.brain:
            sent = self._sent(pipeline.geometry.study)
            # A T1 that is yet to come still has until the regions are due.
            if sent or "t1" in pipeline.setup.files or pipeline.placing_due or _needs_no_t1(run):
                run.survey = Future()
                self._submit(partial(_settle, run.survey, _job(run, sent)))
        if run.survey and run.survey.done():
            found = run.survey.result()
            said = {alert.message for alert in run.alerts} if found.problems else set()
            while found.problems:
                if (problem := found.problems.pop(0)) not in said:
                    live.alert("anatomy", problem)
            if pipeline.placing_due:
                live.place(found.masks)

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
        give_way()
        while True:
            try:
                self._jobs.get()()
            except Exception:
                log.exception("the work on an anatomical image failed")


def survey_at_once(run: Run) -> None:
    """What `Anatomist.attend` does, for a recording: it waits, and a problem raises InputError."""
    setup = run.pipeline.setup
    if run.survey is None and run.brain and ("t1" in setup.files or setup.carried):
        run.survey = Future()
        run.survey.set_result(found := _job(run, None)())
        if found.problems:
            raise InputError(found.problems[0])
    if run.survey and run.pipeline.placing_due:
        run.pipeline.place(run.survey.result().masks)


def _needs_no_t1(run: Run) -> bool:
    setup = run.pipeline.setup
    return {setup.protocol.regions[name].space for name in setup.carried} == {"run"}


def _job(run: Run, sent: Callable[[], Subject] | None) -> Callable[[], Survey]:
    assert run.brain
    setup, epi = run.pipeline.setup, Image(run.brain.reference, run.pipeline.geometry.affine)

    def subject() -> Subject | None:
        if (name := setup.files.get("t1")) is None or (sent and not Path(name).exists()):
            return sent() if sent else None
        return _from_file(name, Path(name).stat().st_mtime_ns if Path(name).exists() else 0)

    return partial(survey, setup, epi, run.brain.mask, subject)


@lru_cache(1)
def _from_file(name: str, _: int) -> Subject:
    return Subject(Image(*read_image(name)))


def _settle(future: Future[Survey], job: Callable[[], Survey]) -> None:
    try:
        future.set_result(job())
    except Exception as error:
        future.set_result(Survey(problems=[f"Anatomy is not used, as it failed: {error}."]))
        raise
