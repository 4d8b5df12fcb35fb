"""A run in the service. Whatever changes it is a journal record, so replaying those remakes it."""

import logging
import shutil
from collections import deque
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from pathlib import Path
from time import perf_counter
from typing import Any, Self

from msgspec import Raw
from msgspec.structs import replace

from boldstream.algorithms.errors import InputError
from boldstream.service.journal import records
from boldstream.service.journal.reader import JournalReader, update_of, volume_of
from boldstream.service.journal.writer import JournalWriter
from boldstream.service.protocols.setup import Setup, StoredMask
from boldstream.service.runs.order import Arrival, Reorder
from boldstream.service.runs.run import Emit, Run
from boldstream.service.runs.trace import Trace
from boldstream.streaming import Alert, Outbound, RunState, RunUpdate, Volume, encode
from boldstream.streaming.delivery import Stamp

log = logging.getLogger(__name__)

_SPARE_BYTES = 100 * 2**20


class LiveRun:
    """Made by `begin` or `recover`. Its times are by `perf_counter`."""

    journal: JournalWriter

    def __init__(self, folder: Path, began: records.Began, first: Volume, emit: Emit) -> None:
        self._outlet = emit
        # While records are replayed, results are only collected.
        self._unsent: list[Outbound] | None = None
        self.run = Run(folder.name, first, began.setup, self._emit, folder)
        self.run.started = began.started
        self.trace = Trace.of(folder.name, first)
        self.order = Reorder()
        self.heard = self.advanced = self.held_since = perf_counter()
        self._previous: tuple[int, float] | None = None
        self._unjournalled = self._troubled = self._losing = False
        self.broken = self.contested = False

    @classmethod
    def begin(cls, folder: Path, first: Volume, setup: Setup, emit: Emit) -> Self:
        """``first`` must then be given to `take`."""
        began = records.Began(first.run, datetime.now(UTC).isoformat(timespec="seconds"), setup)
        live = cls(folder, began, first, emit)
        live.journal = JournalWriter(folder / records.FILE)
        live.journal.append(began)
        return live

    @classmethod
    def recover(cls, folder: Path, emit: Emit) -> tuple[Self, list[Outbound], list[str]]:
        """The run in a journal, the results that were never published, and what was damaged."""
        reader, began, live = JournalReader(folder / records.FILE), None, None
        for record, payload, answered in _ahead(reader):
            if isinstance(record, records.Began):
                began = record
            elif began and live is None and isinstance(record, records.Took):
                live = cls(folder, began, volume_of(record, payload), emit)
                live._unsent = []
            if live:
                live.run.pipeline.tables_from = answered
                live._replay(record, payload)
        if live is None:
            raise InputError(f"{reader.path}: holds no volume, or has lost its first record")
        live.journal = JournalWriter(reader.path, reader.end)
        unsent, live._unsent = live._unsent or [], None
        live.heard = live.advanced = perf_counter()
        return live, [result for result in unsent if not isinstance(result, Alert)], reader.faults

    def take(self, volume: Volume, arrived: float, stamp: Stamp | None) -> None:
        """Journal a volume that is new to the run, and answer those that are due."""
        _, header, payload = encode(volume)
        late, previous = None, self._previous
        if previous is None or volume.index > previous[0]:
            self._previous = volume.index, arrived
            if previous:
                due = previous[1] + (volume.index - previous[0]) * self.run.pipeline.geometry.tr
                late = round(max(arrived - due, 0.0), 3)
        self.journal.append(records.Took(Raw(header), late, stamp), payload)
        self._unjournalled = True
        if not self.order.held:
            self.held_since = arrived
        self._took(Arrival(volume, arrived, late), stamp)
        if self._unjournalled:  # its receipt is about to go out
            self.journal.wait()
        self.heard = perf_counter()
        if len(self.trace.fingerprints) == 1:
            self._check_space(len(payload))
        self.check_disk()

    def answered(self) -> None:
        """Note that all results so far have been published."""
        for row in self.run.rows[-1:]:
            self.journal.append(records.Answered(row.quality.index, row.quality.latency_ms))

    def skip(self) -> None:
        """Stop waiting for the first missing volumes."""
        self._do(records.Skipped())

    def update(self, update: RunUpdate, stamp: Stamp | None) -> None:
        pipeline = self.run.pipeline
        pipeline.plan.check(update.events, pipeline.index + 1)
        self._do(records.Updated(Raw(encode(update)[1]), stamp))

    def alert(self, rule: str, message: str, action: str = "warn", **details: Any) -> None:
        self._do(records.Raised(rule, action, message, details))

    def place(self, masks: dict[str, StoredMask]) -> None:
        self._do(records.Placed(masks))

    def acknowledge(self, number: int) -> None:
        self._do(records.Acknowledged(number))

    def end(self, reason: str) -> None:
        while self.order.held:
            self.skip()
        self._do(records.Ended(reason))

    def check_disk(self) -> None:
        trouble, before = self.journal.trouble, self._troubled
        self._troubled = trouble is not None
        if trouble and not before:
            self.alert(
                "disk",
                f"The run cannot be written to disk ({trouble}). The maps go on, and writing is "
                "tried again every second. Free some space now, and do not restart the service.",
            )
        if self.journal.lost and not self._losing:
            self._losing = True
            self.alert(
                "disk",
                "The disk has failed for too long, and volumes are no longer kept for it. The "
                "maps go on; take this run's images from the scanner.",
            )

    def _check_space(self, volume_bytes: int) -> None:
        needed = 1.5 * volume_bytes * (self.run.pipeline.plan.volumes or 300) + _SPARE_BYTES
        try:
            free = shutil.disk_usage(self.run.folder).free
        except OSError:
            return
        if free < needed:
            self.alert(
                "disk_space",
                f"The disk has {free / 1e6:,.0f} MB free, and this run may need "
                f"{needed / 1e6:,.0f} MB. Free some space now.",
            )

    def _do(self, record: records.Record) -> None:
        self.journal.append(record)
        self.journal.wait()
        self._replay(record, b"")

    def _replay(self, record: records.Record, payload: bytes) -> None:
        run = self.run
        match record:
            case records.Took():
                self._took(Arrival(volume_of(record, payload), None, record.late_s), record.stamp)
            case records.Skipped():
                self._answer(self.order.skip())
            case records.Updated():
                update = update_of(record.header)
                self.trace.note(record.stamp)
                run.pipeline.update(update.events, update.volumes)
            case records.Answered():
                self._unsent = [r for r in self._unsent or () if (r.index or 0) > record.index]
                # Up to a buffer's worth of volumes is answered at once, when a gap closes.
                for row in run.rows[-100:]:
                    if row.quality.index == record.index:
                        row.quality = replace(row.quality, latency_ms=record.latency_ms)
            case records.Raised():
                run.alert(record.rule, record.action, record.message, record.details)
            case records.Placed():
                run.pipeline.place(record.masks)
            case records.Acknowledged():
                run.acknowledge(record.number)
            case records.Ended():
                run.ended_by = record.reason

    def _took(self, arrival: Arrival, stamp: Stamp | None) -> None:
        self.run.ended_by = None
        self.trace.add(arrival.volume, stamp)
        self._answer(self.order.add(arrival))

    def _answer(self, arrivals: Iterable[Arrival]) -> None:
        for arrival in arrivals:
            if not self.broken:
                self._process(arrival)
            self.advanced = perf_counter()

    def _process(self, arrival: Arrival) -> None:
        run, index = self.run, arrival.volume.index
        try:
            run.process(arrival.volume, arrival.at, arrival.late_s)
        except Exception as error:  # whatever it was, the scan must still be recorded
            log.exception("the analysis of run %r failed at volume %d", run.name, index)
            self.broken = True
            message = (
                f"The analysis failed ({error}), and the maps have stopped. Volumes are still "
                "recorded; `boldstream export` gets them out."
            )
            run.alert("failed", "warn", message)
            self._emit(RunState(run.name, index, "failed", message, id=run.id))
            return
        if self._unsent is None:
            self.answered()

    def _emit(self, message: Outbound) -> None:
        if self._unsent is not None:
            self._unsent.append(message)
            return
        if self._unjournalled:
            self.journal.wait()
            self._unjournalled = False
        self._outlet(message)


def _ahead(reader: JournalReader) -> Iterator[tuple[records.Record, bytes, int]]:
    """Each record, with the latest volume that it or the next few show to have been answered."""
    window: deque[tuple[records.Record, bytes]] = deque()
    answered = 0
    for record, payload in reader:
        window.append((record, payload))
        answered = record.index if isinstance(record, records.Answered) else answered
        if len(window) > 3:
            yield *window.popleft(), answered
    yield from ((*rest, answered) for rest in window)
