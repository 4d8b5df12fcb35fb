"""Whether a run shows the subject of a visit."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime
from typing import Literal

from boldstream.algorithms.core.resampling import Image
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.motion.between_runs import align
from boldstream.service.storage.visit_record import VisitRecord

Likeness = Literal["same", "different", "unknown"]

_LONGEST_BREAK = 2 * 3600.0  # seconds within one sitting
_FEWEST_SLICES = 12  # a thinner slab cannot be relied on to be found in another grid
_MOST_COMPARED = 3


def is_another_sitting(visit: VisitRecord, study: str | None, now: float) -> bool:
    """Whether a run that begins ``now`` is of another visit, whatever head it shows."""
    ends = [_seconds(run.started) + 60 * run.minutes for run in visit.runs]
    if now - max([_seconds(visit.started), *ends]) > _LONGEST_BREAK:
        return True
    return bool(study and visit.study and study != visit.study)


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
            # The one that covers less must be the one that is looked for.
            align(*sorted((head, other), key=lambda image: min(image.sizes * image.shape)))
            return "same"
    return "different" if comparable else "unknown"


def _seconds(time: str) -> float:
    return datetime.fromisoformat(time).timestamp()
