"""The value that the subject is shown. docs/guides/feedback.md describes the method."""

import math
from bisect import bisect_right
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from boldstream.algorithms.core.arrays import F64
from boldstream.algorithms.feedback.cleaning import Cleaner
from boldstream.algorithms.feedback.scaling import (
    FEWEST_FOR_CORRELATION,
    FeedbackScale,
    Sample,
    activity,
    correlation,
)
from boldstream.algorithms.feedback.timing import ROUNDING, Block, matching_time, task_blocks
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.motion.rigid import head_scale
from boldstream.service.inputs.settings import listed
from boldstream.service.pipeline.analysis import AnalysedVolume, Analysis
from boldstream.service.protocols.feedback import FeedbackCourse

RULE = "feedback"

_MEMORY = 600.0  # seconds that the baseline and the range go back
_CORRELATION_WINDOW = 30.0  # seconds
_LEAST_PERCENT, _LEAST_Z = 1.0, 0.5  # the smallest ranges
_RADIUS = 50.0  # mm; turns a rotation into a distance, as for framewise displacement
_RISE = 4.0  # seconds from a block's start to its response
_SHORTEST = 4.0  # seconds of response that a block's value is made from, and for which it shows
_PATIENCE = 60.0  # seconds without a signal, before the operator is told


class FeedbackRow(NamedTuple):
    """One volume. ``signal`` is before scaling, and ``value`` is the run's own, also in a sham."""

    volume: int
    signal: float | None
    value: float | None
    shown: float | None
    held: bool


@dataclass(frozen=True)
class FeedbackHistory:
    """For the run's folder alone, as it tells real feedback from sham."""

    rows: list[FeedbackRow]
    course: FeedbackCourse
    donor: str | None


class _CleanedRegions:
    """The cleaned signal of the protocol's one or two regions."""

    def __init__(self, analysis: Analysis) -> None:
        self._analysis, settings = analysis, analysis.protocol.feedback
        self._remove_global = settings.remove_global_signal
        self._cleaners = {name: Cleaner(self._remove_global) for name in settings.regions}
        scale = head_scale(analysis.geometry.shape, analysis.geometry.affine)
        self._to_mm = np.repeat([1 / scale, _RADIUS], 3)
        self._baseline = listed(analysis.protocol.quality.baseline_conditions)
        self._levels: F64 | None = None

    @property
    def ready(self) -> bool:
        return all(cleaner.ready for cleaner in self._cleaners.values())

    def sample(self, volume: AnalysedVolume) -> Sample | None:
        members, values = self._analysis.members, volume.prepared.values
        if not members.keys() >= self._cleaners.keys():
            return None
        voxels = [members[name] for name in self._cleaners]
        means = [values[each].mean(dtype=np.float64) for each in voxels]
        if self._remove_global:
            # The regions are left out, or a large one would take away its own response.
            outside = ~np.any([self._analysis.regions[name] for name in self._cleaners], axis=0)
            means.append(values.mean(dtype=np.float64, where=outside if outside.any() else True))
        if self._levels is None:
            if min(means) <= 0:
                return None
            self._levels = np.array(means)
        percents = (100 * (means / self._levels - 1)).tolist()
        seconds, motion = volume.index * self._analysis.model.tr, volume.prepared.motion
        responses = {k: v for k, v in volume.responses.items() if k not in self._baseline}
        cleaned = [
            cleaner.clean(seconds, percent, motion * self._to_mm, responses, percents[-1])
            for cleaner, percent in zip(self._cleaners.values(), percents, strict=False)
        ]
        sound = tuple(value for value in cleaned if value is not None)
        return sound if len(sound) == len(cleaned) and self.ready else None


class _OtherOutput:
    """Another output. One that is measured after the maps is taken from the volume before."""

    def __init__(self, analysis: Analysis, name: str) -> None:
        self._analysis, self._name = analysis, name

    def sample(self, volume: AnalysedVolume) -> Sample | None:
        value = volume.outputs.get(self._name, self._analysis.last_outputs.get(self._name))
        return (value,) if value is not None and math.isfinite(value) else None


class FeedbackOutput:
    """Gives ``feedback`` and ``feedback_held``.

    A sham differs only in the number that is shown. When there is one, and when it is held, still
    follow this run, so they agree with the motion and the alerts that the operator sees.
    """

    def __init__(self, analysis: Analysis) -> None:
        self._analysis, self._tr = analysis, analysis.model.tr
        self._settings = settings = analysis.protocol.feedback
        self._baseline = listed(analysis.protocol.quality.baseline_conditions)
        self._source = (
            _OtherOutput(analysis, settings.output)
            if settings.output
            else _CleanedRegions(analysis)
        )
        self._summary = correlation if settings.correlate_with else activity
        span, window = self._volumes(_MEMORY), self._volumes(settings.window_s or 0)
        least = _LEAST_PERCENT if settings.region else 0.0
        if settings.correlate_with:
            window = self._volumes(settings.window_s or _CORRELATION_WINDOW)
            window, least = max(window, FEWEST_FOR_CORRELATION), _LEAST_Z
        self._scale = FeedbackScale(span, least, settings.full_scale)
        self._window: deque[Sample] = deque(maxlen=window)
        self._samples: deque[tuple[float, Sample]] = deque(maxlen=span)
        self._rest: deque[Sample] = deque(maxlen=span)
        # A cleaned signal is 0 at rest, and a probability speaks for itself.
        self._needs_rest = bool(settings.correlate_with or settings.output)
        self._needs_rest &= not settings.is_probability
        self._blocks: list[Block] = []
        self._events: list[Event] = []
        self._answered, self._answered_at = -math.inf, -math.inf  # the last block that got a value
        self._rows: list[FeedbackRow] = []
        self._last = FeedbackRow(-1, None, None, None, False)  # the latest new value
        self._heard: float | None = None
        self._warned = False

    def measure(self, volume: AnalysedVolume) -> dict[str, float | None]:
        index, now = volume.index, (volume.index + 1) * self._tr
        if self._events is not (events := self._analysis.events):
            self._blocks, self._events = task_blocks(events, self._baseline), events
        signal = self._follow(volume, now)
        if self._settings.when == "continuous":
            row = self._row(index, signal)
        else:
            row = self._after_block(index, now)
        self._rows.append(row)
        self._check_silence(now, signal is not None)
        return {"feedback": row.shown, "feedback_held": float(row.held)}

    def history(self) -> FeedbackHistory:
        new = [
            ((row.volume + 1) * self._tr, row.value)
            for row in self._rows
            if row.value is not None and not row.held
        ]
        seconds, values = [time for time, _ in new], [value for _, value in new]
        course = FeedbackCourse(self._settings.when, seconds, values, self._blocks)
        sham = self._analysis.setup.sham
        return FeedbackHistory(list(self._rows), course, sham.donor if sham else None)

    def keep(self, earlier: FeedbackHistory | None) -> None:
        """Put what was really shown in place of what a new design would have shown."""
        shown = {row.volume: row for row in (earlier.rows if earlier else ())}
        self._rows = [shown.get(row.volume, row._replace(shown=None)) for row in self._rows]

    def _follow(self, volume: AnalysedVolume, now: float) -> float | None:
        """Take a volume in, and give the signal over the latest window; None if it is spoiled."""
        sample = None if volume.prepared.excluded else self._source.sample(volume)
        if sample is None:
            return None
        self._window.append(sample)
        self._samples.append((now - self._tr / 2, sample))
        if self._needs_rest and volume.at_rest(self._baseline):
            self._rest.append(sample)
        if (signal := self._signal(list(self._window))) is not None:
            self._scale.observe(signal)
        return signal

    def _signal(self, samples: list[Sample]) -> float | None:
        signal = self._summary(samples)
        if signal is None or not self._needs_rest:
            return signal
        baseline = self._summary(list(self._rest))
        if baseline is None:  # there has been too little rest, so the run so far stands in
            baseline = self._summary([sample for _, sample in self._samples])
        return None if baseline is None else signal - baseline

    def _row(self, index: int, signal: float | None) -> FeedbackRow:
        """A new value, or for no signal the last one again."""
        if signal is None:
            return self._last._replace(volume=index, signal=None, held=self._last.value is not None)
        value = min(max(signal, 0.0), 1.0) if self._settings.is_probability else self._scale(signal)
        sham = self._analysis.setup.sham
        shown = self._replayed(sham.course, (index + 1) * self._tr) if sham else value
        self._last = FeedbackRow(index, signal, value, shown, False)
        return self._last

    def _after_block(self, index: int, now: float) -> FeedbackRow:
        """A block's value, from the end of that block until the next begins."""
        begun = self._blocks[: bisect_right(self._blocks, (now + ROUNDING, math.inf))]
        for start, end in reversed(begun):
            if start <= self._answered:
                break
            if (end := max(end, start + _RISE + _SHORTEST)) <= now + ROUNDING:
                self._answered, self._answered_at = start, now
                inside = [sample for time, sample in self._samples if start + _RISE <= time <= end]
                return self._row(index, self._signal(inside))
        in_next = not begun or begun[-1][0] > self._answered
        if not self._rows or (in_next and now >= self._answered_at + _SHORTEST - ROUNDING):
            return FeedbackRow(index, None, None, None, False)
        return self._rows[-1]._replace(volume=index)

    def _replayed(self, donor: FeedbackCourse, now: float) -> float:
        first, last = donor.seconds[0], donor.seconds[-1]
        since = matching_time(now, self._blocks, donor.blocks) - first
        # Beyond its ends the donor's run is played back and forth, so that the value never sticks.
        since %= 2 * (last - first)
        seconds = first + min(since, 2 * (last - first) - since)
        return float(np.interp(seconds, donor.seconds, donor.values))

    def _check_silence(self, now: float, heard: bool) -> None:
        settings = self._settings
        if heard or self._heard is None:
            self._heard = now
        lost = [n for n in settings.regions if n in self._analysis.regions]
        lost = [name for name in lost if name not in self._analysis.members]
        if lost:
            fault = f"region {lost[0]!r} is empty or could not be placed"
        elif settings.when == "after_block" and not self._blocks and now >= _PATIENCE:
            fault = "it is given after each block, and the run has no events"
        elif now - self._heard > _PATIENCE:
            name = settings.output or settings.region
            fault = f"{name!r} has had no usable value for a minute"
        else:
            self._warned = False
            return
        if not self._warned:
            self._analysis.warn(RULE, f"The subject gets no feedback: {fault}.")
        self._warned = True

    def _volumes(self, seconds: float) -> int:
        return max(1, round(seconds / self._tr))


def feedback_output(analysis: Analysis) -> FeedbackOutput | None:
    return FeedbackOutput(analysis) if analysis.protocol.feedback.has_value else None
