"""When a run's anatomy is worked out, and when that takes effect."""

import logging
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from boldstream.algorithms.anatomy.linear import SAME_HEAD
from boldstream.algorithms.core.resampling import Image
from boldstream.algorithms.errors import InputError
from boldstream.service.pipeline.anatomy.coregistration import coregistration_job
from boldstream.service.pipeline.anatomy.results import Coregistration
from boldstream.service.pipeline.run import Run
from boldstream.service.pipeline.snapshot import Brain
from boldstream.service.protocols.setup import Setup
from boldstream.service.session.live_run import LiveRun
from boldstream.service.session.needs.need import Need, Results, Surroundings
from boldstream.service.session.visit.structurals import t1_for
from boldstream.service.storage.visit_record import T1Record
from boldstream.streaming import Inbound, Outbound, Structural

log = logging.getLogger(__name__)


class AnatomyNeed(Need):
    """Registers runs to structural images.

    A whole image is kept in memory only, since it shows a face. The visit gets its brain.
    """

    rule = "anatomy"

    def __init__(self, around: Surroundings) -> None:
        super().__init__(around)
        self._visits = around.visits
        self._start = partial(around.jobs.start, lane="anatomy")
        self._stripping: list[tuple[T1Record, Future[Image | None]]] = []
        self._trying: list[tuple[Run, T1Record, Future[Coregistration]]] = []

    def heard(self, message: Inbound) -> None:
        """Take a structural image, and start the registrations that a protocol may need."""
        if not isinstance(message, Structural):
            return
        t1 = self._visits.take_t1(message)
        subject = self._visits.t1s.subject(t1)
        library = self._around.library
        setups = [library.default, *library.named.values()]

        def strip() -> Image | None:
            return subject().brain() if self._visits.visit_with(t1) else None

        def prepare() -> None:
            for setup in setups:
                with suppress(InputError):  # the run that needs it will report it
                    if self._visits.visit_with(t1) and setup.protocol.anatomy.template:
                        subject().warp(setup)
                    if self._visits.visit_with(t1) and setup.protocol.anatomy.atlas:
                        subject().labels(setup)

        log.info("took the structural image %r", message.run)
        self._stripping.append((t1, self._around.jobs.start(strip, "anatomy")))
        self._start(prepare)

    def for_visit(self) -> Results:
        """Give the visits the brains that are ready, and what has been learnt of their T1s."""
        visits = self._visits
        for t1, brain in list(self._stripping):
            if (visit := visits.visit_with(t1)) and not brain.done():
                continue
            self._stripping.remove((t1, brain))
            if visit and (error := brain.exception()):
                log.warning("the T1 is not stored, and a restart will forget it: %s", error)
            elif visit and (image := brain.result()):
                visits.store.write_t1(visit.id, t1.file, image)
        for run, t1, result in list(self._trying):
            if result.done() and not visits.is_undecided(run):
                self._trying.remove((run, t1, result))
                visits.t1_tried(run, t1, result.result().anatomy is not None)
        return ()

    def after_volume(self, live: LiveRun) -> Results:
        return self.for_run(live)

    def for_run(self, live: LiveRun) -> Results:
        """Start a run's coregistration, or use its result, if either is due."""
        run = live.run
        alerts: list[Outbound] = []
        if (fit := run.template_fit) and run.has_events and not fit.started:
            fit.started = True
            self._start(fit.result)
        if run.coregistration is None and run.brain:
            self._register_if_due(run, run.brain)
        if run.coregistration and run.coregistration.done():
            found = run.coregistration.result()
            for problem in found.problems:
                if not run.alerts.has("anatomy", problem):
                    alerts += live.alert("anatomy", problem)
            if run.placing_due:
                live.place(found.masks)
        return alerts

    def _register_if_due(self, run: Run, brain: Brain) -> None:
        visits, setup = self._visits, run.setup
        undecided = visits.is_undecided(run)
        visit = visits.current if undecided else visits.visit_of(run)
        t1 = t1_for(visit, run.study, undecided) if visit else None
        if undecided and visit and visit.t1 and not t1:
            return  # the visit's T1 is only for the visit's head
        # A T1 that is yet to come still has until the regions are due.
        if not (t1 or "t1" in setup.files or run.placing_due or _needs_no_t1(run)):
            return
        run.await_coregistration(result := Future[Coregistration]())
        if t1 and "t1" not in setup.files:
            self._trying.append((run, t1, result))
            if t1.doubtful or (undecided and visit and visit.runs and not t1.study):
                setup = _checking_the_head(setup)
        epi, sent = Image(brain.reference, run.affine), visits.t1s.subject(t1) if t1 else None
        job = coregistration_job(setup, epi, brain.mask, sent, run.template_fit)
        self._start(partial(_settle, result, job))


def _needs_no_t1(run: Run) -> bool:
    protocol = run.setup.protocol
    regions = [protocol.regions[name] for name in run.setup.carried]
    return bool(regions) and all(r.space == "run" or protocol.in_standard_atlas(r) for r in regions)


def _checking_the_head(setup: Setup) -> Setup:
    """A T1 that may be of the subject before is checked, whatever the protocol says."""
    settings = setup.protocol.anatomy
    settings = replace(settings, least_agreement=max(settings.least_agreement, SAME_HEAD))
    return replace(setup, protocol=replace(setup.protocol, anatomy=settings))


def _settle(future: Future[Coregistration], job: Callable[[], Coregistration]) -> None:
    try:
        future.set_result(job())
    except Exception as error:
        future.set_result(Coregistration(problems=[f"Anatomy is not used, as it failed: {error}."]))
        raise
