"""A run that got another design, a correction or late events, analysed again from its journal."""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from boldstream.algorithms.errors import InputError
from boldstream.service.pipeline.run import Run
from boldstream.service.protocols.setup import Setup, StoredMask
from boldstream.service.results.pooling import earlier_runs
from boldstream.service.session.arrivals import ReorderBuffer
from boldstream.service.session.interpreter import interpret
from boldstream.service.storage.data_folder import finished_folder
from boldstream.service.storage.journal import records
from boldstream.service.storage.journal.reader import JournalReader, volume_of
from boldstream.streaming import RunUpdate, Volume

_NEARLY = 3  # volumes, which the main thread can analyse without being missed


@dataclass(frozen=True)
class NewAnalysis:
    """How a run is to be analysed again. Its journal's ``number``-th such record asks for it.

    ``known`` has events that apply from the first volume. If it is None the design is another, and
    all that was added to the old one is dropped. Else the design is that of the record ``since``,
    and keeps what was added to it. A refit is only for events that came late.

    ``masks`` and ``after`` are those of `records.Corrected`.
    """

    setup: Setup
    number: int
    known: Sequence[RunUpdate] | None = None
    since: int = 0
    is_refit: bool = False
    masks: Mapping[str, StoredMask] | None = None
    after: Sequence[str] = ()


class CatchUp:
    """Makes a `Run` that is level with ``old``, in the way that is ``wanted``."""

    def __init__(self, old: Run, wanted: NewAnalysis) -> None:
        self._old = old
        self.wanted = wanted
        self.is_refit = wanted.is_refit
        self._keeps_additions = False
        self._after = wanted.after
        self._reader, self._buffer = JournalReader(old.folder / records.FILE), ReorderBuffer()
        self._new: Run | None = None
        self._designs = 0
        self._error: Exception | None = None
        self._abandoned = False
        self._thread = threading.Thread()  # one that has not been started
        self._started_at: tuple[int, int] | None = None

    @property
    def volumes(self) -> int:
        """How many have been analysed again so far."""
        return self._new.volumes if self._new else 0

    @property
    def total(self) -> int:
        return self._old.volumes

    def is_nearly_level(self, wait: float = 0.0) -> bool:
        """Start the work if need be, and tell within ``wait`` s whether `finish` will be quick."""
        progress = self.volumes, self.total
        is_behind = self.total - self.volumes > _NEARLY and progress != self._started_at
        if not self._thread.is_alive() and (self._thread.ident is None or is_behind):
            # It stops where the journal does, which may be early on a disk that was full.
            self._started_at = progress
            self._thread = threading.Thread(target=self._work, name="catch-up", daemon=True)
            self._thread.start()
        self._thread.join(max(wait, 0.0))
        return not self._thread.is_alive()

    def finish(self) -> Run:
        """Do the rest, up to the journal's record that this was done. Raises if it went wrong."""
        if self._thread.ident is not None:
            self._thread.join()
        if self._error:
            raise self._error
        self._advance()
        if self._new is None or self._new.volumes != self._old.volumes:
            raise InputError("the journal lacks some of the run's volumes")
        return self._new

    def abandon(self) -> None:
        self._abandoned = True
        if self._thread.ident is not None:
            self._thread.join()
        if self._new:
            self._new.discard()

    def _work(self) -> None:
        try:
            while not self._error and self._advance() > 1:
                pass
        except Exception as error:
            self._error = error

    def _advance(self) -> int:
        """Take the records that have been written since the last call, and count the volumes."""
        before = self.volumes
        for record, payload in self._reader.further():
            is_mine = self._designs == self.wanted.number
            if self._abandoned or (is_mine and isinstance(record, records.CaughtUp)):
                break
            self._apply(record, payload, is_mine)
        return self.volumes - before

    def _apply(self, record: records.Record, payload: bytes, is_mine: bool) -> None:
        """Choose the records that still hold, and leave the rest to the interpreter."""
        match record:
            case records.Took() if self._new is None:
                self._new = self._begin(volume_of(record, payload))
            case records.Redesigned() | records.RefitBegan() | records.Corrected():
                self._designs += 1
            case records.CaughtUp() if self._designs >= self.wanted.since:
                self._keeps_additions = self.wanted.known is not None
            case records.Placed() | records.Trained() | records.Raised():
                if not self._keeps_additions:
                    return
            case records.BuiltOn() | records.Acknowledged():
                return
            case records.Updated() if self._new:
                # Earlier events are known from the start, or belong to the old design.
                record = record if is_mine else record.without_events()
                try:
                    self._new.check_update(record.update)
                except InputError:  # it was checked against the old design
                    return
        if self._new:
            interpret(record, payload, self._new, self._buffer)
        for arrival in self._buffer.due() if self._new else ():
            assert self._new
            # The last few maps may be the ones on show when this run takes over.
            self._new.skip_tables_before(self._old.index - 1)
            list(self._new.analyse(arrival.volume))
            list(self._new.judge(arrival.late_s))
            self._new.flush()  # the aligned series drops rows if it falls behind
            self._supply(self._new)

    def _begin(self, first: Volume) -> Run:
        wanted = self.wanted
        new = self._old.successor(first, wanted.setup)
        for known in wanted.known or ():
            new.update(replace(known, volumes=None))
        self._keeps_additions = wanted.known is not None and not wanted.since
        return new

    def _supply(self, new: Run) -> None:
        """Give a run that has ended what the service would have brought in the background."""
        if self.wanted.masks is not None and new.placing_due:
            new.place(self.wanted.masks)
        if self._after and (repeat := new.as_repeat()):
            folders = [finished_folder(new.folder, id) for id in self._after]
            self._after = ()
            earlier = earlier_runs(folders, repeat, strict=False)
            new.build_on(earlier)
            for problem in earlier.problems:
                new.warn("pooling", problem)
