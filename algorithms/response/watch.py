"""Following a run's response: is it on time, and is the subject still doing the task?

Every ten seconds, a deferred job looks at the recent past. It finds the shift of the design that
fits best, and reads the blocks that have ended since. What it finds takes effect a fixed number of
volumes later, so nothing depends on how fast the job ran.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal

import numpy as np

from boldstream.algorithms.core.arrays import F32, F64, Bools
from boldstream.algorithms.core.deferred import Defer, Unread
from boldstream.algorithms.glm.contrasts import Contrast
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.glm.hrf import HrfName
from boldstream.algorithms.response.blocks import SETTLED, BlockFit, blocks_of, is_task
from boldstream.algorithms.response.history import CellHistory, CellSeries
from boldstream.algorithms.response.lapses import Lapse, answered, with_next_block
from boldstream.algorithms.response.shift import BestShift, best_shift

_EVERY = 10.0  # seconds from look to look
_DELAY = 3.0  # seconds that a look may take
_OFF = 5.0  # seconds; people's own responses lie within 3 s of the model
_BACK = 3.0  # seconds, within which a shift that was off is on time again
_STEADY = 2.0  # seconds by which a true shift may differ from one look to the next
# These come from invented designs on real scans; docs/methods/validation.md has the figures.
_CLEAR = 1.23  # times the surrogates' mean score
_SUSPECT = 1.18
_LOOKS = 2  # in a row that must find a shift
_LOOKS_IF_TORN = 6  # if another shift fits too, or the response has been on time
_PREFERRED = 4.0  # the log likelihood ratio over no shift

ShiftState = Literal["unclear", "on time", "suspect", "off"]
OrElse = Literal["swapped", "falls"]


@dataclass(frozen=True)
class Shift:
    """The response comes ``seconds`` later than the design.

    ``state`` is "unclear" while the response is no stronger than noise can be. It is "suspect"
    if the design seems to be off, and "off" if two looks in a row found that clearly.

    ``or_else`` is what fits as well as the shift: "swapped" conditions, or a signal that "falls".
    """

    seconds: float
    state: ShiftState
    or_else: OrElse | None = None

    @property
    def is_in_doubt(self) -> bool:
        return self.state in ("suspect", "off")


@dataclass(frozen=True)
class BlockResponse:
    """A block's ``size``, where the subject's usual response is 1, and its standard error."""

    onset: float
    duration: float
    condition: str
    size: float
    error: float
    missed: bool


@dataclass(frozen=True)
class ResponseCheck:
    """What is known of a run's response. Blocks are read once there is a clear one."""

    shift: Shift | None = None
    blocks: list[BlockResponse] = field(default_factory=list)
    lapses: list[Lapse] = field(default_factory=list)

    @property
    def is_in_doubt(self) -> bool:
        return bool(self.lapses or (self.shift and self.shift.is_in_doubt))


@dataclass(frozen=True)
class _Known:
    """What one look hands to the next."""

    check: ResponseCheck = field(default_factory=ResponseCheck)
    is_responding: bool = False
    was_on_time: bool = False
    suspicions: int = 0  # looks in a row that have suspected about the same shift
    lag: float = 0.0  # the latest shift that was clear, at which the blocks are read
    judged_to: float = -math.inf  # the onset of the last block that was judged
    next_block: float = math.inf  # when another can be


class LatestLook:
    """Where a job leaves what it found. Unlike the job itself, this can go into a checkpoint."""

    def __init__(self) -> None:
        self.known = _Known()


class ResponseWatch:
    """Give it each fitted volume with `add`, and for every volume `collect`, then `look` if due."""

    def __init__(
        self,
        history: CellHistory,
        tr: float,
        contrasts: Sequence[Contrast],
        hrf: HrfName,
        defer: Defer,
    ) -> None:
        self._history = history
        self._tr = tr
        self._contrasts = contrasts
        self._hrf = hrf
        self._defer = defer
        self._known = _Known()
        self._has_news = False
        self._next_look = _EVERY
        self._latest = LatestLook()
        self._jobs = Unread()
        self._due: int | None = None  # the volume at which the latest look takes effect

    @property
    def check(self) -> ResponseCheck:
        return self._known.check

    @property
    def is_responding(self) -> bool:
        """Whether a clear response has been seen."""
        return self._known.is_responding

    def add(self, index: int, values: F32, confounds: F64, lost: Bools | None) -> None:
        self._history.add(index, values, confounds, lost)
        self._has_news = True

    def collect(self, index: int) -> None:
        """Put a look in force that is due at this volume, and wait for it if need be."""
        if self._due is None or index < self._due:
            return
        while self._jobs:
            self._jobs.pop()()
        self._known = self._latest.known
        self._due = None

    def is_due(self, index: int) -> bool:
        is_time = (index + 1) * self._tr >= min(self._next_look, self._known.next_block)
        return is_time and self._has_news and self._due is None

    def look(
        self, index: int, events: Sequence[Event], expected: Bools | None, is_confirmed: bool
    ) -> None:
        """Judge by the ``expected`` voxels, if there are any. ``events`` must not change."""
        now = (index + 1) * self._tr
        self._has_news = False
        self._next_look = now + _EVERY - self._tr / 2
        known = replace(self._known, is_responding=self.is_responding or is_confirmed)
        within = self._history.cells_of(expected)
        series = self._history.series()

        def job() -> None:
            self._latest.known = self._look(known, series, events, within)

        self._jobs.append(self._defer(job))
        self._due = index + max(1, math.ceil(_DELAY / self._tr))

    def _look(
        self, known: _Known, make: Callable[[], CellSeries], events: Sequence[Event], within: Bools
    ) -> _Known:
        series = make()
        attending = np.ones(len(series.times), bool)
        for lapse in known.check.lapses:
            end = lapse.to_s + SETTLED if lapse.is_over else math.inf
            attending &= (series.times < lapse.from_s) | (series.times > end)
        search = partial(best_shift, series.only(attending), events, self._contrasts, self._hrf)
        if best := search(within):
            known = _with_shift(known, best)
            known = _with_stragglers(known, best, search, within)
        if not known.is_responding:
            return known
        return self._with_blocks(known, series.moved(-known.lag), events, within)

    def _with_blocks(
        self, known: _Known, series: CellSeries, events: Sequence[Event], within: Bools
    ) -> _Known:
        blocks = blocks_of(events)
        tasks = [block for block in blocks if is_task(block, self._contrasts)]
        now = series.times[-1] + self._tr
        ended = [block for block in tasks if block.end + SETTLED <= now]
        coming = [block.end + SETTLED for block in tasks if block.end + SETTLED > now]
        known = replace(known, next_block=min(coming, default=math.inf) + known.lag)
        if not ended or ended[-1].start <= known.judged_to:
            return known
        fit = BlockFit(series, blocks, self._hrf, within)
        seen = [block for block in fit.seen if block in ended]
        lapses = known.check.lapses
        for place, block in enumerate(seen):
            if block.start > known.judged_to:
                lapses = with_next_block(fit, seen[: place + 1], lapses)
        guides = answered(seen, lapses)
        strip = {(each.onset, each.condition): each for each in known.check.blocks}
        for block in seen:
            if reading := fit.reading(block, guides):
                strip[block.start, block.condition] = BlockResponse(
                    block.start,
                    block.end - block.start,
                    block.condition,
                    round(reading.size, 2),
                    round(reading.error, 2),
                    missed=block not in guides,
                )
        responses = [strip[key] for key in sorted(strip)]
        check = replace(known.check, blocks=responses, lapses=lapses)
        return replace(known, check=check, judged_to=ended[-1].start)


def _with_shift(known: _Known, best: BestShift) -> _Known:
    before = known.check.shift or Shift(0.0, "unclear")
    is_steady = abs(best.seconds - before.seconds) <= _STEADY
    suspicions = 1 + known.suspicions * is_steady
    state = _state(best, known, suspicions)
    or_else = _or_else(best) if state in ("suspect", "off") else None
    known = replace(
        known,
        check=replace(known.check, shift=Shift(best.seconds, state, or_else)),
        suspicions=suspicions if state == "suspect" else 0,
    )
    if state not in ("on time", "off"):
        return known
    was_on_time = known.was_on_time or abs(best.seconds) <= _BACK
    return replace(known, is_responding=True, was_on_time=was_on_time, lag=best.seconds)


def _with_stragglers(
    known: _Known, best: BestShift, search: Callable[[Bools], BestShift | None], within: Bools
) -> _Known:
    """Areas differ in their lag, so the strongest may be just on time while others are lost."""
    shift = known.check.shift
    if shift is None or shift.state != "on time" or abs(best.seconds) < _BACK:
        return known
    way = np.sign(best.seconds)
    is_on_time = way * best.lags < _OFF
    rest = search(within & ~is_on_time)
    if rest is None or way * rest.seconds < _OFF or rest.clarity() < _CLEAR:
        return known
    return replace(known, check=replace(known.check, shift=Shift(rest.seconds, "suspect")))


def _state(best: BestShift, known: _Known, suspicions: int) -> ShiftState:
    size = abs(best.seconds)
    if known.check.shift and known.check.shift.state == "off" and size > _BACK:
        return "off"
    if size < _OFF:
        return "on time" if known.is_responding or best.clarity() >= _CLEAR else "unclear"
    clarity = best.clarity() if best.gain >= _PREFERRED else 0.0
    if clarity < _SUSPECT:
        return "unclear"
    needed = _LOOKS_IF_TORN if known.was_on_time or best.has_rival else _LOOKS
    return "off" if suspicions >= needed and clarity >= _CLEAR else "suspect"


def _or_else(best: BestShift) -> OrElse | None:
    if best.opposite_s is None:
        return None
    if best.is_difference:
        return "swapped"
    return "falls" if abs(best.opposite_s) <= _BACK else None
