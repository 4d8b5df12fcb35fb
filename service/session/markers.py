"""Events that are reported as they happen, and the pulses that put them on the scan's clock.

A pulse comes seconds before its volume does, so it waits until a volume shows which run it is of.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Literal

from msgspec import Meta

from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.design import OpenBlock, shifted
from boldstream.service.inputs.settings import Section
from boldstream.service.protocols.setup import Setup
from boldstream.service.session.live_run import LiveRun
from boldstream.service.session.runs import Runs
from boldstream.service.session.state import PulseClock, Reports, SessionState, TimedMarker
from boldstream.streaming import Event, Outbound, RunUpdate, Volume
from boldstream.streaming.messages import checks, limits

RULE = "markers"

# All of these are in seconds.
_STALE = 60.0  # from a pulse to its volume; a longer wait means that it was left over
_SLOW = 10.0  # from a pulse to its volume; a longer wait may hide dummy scans
_JITTER = 0.25  # of a pulse's time
_NEW_CLOCK = 5.0  # between a reporter's clock and ours, from which it was set afresh
_TOGETHER = 1.0  # within which a marker is that of an announced event, or of the first pulse
_AHEAD = 30.0  # for which a block is taken to go on until its end is reported
_MOST_WAITING = 2000


class Pulse(Section, frozen=True):
    """The scanner began ``volume``; dummy scans count back from -1. ``time`` is the reporter's."""

    time: float | None = None
    volume: Annotated[int, Meta(ge=-1000, lt=limits.MAX_VOLUMES)] = 0


class Marker(Section, frozen=True):
    """An event, or one end of a block whose length is not known beforehand."""

    trial_type: str = "task"
    time: float | None = None
    duration: float = 0.0
    amplitude: float = 1.0
    block: Literal["begin", "end"] | None = None

    def __post_init__(self) -> None:
        checks.check_event(Event(0.0, self.duration, self.trial_type, self.amplitude))
        if self.block and self.duration:
            raise InputError("give either a duration or block, not both")


class NoScan(InputError):
    """A marker came while no scan's clock was running."""


class Markers:
    """Turns pulses and markers into a run's events. Times called ``at`` are by `steady_time`."""

    def __init__(self, state: SessionState, runs: Runs) -> None:
        self._state, self._runs = state, runs

    def pulse(self, pulse: Pulse, at: float) -> None:
        """Take a pulse that arrived ``at``. Only a scan's first one is needed."""
        reports, clock = self._state.reports, self._state.reports.clock
        arrived = at
        if pulse.time is not None:
            if reports.offset is None or abs(pulse.time + reports.offset - at) > _NEW_CLOCK:
                reports.offset = at - pulse.time
            at = pulse.time + reports.offset
        if clock and not reports.pulses and _follows(clock.last_pulse, at, clock.tr):
            clock.last_pulse = at
            return
        if not reports.pulses:
            at, reports.offset = arrived, None if pulse.time is None else arrived - pulse.time
        reports.pulses = [*reports.pulses[1 - _MOST_WAITING :], (at, pulse.volume)]
        self._state.save()

    def marker(self, marker: Marker, at: float) -> float | None:
        """Take a marker that arrived ``at``. Gives its time in the run, if that is known yet."""
        reports, clock, arrived = self._state.reports, self._state.reports.clock, at
        live = self._runs.open.get(clock.run) if clock and clock.fixed else None
        ended = (run for run in self._state.ended if clock and clock.fixed and run.id == clock.run)
        if not (live or reports.pulses or any(run.resumable for run in ended)):
            raise NoScan("no scan's clock is running; report the scan's first pulse first")
        if marker.time is not None:
            if reports.offset is None:
                raise InputError("the marker has a time, but the pulse had none; give both or none")
            at = marker.time + reports.offset
        reached = clock.zero + live.run.index * clock.tr if clock and live else arrived
        if at > max(arrived, reached) + _STALE:
            raise InputError(
                f"the time is {at - arrived:.0f} s ahead; give seconds, on the pulse's clock"
            )
        event = Event(at, marker.duration, marker.trial_type, marker.amplitude)
        timed = TimedMarker(event, marker.block, marker.time is not None)
        if clock and live and not (reports.pulses or reports.markers):
            return _add(live, timed, clock)
        reports.markers = [*reports.markers[1 - _MOST_WAITING :], timed]
        self._state.save()
        return None

    def follow(self, live: LiveRun, volume: Volume, is_first: bool, at: float) -> list[Outbound]:
        """Call after each volume, which arrived ``at``. Gives the alerts to publish."""
        if not live.run.is_bold or live.failure:
            return []
        reports = self._state.reports
        problems: list[str] = []
        changed = bool(reports.pulses or reports.markers or (is_first and reports.clock))
        if is_first:
            problems += _start_clock(reports, live, volume, at)
        if (clock := reports.clock) is None or clock.run != live.run.id:
            return []
        if reports.pulses and reports.pulses[0][0] < clock.zero + (volume.index + 0.5) * clock.tr:
            problems += _take_later_pulses(reports, clock)
        if not reports.pulses:
            waiting, reports.markers = reports.markers, []
            for marker in waiting if clock.fixed else ():
                try:
                    _add(live, marker, clock)
                except InputError as error:
                    problems.append(f"A marker is not in the model: {error}.")
        if clock.fixed:
            _prolong_blocks(live)
        if changed:
            self._state.save()
        alerts: list[Outbound] = []
        for problem in problems:
            alerts += live.alert(RULE, problem)
        return alerts


def _follows(earlier: float | None, at: float, tr: float) -> bool:
    """Whether two pulses are of one scan. One may have been missed between them."""
    if earlier is None:
        return False
    return -_JITTER < at - earlier < tr + _JITTER or abs(at - earlier - 2 * tr) < _JITTER


def _start_clock(reports: Reports, live: LiveRun, first: Volume, at: float) -> Iterator[str]:
    """Give a new run the scan that the latest pulses belong to. Yields what is wrong."""
    tr, pulses = live.run.tr, reports.pulses
    # Without a pulse, all that we know is that the scan began no later than this.
    latest = at - (first.index + 1) * tr
    reports.clock, reports.pulses = PulseClock(live.run.id, tr, latest), []
    if not pulses:
        return
    start = len(pulses) - 1
    while start and _follows(pulses[start - 1][0], pulses[start][0], tr):
        start -= 1
    (began, volume), last = pulses[start], pulses[-1][0]
    zero = began - volume * tr
    if min(latest - zero, at - last) > _STALE:
        yield (
            f"The last pulse came {at - last:.0f} s before this run's first volume, so it is taken "
            "to be left over. Markers are not in the model."
        )
        return
    reports.clock = PulseClock(live.run.id, tr, zero, True, last, reports.offset)
    reports.markers = [each for each in reports.markers if each.event.onset > began - _TOGETHER]
    if latest - zero > _SLOW:
        yield (
            f"The first volume came {latest - zero:.0f} s later than the first pulse suggests. If "
            "dummy scans sent pulses that were not counted, the events are late and the maps wrong."
        )
    elif latest - zero < -_JITTER and not first.replayed:
        yield (
            "The first volume came sooner than the first pulse allows. If a pulse was missed, or "
            "too many dummy scans were counted, the events are early and the maps wrong."
        )


def _take_later_pulses(reports: Reports, clock: PulseClock) -> Iterator[str]:
    """The run has reached the pulses that waited, so they are not the next scan's."""
    (at, volume), heard = reports.pulses[0], clock.last_pulse is not None
    clock.last_pulse, reports.pulses = reports.pulses[-1][0], []
    if not clock.fixed and volume > 0:
        clock.zero, clock.fixed = at - volume * clock.tr, True
        clock.offset = reports.offset
    elif clock.fixed:
        yield from _keep_offset(reports, clock)
    elif not heard:
        yield "This run's first pulse was missed, so its markers are not in the model."


def _keep_offset(reports: Reports, clock: PulseClock) -> Iterator[str]:
    """A later pulse may have been held up on its way, so it must not move the run's markers."""
    if clock.offset is None or reports.offset is None:
        reports.offset = clock.offset = reports.offset or clock.offset
        return
    delay = reports.offset - clock.offset
    if abs(delay) > _NEW_CLOCK:
        clock.offset = reports.offset
        yield (
            f"A pulse's time is {abs(delay):.0f} s off the first one's, so the stimulus program's "
            "clock is taken to have been set afresh. If it only came late, so do the events."
        )
        return
    reports.offset = clock.offset
    for marker in reports.markers:
        if marker.is_timed:
            (marker.event,) = shifted([marker.event], -delay)


def _add(live: LiveRun, marker: TimedMarker, clock: PulseClock) -> float:
    seconds, name = round(marker.event.onset - clock.zero, 4), marker.event.trial_type
    event = replace(marker.event, onset=seconds)
    known = [each for each in live.events if each.trial_type == name]
    block = next((each for each in known if isinstance(each, OpenBlock)), None)
    if marker.block == "end":
        if block and seconds > block.onset:
            _update(
                live, Event(block.onset, round(seconds - block.onset, 4), name, block.amplitude)
            )
        elif not any(abs(e.onset + e.duration - seconds) < _TOGETHER for e in known):
            raise InputError(f"a block of {name!r} ends at {seconds:g} s, but none had begun")
        return seconds
    # A program may send a report again, or mark the events that it has announced.
    if any(e.onset == seconds for e in known) or _is_announced(live.run.setup, event):
        return seconds
    if marker.block == "begin":
        if block:
            raise InputError(f"the block of {name!r} from {block.onset:g} s has not ended")
        event = OpenBlock(seconds, _ahead(live, seconds), name, event.amplitude)
    _update(live, event)
    return seconds


def _prolong_blocks(live: LiveRun) -> None:
    for block in [each for each in live.events if isinstance(each, OpenBlock)]:
        duration = _ahead(live, block.onset)
        if duration - block.duration > _AHEAD / 2:
            _update(live, OpenBlock(block.onset, duration, block.trial_type, block.amplitude))


def _ahead(live: LiveRun, onset: float) -> float:
    """A duration that takes an open block well past the next volume."""
    return max((live.run.index + 2) * live.run.tr - onset, 0.0) + _AHEAD


def _is_announced(setup: Setup, event: Event) -> bool:
    alike = (each for each in setup.events or () if each.trial_type == event.trial_type)
    return any(abs(each.onset - event.onset) < _TOGETHER for each in alike)


def _update(live: LiveRun, event: Event) -> None:
    # A new design that is still catching up would count the event twice.
    if not (live.catch_up and _is_announced(live.catch_up.wanted.setup, event)):
        live.update(RunUpdate(live.run.name, [event]), None)
