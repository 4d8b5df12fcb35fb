"""Setting up a run's coregistration, for the service and for a recording."""

from collections.abc import Callable
from concurrent.futures import Future
from functools import lru_cache, partial
from pathlib import Path

from boldstream.algorithms.errors import InputError
from boldstream.algorithms.resampling import Image
from boldstream.service.anatomy.results import Survey
from boldstream.service.anatomy.subject import Subject
from boldstream.service.anatomy.survey import survey
from boldstream.service.runs.run import Run
from boldstream.streaming.files.images import read_image


def coregistration_job(run: Run, sent: Callable[[], Subject] | None) -> Callable[[], Survey]:
    """The slow work for a run that has its reference. ``sent`` gives the scanner's T1, if any."""
    assert run.brain
    setup, epi = run.setup, Image(run.brain.reference, run.affine)

    def subject() -> Subject | None:
        if (name := setup.files.get("t1")) is None or (sent and not Path(name).exists()):
            return sent() if sent else None
        return _from_file(name, Path(name).stat().st_mtime_ns if Path(name).exists() else 0)

    return partial(survey, setup, epi, run.brain.mask, subject)


def coregister_now(run: Run) -> None:
    """Call after each volume of a recording. It waits, and a problem raises InputError."""
    if run.coregistration is None and run.brain and ("t1" in run.setup.files or run.setup.carried):
        found = coregistration_job(run, None)()
        if found.problems:
            raise InputError(found.problems[0])
        run.await_coregistration(result := Future[Survey]())
        result.set_result(found)
    if run.coregistration and run.placing_due:
        run.place(run.coregistration.result().masks)


@lru_cache(1)
def _from_file(name: str, _modified: int) -> Subject:
    return Subject(Image(*read_image(name)))
