"""Checkpoints, from which a run is remade without analysing all of its volumes again."""

import logging
import queue
import threading
import zlib
from collections.abc import Callable, Collection
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from pathlib import Path

import msgspec

from boldstream.algorithms.clustering.contextual import Clusterer
from boldstream.algorithms.clustering.evidence import FitEvidence
from boldstream.algorithms.clustering.pooling import Earlier
from boldstream.algorithms.clustering.surrogates import SurrogateFit
from boldstream.algorithms.core.deferred import Unread
from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.core.smoothing import Smoother
from boldstream.algorithms.motion.corrector import CoarseSearch
from boldstream.algorithms.motion.spline import Spline
from boldstream.algorithms.motion.template import Template
from boldstream.algorithms.response.watch import LatestLook
from boldstream.service.pipeline.anatomy.names import RegionNamer, TemplateFit
from boldstream.service.pipeline.confounds import ConfoundRow
from boldstream.service.pipeline.earlier import EarlierRuns
from boldstream.service.pipeline.feedback import FeedbackRow
from boldstream.service.pipeline.geometry import Geometry
from boldstream.service.pipeline.own_analyses import OwnAnalyses
from boldstream.service.pipeline.snapshot import Brain, Published
from boldstream.service.protocols.rules.conditions import Condition
from boldstream.service.protocols.rules.rule import Rule
from boldstream.service.protocols.schema import Protocol
from boldstream.service.protocols.setup import Setup
from boldstream.service.runtime import CalibrationThread, lower_priority
from boldstream.service.session.live_run import Additions, LiveRun
from boldstream.service.storage.aligned_series import AlignedSeriesWriter
from boldstream.service.storage.cache import code_version
from boldstream.service.storage.checkpoint_file import read_checkpoint, write_checkpoint
from boldstream.service.storage.journal import records
from boldstream.service.storage.journal.reader import JournalReader, checksum_before, volume_of
from boldstream.service.storage.journal.writer import JournalWriter
from boldstream.service.storage.object_state import (
    Kinds,
    State,
    StateError,
    copy_state,
    restore_state,
)
from boldstream.streaming import Quality

log = logging.getLogger(__name__)

EVERY = 64  # volumes

KINDS = Kinds(
    fixed=(
        *(Setup, Protocol, Rule, Condition, Geometry, Brain, EarlierRuns, Earlier, FitEvidence),
        *(Lattice, Template, Spline, Smoother, Clusterer),
        *(Path, CalibrationThread, AlignedSeriesWriter, OwnAnalyses),
    ),
    optional=(CoarseSearch, TemplateFit, RegionNamer, Future, JournalWriter, Unread, Additions),
    rows=(Published, Quality, ConfoundRow, FeedbackRow),
    background=(SurrogateFit, LatestLook),
)


class _JournalPlace(msgspec.Struct):
    """A checkpoint holds the run as its journal has it up to the byte ``end``."""

    end: int
    checksum: int  # of the journal just before that
    mask: int  # a checksum too
    setup: Setup
    additions: list[records.Record]


class Checkpoints:
    """Keeps the latest checkpoint of each run in ``folder``, for as long as it may go on."""

    def __init__(self, folder: Path) -> None:
        code_version()
        self._folder, self._is_writing = folder, False
        self._taken_at: dict[str, int] = {}
        self.failed = 0  # that could not be taken, for a fault of ours
        with suppress(OSError):
            self._taken_at = dict.fromkeys((path.stem for path in folder.iterdir()), 0)
        self._jobs: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        # A disk that hangs must not keep the service from stopping.
        threading.Thread(target=self._work, name="checkpoints", daemon=True).start()

    def take_if_due(self, live: LiveRun) -> None:
        """Call once a volume has been answered. This copies the state, and writes nothing."""
        run = live.run
        if self._is_writing or run.volumes < self._taken_at.get(run.id, 0) + EVERY:
            return
        if not live.is_at_rest:
            return
        self._taken_at[run.id] = run.volumes
        try:
            end, mask = live.journal.size, _mask_checksum(live)
            place = _JournalPlace(end, 0, mask, run.setup, list(live.additions))
            state = copy_state(live, KINDS, run.defer)
        except Exception:  # the maps matter more
            log.exception("could not take a checkpoint of run %r", run.name)
            self.failed += 1
            return
        assert run.series
        self._is_writing = True
        self._jobs.put(partial(self._write, run.id, place, state, live.journal, run.series))

    def restore(self, folder: Path) -> tuple[LiveRun, int] | None:
        """The run in this folder as of its checkpoint, and where its journal goes on from there."""
        path, live = self._folder / f"{folder.name}.whole", None
        try:
            if not path.exists():
                return None
            text, state = read_checkpoint(path)
            place = msgspec.json.decode(text, type=_JournalPlace)
            if checksum_before(folder / records.FILE, place.end) != place.checksum:
                raise StateError("it is not of this journal")
            live = _begun(folder, place)
            if _mask_checksum(live) != place.mask:  # the kernels would overrun its arrays
                raise StateError("the brain mask comes out differently now")
            restore_state(state, live, KINDS)
            live.restored()
        except Exception as error:  # whatever is wrong with it, the journal has it all
            log.warning("the checkpoint of run %s is not used: %s", folder.name, error)
            if live:
                live.run.flush()
                live.run.close()
            self._remove(folder.name)  # the replay rewrites the aligned series that it builds on
            return None
        self._taken_at[folder.name] = live.run.volumes
        return live, place.end

    def renew(self, id: str) -> None:
        """Take the run's next checkpoint as soon as it can be, since the last saves no time."""
        self._taken_at[id] = 0

    def keep_only(self, ids: Collection[str]) -> None:
        for id in self._taken_at.keys() - ids:
            del self._taken_at[id]
            self._jobs.put(partial(self._remove, id))

    def wait(self, timeout: float) -> None:
        """Return once what has been asked for is done."""
        self._jobs.put((done := threading.Event()).set)
        done.wait(timeout)

    def close(self) -> None:
        self.wait(5.0)
        self._jobs.put(None)

    def _work(self) -> None:
        lower_priority()
        while job := self._jobs.get():
            job()
            del job  # it holds a run

    def _write(
        self,
        id: str,
        place: _JournalPlace,
        state: Callable[[], State],
        journal: JournalWriter,
        series: AlignedSeriesWriter,
    ) -> None:
        part, whole = (self._folder / f"{id}.{kind}" for kind in ("part", "whole"))
        try:
            place.checksum = checksum_before(journal.path, place.end)
            self._folder.mkdir(exist_ok=True)
            write_checkpoint(part, msgspec.json.encode(place), state())
            # A power cut may leave the checkpoint whole, so what it builds on must be on disk.
            if series.sync() and journal.flush():
                # Renaming over a file would make the system write the new one out at once.
                whole.unlink(missing_ok=True)
                part.rename(whole)
        except Exception as error:  # the disk has its own alert, and the run may have ended
            log.info("a checkpoint of run %s was not written: %r", id, error)
        finally:
            with suppress(OSError):
                part.unlink(missing_ok=True)
            self._is_writing = False

    def _remove(self, id: str) -> None:
        for kind in ("part", "whole"):
            with suppress(OSError):
                (self._folder / f"{id}.{kind}").unlink()


def _mask_checksum(live: LiveRun) -> int:
    assert live.run.brain
    return zlib.crc32(live.run.brain.mask.tobytes("F"))


def _begun(folder: Path, place: _JournalPlace) -> LiveRun:
    """The run as it was at its reference volume, but with all that was added to it later."""
    reader, began, live = JournalReader(folder / records.FILE), None, None
    try:
        for record, payload in reader:
            if reader.faults:  # the run might get another reference, and another mask
                break
            if isinstance(record, records.Began):
                began = msgspec.structs.replace(record, setup=place.setup)
            elif began and isinstance(record, records.Took):
                live = live or LiveRun(folder, began, volume_of(record, payload))
            if live and isinstance(record, records.Took | records.Skipped):
                list(live.apply(record, payload))
            if live and live.run.brain:
                _add(live, place.additions)
                live.run.defer(int)()  # no job may still be at work on it
                return live
        raise StateError("the journal has lost its first records")
    except Exception:
        if live:
            live.run.close()
        raise


def _add(live: LiveRun, additions: list[records.Record]) -> None:
    # Events come back with the state. Here they only decide what is taken from earlier runs.
    pooled = [n for n, each in enumerate(additions) if isinstance(each, records.BuiltOn)]
    for number, addition in enumerate(additions):
        if not isinstance(addition, records.Updated) or (pooled and number < pooled[-1]):
            list(live.apply(addition))
    live.additions = Additions(additions)
