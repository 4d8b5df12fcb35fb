"""Whether a run shows the subject of a visit."""

import logging
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Literal

from boldstream.algorithms.core.resampling import Image
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.motion.between_runs import align
from boldstream.service.jobs import Jobs
from boldstream.service.pipeline.run import Run
from boldstream.service.storage import layout
from boldstream.service.storage.visit_record import RunRecord, VisitRecord
from boldstream.streaming.files.images import read_image
from boldstream.streaming.messages.series_kinds import BOLD

log = logging.getLogger(__name__)

Likeness = Literal["same", "different", "unknown"]

LONGEST_BREAK = 2 * 3600.0  # seconds within one sitting
_FEWEST_SLICES = 12  # a thinner slab cannot be relied on to be found in another grid
_MOST_COMPARED = 3
_MOST_KEPT = 6  # reference volumes in memory; older ones are read from their folders
_LAST_WAIT = 10.0  # seconds for a comparison, when the service stops


class HeadComparer:
    """Compares a run's head with those of a visit's runs, in the background."""

    def __init__(self, data_folder: Path, jobs: Jobs) -> None:
        self._data_folder = data_folder
        self._jobs = jobs
        self._kept: dict[str, Image] = {}
        self._latest: Future[Likeness] | None = None

    def keep(self, run: Run) -> None:
        """Note a run's reference volume, if it has one yet."""
        if run.brain and run.is_bold and run.id not in self._kept:
            others = list(self._kept.items())[1 - _MOST_KEPT :]
            self._kept = dict([*others, (run.id, Image(run.brain.reference, run.affine))])

    def compare(self, run: RunRecord, visit: VisitRecord) -> Likeness | None:
        """The answer, or None until there is one. It never waits."""
        members = [r for r in reversed(visit.runs) if r.has_reference and r.kind == BOLD]
        head, *others = (self._reader(each.id) for each in (run, *members[: 2 * _MOST_KEPT]))
        key = "head", run.id, visit.id
        job = self._latest = self._jobs.want(key, lambda: compare_heads(head(), others), "urgent")
        if not job.done():
            return None
        if error := job.exception():
            log.warning("the head in run %r could not be compared: %s", run.id, error)
            return "unknown"
        return job.result()

    def wait(self) -> bool:
        """Give the latest comparison some time, and say whether it is done."""
        return not (self._latest and wait([self._latest], _LAST_WAIT).not_done)

    def _reader(self, id: str) -> Callable[[], Image]:
        kept, path = self._kept.get(id), self._data_folder / id / layout.REFERENCE
        return lambda: kept or Image(*read_image(path))


def is_another_sitting(visit: VisitRecord, study: str | None, now: float) -> bool:
    """Whether a run that begins ``now`` is of another visit, whatever head it shows."""
    ends = [_seconds(run.started) + 60 * run.minutes for run in visit.runs]
    ends += [t1.arrived for t1 in (visit.t1, visit.new_t1) if t1]
    if now - max([_seconds(visit.started), *ends]) > LONGEST_BREAK:
        return True
    return differ(study, visit.study)


def differ(study: str | None, other: str | None) -> bool:
    """Whether two studies are known to differ."""
    return bool(study and other and study != other)


def compare_heads(head: Image, others: Sequence[Callable[[], Image]]) -> Likeness:
    """Compare a reference volume with those of a visit, newest first. It takes seconds."""
    images = []
    for read in others:
        with suppress(InputError, OSError):  # its folder may have been moved away
            images.append(read())
    # The same sequence gives the surest answer, so those runs are asked first.
    images.sort(key=lambda other: other.shape != head.shape)
    whole = min(head.shape) >= _FEWEST_SLICES
    comparable = [
        other
        for other in images
        if other.shape == head.shape or (whole and min(other.shape) >= _FEWEST_SLICES)
    ]
    for other in (comparable or images)[:_MOST_COMPARED]:
        with suppress(InputError):
            align(head, other)
            return "same"
    return "different" if comparable else "unknown"


def _seconds(time: str) -> float:
    return datetime.fromisoformat(time).timestamp()
