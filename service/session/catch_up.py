"""A run that was given another design or late events, analysed again from its journal."""

import threading
from collections.abc import Sequence
from contextlib import suppress

from msgspec.structs import replace

from boldstream.algorithms.errors import InputError
from boldstream.service.pipeline.run import Run
from boldstream.service.protocols.setup import Setup
from boldstream.service.session.arrivals import Arrival, ReorderBuffer
from boldstream.service.storage.journal import records
from boldstream.service.storage.journal.reader import JournalReader, volume_of
from boldstream.streaming import RunUpdate


class CatchUp:
    """Makes a `Run` with ``setup`` that is level with ``old``.

    The design is the journal's ``number``-th record of a new one. Events that were sent before
    that record belong to the old design, and are dropped. A refit keeps the design, and has those
    events in ``known``; it applies them before the first volume.
    """

    def __init__(
        self, old: Run, setup: Setup, number: int, known: Sequence[RunUpdate] = ()
    ) -> None:
        self._known, self.is_refit = list(known), bool(known)
        self._old, self.setup, self._number = old, setup, number
        self._reader, self._buffer = JournalReader(old.folder / records.FILE), ReorderBuffer()
        self._new: Run | None = None
        self._designs = 0
        self._error: Exception | None = None
        self._abandoned = False
        self._thread = threading.Thread(target=self._work, name="catch-up", daemon=True)

    @property
    def volumes(self) -> int:
        """How many have been analysed again so far."""
        return self._new.volumes if self._new else 0

    @property
    def total(self) -> int:
        return self._old.volumes

    def is_nearly_level(self, wait: float = 0.0) -> bool:
        """Start the work if need be, and tell within ``wait`` s whether `finish` will be quick."""
        if self._thread.ident is None:
            self._thread.start()
        self._thread.join(max(wait, 0.0))
        return not self._thread.is_alive()

    def finish(self) -> Run:
        """Do the rest, up to the journal's record that this was done. Raises if it went wrong."""
        if self._thread.ident is not None:
            self._thread.join()
        try:
            if self._error:
                raise self._error
            self._advance()
            if self._new is None or self._new.volumes != self._old.volumes:
                raise InputError("the journal lacks some of the run's volumes")
        except Exception:
            self.abandon()
            raise
        return self._new

    def abandon(self) -> None:
        self._abandoned = True
        if self._thread.ident is not None:
            self._thread.join()
        if self._new:
            self._new.discard()

    def _work(self) -> None:
        try:
            while self._advance() > 1:
                pass
        except Exception as error:
            self._error = error

    def _advance(self) -> int:
        """Take the records that have been written since the last call, and count the volumes."""
        before = self.volumes
        for record, payload in self._reader.further():
            is_mine = self._designs == self._number
            if self._abandoned or (is_mine and isinstance(record, records.CaughtUp)):
                break
            self._apply(record, payload, is_mine)
        return self.volumes - before

    def _apply(self, record: records.Record, payload: bytes, is_mine: bool) -> None:
        match record:
            case records.Took():
                volume = volume_of(record, payload)
                if self._new is None:
                    self._new = self._old.successor(volume, self.setup)
                    for known in self._known:
                        self._new.update(replace(known, volumes=None))
                self._buffer.add(Arrival(volume, None, record.late_s))
            case records.Skipped():
                self._buffer.skip_gap()
            case records.Redesigned() | records.RefitBegan():
                self._designs += 1
            case records.Placed() if self._new and self.is_refit:
                self._new.place(record.masks, record.names)
            case records.Raised() if self._new and self.is_refit:
                self._new.warn(record.rule, record.message)  # so that it is not withdrawn
            case records.Answered() if self._new:
                self._new.restore_latency(record.index, record.latency_ms)
            case records.Updated() if self._new:
                update = record.update if is_mine else replace(record.update, events=[])
                with suppress(InputError):  # it was checked against the old design
                    self._new.check_update(update)
                    self._new.update(update)
        for arrival in self._buffer.due() if self._new else ():
            assert self._new
            # The last few maps may be the ones on show when this run takes over.
            self._new.skip_tables_before(self._old.index - 1)
            list(self._new.analyse(arrival.volume))
            list(self._new.judge(arrival.late_s))
            self._new.flush()  # the aligned series drops rows if it falls behind
