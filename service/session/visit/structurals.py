"""Which visit a T1 belongs to, and keeping its brain in that visit's folder.

A T1 may be the last scan of one subject or the first of the next. So it is the visit's ``new_t1``
until a later run shows which, and it moves on if that run begins a new visit.
"""

import time
import uuid
from collections.abc import Callable, Sequence
from functools import lru_cache

from boldstream.algorithms.core.resampling import Image
from boldstream.service.pipeline.anatomy.subject import Subject
from boldstream.service.session.visit.membership import LONGEST_BREAK, differ
from boldstream.service.storage.visit_record import RunRecord, T1Record, VisitRecord
from boldstream.service.storage.visit_store import VisitStore
from boldstream.streaming import Structural
from boldstream.streaming.files.images import read_image


class Structurals:
    """Changes the visits' T1s; the caller then stores the visit. A whole head stays in memory."""

    def __init__(self, store: VisitStore) -> None:
        self._store = store
        self._subjects: dict[str, Callable[[], Subject]] = {}

    def take(self, sent: Structural, visit: VisitRecord, undecided: Sequence[str]) -> T1Record:
        """``undecided`` has the ids of the runs before it whose visit is not known yet."""
        self._remove(visit, visit.new_t1)
        file = f"acq-{uuid.uuid4().hex[:8]}_desc-brain_T1w.nii.gz"
        visit.new_t1 = T1Record(file, time.time(), sent.study, list(undecided))
        self._subjects[file] = lru_cache(1)(lambda: Subject(Image(sent.data, sent.affine)))
        return visit.new_t1

    def subject(self, t1: T1Record) -> Callable[[], Subject]:
        """A job for any thread that gives a T1. After a restart, that is the stored brain."""
        if t1.file not in self._subjects:
            self._subjects[t1.file] = lru_cache(1)(
                lambda: Subject(Image(*read_image(self._store.find_t1(t1.file))))
            )
        return self._subjects[t1.file]

    def drop_unstored(self, visit: VisitRecord) -> bool:
        """After a restart, forget the T1s that were not written, and say whether there were any."""
        folder = self._store.folder(visit.id)
        lost = [t1 for t1 in (visit.t1, visit.new_t1) if t1 and not (folder / t1.file).exists()]
        for t1 in lost:
            self._remove(visit, t1)
        return bool(lost)

    def run_joined(self, visit: VisitRecord, run: RunRecord) -> None:
        if (t1 := visit.new_t1) and run.has_reference and run.id not in t1.after:
            if differ(t1.study, visit.study):
                self._remove(visit, t1)
            else:
                self._adopt(visit)

    def tried(self, visit: VisitRecord, t1: T1Record, fits: bool) -> None:
        """A T1 was registered to one of the visit's runs, or was refused."""
        if fits:
            t1.doubtful = False
            if t1 is visit.new_t1:
                self._adopt(visit)
        elif t1.doubtful:
            self._remove(visit, t1)

    def visit_ended(self, old: VisitRecord, new: VisitRecord, run: RunRecord | None) -> None:
        """``run`` is the one that begins the new visit, unless the operator or a break did."""
        if t1 := old.new_t1:
            foreign = differ(t1.study, old.study)
            follows = (run.id in t1.after or not differ(t1.study, run.study)) if run else foreign
            if follows and time.time() - t1.arrived < LONGEST_BREAK:
                old.new_t1, new.new_t1, t1.doubtful = None, t1, not foreign
                self._store.move_t1(old.id, new.id, t1.file)
            elif foreign:
                self._remove(old, t1)
        kept = new.new_t1 and new.new_t1.file
        self._subjects = {file: each for file, each in self._subjects.items() if file == kept}

    def hand_back(self, mistaken: VisitRecord, visit: VisitRecord) -> None:
        """The T1 of a visit that is undone may be of anyone, so it must prove to fit."""
        if t1 := mistaken.new_t1 or mistaken.t1:
            self._remove(visit, visit.new_t1)
            t1.doubtful = True
            visit.new_t1 = t1
            self._store.move_t1(mistaken.id, visit.id, t1.file)

    def _adopt(self, visit: VisitRecord) -> None:
        self._remove(visit, visit.t1)
        visit.t1, visit.new_t1 = visit.new_t1, None

    def _remove(self, visit: VisitRecord, t1: T1Record | None) -> None:
        if t1:
            visit.t1, visit.new_t1 = (None if e is t1 else e for e in (visit.t1, visit.new_t1))
            self._subjects.pop(t1.file, None)
            self._store.remove_t1(visit.id, t1.file)


def t1_for(visit: VisitRecord, study: str | None, undecided: bool) -> T1Record | None:
    """The T1 for a run of this visit. Only a new one can serve before the heads are compared."""
    known = study or (None if undecided else visit.study)
    offered = (visit.new_t1, None if undecided else visit.t1)
    return next((t1 for t1 in offered if t1 and not differ(t1.study, known)), None)
