"""A run in the service. Whatever changes it is a journal record, so replaying those remakes it."""

import logging
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace as copy_with
from datetime import UTC, datetime
from pathlib import Path
from time import perf_counter
from typing import Self

from msgspec import Raw
from msgspec.structs import replace

from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.cycles import Repeated
from boldstream.algorithms.glm.design import OpenBlock
from boldstream.service.inputs.file_names import readable
from boldstream.service.pipeline.earlier import EarlierRuns
from boldstream.service.pipeline.plan import comes_late
from boldstream.service.pipeline.run import Run
from boldstream.service.plugins.installed import Plugin
from boldstream.service.protocols.setup import Setup, StoredMask
from boldstream.service.session.arrivals import Arrival, ArrivalClock, ReorderBuffer
from boldstream.service.session.catch_up import CatchUp, NewAnalysis
from boldstream.service.session.interpreter import interpret
from boldstream.service.session.matching import RunIdentity
from boldstream.service.storage.journal import records
from boldstream.service.storage.journal.writer import JournalWriter
from boldstream.streaming import Alert, Event, Outbound, RunState, RunUpdate, Volume, encode
from boldstream.streaming.messages.outbound import Stage
from boldstream.streaming.transport.delivery import Stamp

log = logging.getLogger(__name__)

_DISK_ALERT_EVERY = 60.0  # seconds, for a disk that fails on and off
_ALERT_PATIENCE = 1.0  # seconds for which an alert waits for its volume to be synced
_MOST_LAST_REFITS = 3  # on a disk that keeps losing rows
_REFIT_GROWTH = 1.5  # of the run between two refits, so that they cost a few times the run in all


class Additions(list[records.Record]):
    """The records that gave a run's design more events, regions, earlier runs or a decoder."""


class LiveRun:
    """A run with its journal. Methods give back what is to be published, in order.

    ``failure`` says why the analysis has stopped, if it has; the volumes are still journalled.
    Times are by `perf_counter`.
    """

    journal: JournalWriter

    def __init__(
        self, folder: Path, began: records.Began, first: Volume, plugins: Sequence[Plugin] = ()
    ) -> None:
        self.run = Run(
            folder.name, first, began.setup, folder, started=began.started, plugins=plugins
        )
        self.identity = RunIdentity.of(folder.name, first)
        self.volume_bytes = first.data.nbytes
        self.failure: str | None = None
        self.asked_after: list[str] = []  # the runs to pool with, even those that proved unfit
        self.catch_up: CatchUp | None = None
        self._designs = 0
        self._own_design = 0  # the number of the record that gave the run its design; 0 at first
        self._updates: list[RunUpdate] = []  # to that design
        self._has_late_events, self._refitted = False, 0
        self._last_refits = 0  # since the run ended
        self.additions = Additions()
        self._buffer = ReorderBuffer()
        self._start_clocks()

    def _start_clocks(self) -> None:
        self._clock = ArrivalClock(self.run.tr)
        self._heard = self._waiting_since = perf_counter()
        self._disk_failing, self._disk_alerted = False, -math.inf

    @classmethod
    def begin(
        cls, folder: Path, first: Volume, setup: Setup, plugins: Sequence[Plugin] = ()
    ) -> Self:
        """``first`` must then be given to `journal_volume`, like the rest."""
        began = records.Began(first.run, datetime.now(UTC).isoformat(timespec="seconds"), setup)
        live = cls(folder, began, first, plugins)
        live.open_journal()
        live.journal.append(began)
        return live

    def open_journal(self, end: int = 0) -> None:
        """Write from this byte on; 0 begins a new journal."""
        self.journal = JournalWriter(self.run.folder / records.FILE, end)
        self.run.own_analyses.journal_with(self.journal.append)

    # The steps of a volume.

    def journal_volume(
        self, volume: Volume, arrived: float, stamp: Stamp | None, held_back: bool = False
    ) -> None:
        """Begin to write a volume that is new to the run, and put it in line."""
        _, header, payload = encode(volume)
        late = self._clock.add(volume, arrived, self._heard, held_back)
        self.journal.append(records.Took(Raw(header), late, stamp), payload)
        if not self._buffer:
            self._waiting_since = perf_counter()
        self._note_volume(volume, stamp)
        self._buffer.add(Arrival(volume, arrived, late))

    def due(self) -> Iterator[Arrival]:
        """The volumes whose turn has come, in order."""
        for arrival in self._buffer.due():
            yield arrival
            self._waiting_since = perf_counter()
        self._heard = perf_counter()

    def analyse(self, arrival: Arrival) -> Iterator[Outbound]:
        """The volume's maps, each as soon as it is ready."""
        return self._guarded(self.run.analyse(arrival.volume, arrival.at))

    def judge(self, arrival: Arrival) -> Iterator[Outbound]:
        """The alerts and the quality figures of the volume that was just analysed."""
        patience = min(self.run.tr / 2, _ALERT_PATIENCE)
        for result in self._guarded(self.run.judge(arrival.late_s)):
            # A volume that a power cut takes is sent again, and would raise its alert again.
            if isinstance(result, Alert) and result.count == 1 and arrival.at is not None:
                self.journal.wait_for_sync(patience)
                patience = 0.0
            yield result

    def mark_published(self) -> None:
        """Note that all results so far have gone out, so that a recovery repeats none."""
        if self.failure is None and (quality := self.run.latest):
            self.journal.append(records.Answered(quality.index, quality.latency_ms))

    # What else can happen to a run.

    def skip_gap(self) -> Iterator[Outbound]:
        """Stop waiting for the first missing volumes, and answer those behind them."""
        self.journal.append(records.Skipped())
        self._buffer.skip_gap()
        for arrival in self.due():
            yield from self.analyse(arrival)
            yield from self.judge(arrival)
            self.mark_published()

    def update(self, update: RunUpdate, stamp: Stamp | None) -> None:
        self.run.check_update(update)
        is_open = any(isinstance(event, OpenBlock) for event in update.events)
        self._do(records.Updated(Raw(encode(update)[1]), stamp, is_open))

    def alert(self, rule: str, message: str) -> list[Outbound]:
        return self._do(records.Raised(rule, "warn", readable(message)))

    def alert_once(self, rule: str, message: str) -> list[Outbound]:
        return [] if self.run.alerts.has(rule) else self.alert(rule, message)

    def acknowledge(self, number: int) -> list[Outbound]:
        return self._do(records.Acknowledged(number))

    def place(self, masks: dict[str, StoredMask], names: list[str] | None = None) -> None:
        self._do(records.Placed(masks, names))

    def build_on(self, ids: list[str], earlier: EarlierRuns) -> None:
        """Pool the run with ``earlier``, which a replay makes again from the runs ``ids``."""
        self.journal.append(record := records.BuiltOn(ids))
        self.additions.append(record)
        self.journal.wait()
        self.asked_after = ids
        self.run.build_on(earlier)

    def decode_with(self, model: bytes | None, runs: list[str] | None) -> None:
        self._do(records.Trained(model, runs))

    def redesign(self, setup: Setup) -> None:
        """Begin to analyse the run again with a setup that `finish_catch_up` puts in use."""
        self._check_can_redo()
        self._do(records.Redesigned(self._as_new_design(setup)))

    def correct(self, record: records.Corrected) -> None:
        """As `redesign`, for a correction."""
        self._check_can_redo()
        if record.setup:
            record = replace(record, setup=self._as_new_design(record.setup))
        setup = record.applied_to(self.coming_setup)
        if record.correction.shift_s and not (setup.events or self.events):
            raise InputError("the run has no events to shift")
        self._do(record)

    @property
    def coming_setup(self) -> Setup:
        """The run's setup, once any catch-up is done."""
        return self.catch_up.wanted.setup if self.catch_up else self.run.setup

    def refit_if_due(self) -> None:
        """Begin to analyse the run again, if it `needs_refit` and the journal has all of it."""
        has_ended = self.run.ended_by is not None
        is_time = has_ended or self.run.volumes >= _REFIT_GROWTH * self._refitted
        if is_time and self.needs_refit and not (self.catch_up or self.journal.trouble):
            self._last_refits += has_ended
            self._do(records.RefitBegan())

    @property
    def needs_refit(self) -> bool:
        """Whether a new fit may mend the start of late events, or rows that the disk has lost."""
        if self.failure or self.journal.lost or self._last_refits >= _MOST_LAST_REFITS:
            return False
        if self.run.ended_by and self.run.series and self.run.series.lost:
            return True
        # What the experiment has acted on must stay as it was, and pooling spends alpha only once.
        protocol = self.run.setup.protocol
        is_fixed = protocol.feedback.has_value or protocol.decoder or self.asked_after
        return self._has_late_events and not is_fixed

    @property
    def is_level(self) -> bool:
        """Whether its maps are the ones to save."""
        may_lose_rows = self.journal.trouble and self.run.series and self.run.series.is_writing
        return not (may_lose_rows or self.catch_up or self.needs_refit)

    def can_finish_catch_up(self, wait: float = 0.0) -> bool:
        """Keep the catch-up going, and tell within ``wait`` s if its end will be quick."""
        if self.catch_up is None or (self.journal.trouble and not self.journal.lost):
            return False
        return self.catch_up.is_nearly_level(wait)

    def give_up_catch_up(self) -> list[Outbound]:
        """Say what the maps will lack."""
        is_refit = self.catch_up is None or self.catch_up.is_refit
        if self.catch_up:
            self.catch_up.abandon()
        self.catch_up = None
        self._last_refits = _MOST_LAST_REFITS
        lack = "its new design"
        if is_refit:
            lack = "the start of late events, or what a full disk lost"
        return self.alert(
            "setup",
            f"There was no time to fit the run again, so its results lack {lack}. For exact maps, "
            "export the run and analyze it.",
        )

    def finish_catch_up(self) -> list[Outbound]:
        """Put the new design in use. This waits for whatever the background has not yet done."""
        return self._do(records.CaughtUp()) if self.catch_up else []

    def join(self, name: str) -> None:
        """Count the volumes that come under this name on from the run's last one."""
        self._do(records.Joined(name, self.identity.next))

    def end(self, reason: str, by_operator: bool = False) -> Iterator[Outbound]:
        while self._buffer:
            yield from self.skip_gap()
        self._do(records.Ended(reason))
        cut_short = not by_operator and self.identity.next < (self.run.planned or 0)
        advised = any(alert.action in ("stop", "repeat") for alert in self.run.alerts)
        self.identity.end(reason, cut_short, self.run.has_events, advised)

    def reopen(self) -> None:
        self.run.reopen()
        self.identity.reopen()
        self._heard = self._waiting_since = perf_counter()

    def fail(self, error: Exception) -> list[Outbound]:
        """Stop the analysis. Whatever went wrong, the scan must still be recorded."""
        run, self.failure = self.run, str(error) or type(error).__name__
        log.error("the analysis of run %r failed at volume %d", run.name, run.index, exc_info=error)
        message = (
            f"The analysis failed ({self.failure}), and the maps have stopped. Volumes are still "
            "recorded; `boldstream export` gets them out."
        )
        return [run.warn("failed", message), self.state("failed", message)]

    def close(self) -> None:
        """Stop the run's threads."""
        self.journal.close(timeout=0)
        if self.catch_up:
            self.catch_up.abandon()
        self.run.close()

    def apply(self, record: records.Record, payload: bytes = b"") -> Iterator[Outbound]:
        """Make the change that a record stands for, live or in a replay."""
        run = self.run
        if isinstance(record, records.Updated | records.Placed | records.BuiltOn | records.Trained):
            self.additions.append(record)
        known = run.given_events
        ran_out_s = run.ran_out_s
        outcome = interpret(record, payload, run, self._buffer)
        match record:
            case records.Took() if isinstance(outcome, Volume):
                self._note_volume(outcome, record.stamp)
            case records.Updated() if isinstance(outcome, RunUpdate):
                self.identity.note_sender(record.stamp)
                now = (run.index + 1) * run.tr if run.brain else 0.0  # nothing is fitted yet
                self._has_late_events |= comes_late(known, outcome.events, now)
                self._has_late_events |= ran_out_s not in (None, run.ran_out_s)
                self._updates.append(record.update if self._is_redesigning else outcome)
            case records.BuiltOn() if run.as_repeat():
                self.asked_after = record.runs
            case records.Redesigned() | records.Corrected() | records.RefitBegan():
                self._begin_catch_up(record)
            case records.CaughtUp() if catch_up := self.catch_up:
                yield from self._take_over(catch_up)
            case records.Joined():
                self.identity.join(record.run, record.offset)
                run.reopen()
            case records.Ended():
                run.end(record.reason)
        if isinstance(outcome, list):
            yield from outcome
        if isinstance(record, records.Took | records.Skipped):
            yield from self._answer_due()

    # Checkpoints.

    @property
    def is_at_rest(self) -> bool:
        """Whether the journal and the run are level, and nothing is half done."""
        if self._buffer or self.catch_up or self.failure or not self.run.is_at_rest:
            return False
        self.journal.wait()
        return self.journal.is_whole

    def restored(self) -> None:
        """Go on with the state of a checkpoint, whose times are of another process."""
        run = self.run
        self._start_clocks()
        run.arrival = None
        if not (run.series and run.series.go_on_after(run.index)):
            raise InputError("the aligned series lacks some of its volumes")

    # Questions and checks.

    def state(self, state: Stage, reason: str | None = None) -> RunState:
        run = self.run
        planned = run.planned if state in ("started", "resumed") else None
        return RunState(run.name, run.index, state, reason, planned, id=run.id)

    @property
    def events(self) -> list[Event]:
        return self.run.given_events

    @property
    def held(self) -> int:
        """The number of volumes that wait for an earlier one."""
        return len(self._buffer)

    def is_too_late(self, volume: Volume) -> bool:
        """Whether the model has already gone past this volume."""
        return volume.index < self._buffer.next

    @property
    def gap_is_overdue(self) -> bool:
        # Two volumes that swapped places are a TR apart.
        patience = max(1.0, 1.25 * self.run.tr)
        return bool(self._buffer) and perf_counter() - self._waiting_since > patience

    def is_silent(self, seconds: float) -> bool:
        """Whether no volume has come for this long, or for 4 TR if that is longer."""
        return perf_counter() - self._heard > max(seconds, 4 * self.run.tr)

    def check_pace(self) -> list[Outbound]:
        if not self.run.is_bold or (interval := self._clock.contradicting_interval()) is None:
            return []
        return self.alert_once(
            "tr_mismatch",
            f"Volumes arrive steadily {interval:.3g} s apart, but the TR in use is "
            f"{self.run.tr:g} s. If the scanner really runs at that pace, the maps are wrong: "
            "check the sequence's timing, and set the TR.",
        )

    def check_disk(self) -> list[Outbound]:
        trouble, was_failing, now = self.journal.trouble, self._disk_failing, perf_counter()
        self._disk_failing = trouble is not None
        alerts = []
        if trouble and not was_failing and now - self._disk_alerted > _DISK_ALERT_EVERY:
            self._disk_alerted = now
            alerts += self.alert(
                "disk",
                f"The run cannot be written to disk ({trouble}). The maps go on, and writing is "
                "tried again every second. Free some space now, and do not restart the service.",
            )
        lost = (
            "The disk has failed for too long, and volumes are no longer kept for it. The maps go "
            "on; take this run's images from the scanner."
        )
        if fault := self.journal.fault:
            message = f"The journal lacks a record ({fault}), so a restart could lose the maps."
            alerts += self.alert_once("journal", message)
        if self.journal.lost and not self.run.alerts.has("disk", lost):
            alerts += self.alert("disk", lost)
        return alerts

    def _do(self, record: records.Record) -> list[Outbound]:
        self.journal.append(record)
        self.journal.wait()
        return list(self.apply(record))

    def _check_can_redo(self) -> None:
        if not self.run.is_bold or self.failure:
            raise InputError(f"run {self.run.name!r} is not BOLD, or its analysis has failed")
        if self.journal.trouble or self.journal.lost:
            raise InputError("the disk lacks some of this run's volumes, so it cannot be redone")

    def _as_new_design(self, setup: Setup) -> Setup:
        """The setup as this run can take it, or InputError."""
        reported = (e for update in self._updates for e in update.events)
        if not setup.events and any(not isinstance(event, Repeated) for event in reported):
            raise InputError("that protocol has no events, and those reported so far would be lost")
        old, new = self.run.setup.protocol.feedback, setup.protocol.feedback
        if old.allocation and (old.allocation, old.when) != (new.allocation, new.when):
            raise InputError("this run is blinded, so its new design needs the same allocation")
        if new.allocation and old.has_value and not old.allocation:
            raise InputError("this run has shown real feedback, so it cannot be blinded now")
        # The allocation file may have been written for the next subject by now.
        return replace(setup, sham=self.run.setup.sham) if old.allocation else setup

    @property
    def _is_redesigning(self) -> bool:
        return bool(self.catch_up and self.catch_up.wanted.known is None)

    def _begin_catch_up(
        self, record: records.Redesigned | records.Corrected | records.RefitBegan
    ) -> None:
        self._designs += 1
        wanted = NewAnalysis(self.run.setup, self._designs, list(self._updates), self._own_design)
        if isinstance(record, records.RefitBegan):
            self._refitted = self.run.volumes
            # A run in progress is pooled again in the background, and an ended one cannot be.
            after = self.asked_after if self.run.ended_by else []
            wanted = copy_with(wanted, is_refit=True, after=after)
        else:
            wanted = copy_with(wanted, setup=record.applied_to(self.coming_setup))
            if record.setup or self._is_redesigning:
                self._updates = []
                wanted = copy_with(wanted, known=None)
        if isinstance(record, records.Corrected):
            wanted = copy_with(wanted, masks=record.masks, after=record.after)
        if self.catch_up:
            self.catch_up.abandon()
        self._has_late_events = False
        self.catch_up = CatchUp(self.run, wanted)

    def _take_over(self, catch_up: CatchUp) -> list[Alert]:
        old, self.catch_up = self.run, None
        try:
            new = catch_up.finish()
            alerts = new.take_over(old, catch_up.is_refit)
        except Exception as error:
            catch_up.abandon()
            log.error("run %r could not be analysed again", old.name, exc_info=error)
            message = f"The new design is not used, as it failed: {error}."
            if catch_up.is_refit:
                message = f"The maps lack the start of late events, as a refit failed: {error}."
            return [old.warn("setup", message)]
        self.run = new
        self.asked_after = list(catch_up.wanted.after)
        if catch_up.wanted.known is not None:
            new.template_fit, new.coregistration = old.template_fit, old.coregistration
            kept = (each for each in self.additions if not isinstance(each, records.BuiltOn))
            self.additions = Additions(kept)
            return alerts
        self._own_design = catch_up.wanted.number
        self.additions = Additions()
        message = (
            f"At volume {new.index} the run was given the design of {new.setup.name}, and its maps "
            "were made again from the start."
        )
        if waiting := [name for name in new.setup.search if not new.has_region(name)]:
            message += f" Nothing is confirmed until {', '.join(waiting)} is placed; keep scanning."
        return [*alerts, new.warn("redesigned", message)]

    def _note_volume(self, volume: Volume, stamp: Stamp | None) -> None:
        self.run.reopen()
        self.identity.add(volume, stamp)

    def _answer_due(self) -> Iterator[Outbound]:
        for arrival in self.due():
            yield from self.analyse(arrival)
            yield from self.judge(arrival)

    def _guarded(self, results: Iterable[Outbound]) -> Iterator[Outbound]:
        if self.failure is None:
            try:
                yield from results
            except Exception as error:
                yield from self.fail(error)
