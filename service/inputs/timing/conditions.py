"""What the readers of other programs' timing files return, and how it enters the model."""

import math
import re
import statistics
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.contrasts import parse_contrast
from boldstream.algorithms.glm.events import Event
from boldstream.streaming.messages import checks, limits

_REST = re.compile(r"(?i)(rest(ing)?|bas|base[ _-]?line|fix|fixation([ _-]?cross)?)[ _-]?\d*")
_FILLED = 0.95  # the share of a run beyond which its conditions leave no baseline


@dataclass(frozen=True)
class TimedCondition:
    """A condition's times from 0, in its file's unit, and any named weights for each event."""

    name: str
    onsets: Sequence[float]
    durations: Sequence[float]
    weights: dict[str, Sequence[float]] = field(default_factory=dict)


@dataclass(frozen=True)
class TimingFile:
    """The conditions of each run in a file. ``unit`` is None if the file does not state it."""

    path: Path
    unit: str | None
    runs: list[list[TimedCondition]]
    notes: list[str] = field(default_factory=list)
    baseline: str | None = None  # the condition that the file itself calls its baseline
    weights_scale: bool = True  # whether a single weight may be the height of the response


@dataclass
class RunTiming:
    """One run's events in seconds, with what the user should be told about them.

    ``modulators`` are the events of conditions that carry only weights. ``imported`` has the
    conditions that came from other programs' files, and ``rest`` those of them that are a baseline.
    ``in_volumes`` has the condition and the onset of each event that was counted in volumes.
    ``absent`` has the conditions that a file lists with no events in this run.
    """

    events: list[Event] = field(default_factory=list)
    by_file: dict[Path, list[Event]] = field(default_factory=dict)
    modulators: list[Event] = field(default_factory=list)
    imported: set[str] = field(default_factory=set)
    rest: set[str] = field(default_factory=set)
    in_volumes: set[tuple[str, float]] = field(default_factory=set)
    absent: set[str] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)

    def add(self, file: TimingFile, run: int, seconds: float) -> list[Event]:
        """Add a run of a file, counted from 0, whose unit lasts ``seconds``. Return its events."""
        start, notes, scaled = len(self.events), list(file.notes), []
        for condition in file.runs[run]:
            name = condition.name
            if not condition.onsets:
                notes.append(f"{name!r} has no events in this run")
                self.absent.add(name)
                continue
            check_size(file.path, len(self.events) + len(condition.onsets))
            weights = list(condition.weights.values())
            count = len(self.modulators) + sum(map(len, weights))
            check_size(file.path, count, "weights", 4 * limits.MAX_EVENTS)
            if name in self.imported:
                notes.append(f"{name!r} is listed twice, and counts as one condition")
            self.imported.add(name)
            if name == file.baseline or _REST.fullmatch(name):
                self.rest.add(name)
            events = _in_seconds(condition, seconds, file.path)
            # Weights that reach 0 would cancel the response that the user expects to see.
            if file.weights_scale and len(weights) == 1 and min(weights[0]) > 0:
                events = _weighted(events, name, weights[0])
                scaled += [repr(name)] * (set(weights[0]) != {1})
            elif added := self._add_modulators(condition, events):
                notes.append(
                    f"{name!r} is modelled without its weights; to map their effect, "
                    f"name {' or '.join(map(repr, added))} in a contrast"
                )
            self.events += events
        if scaled:
            notes.append(
                f"the weights of {', '.join(scaled)} scale each response, so the maps show "
                "the response at a typical weight, and not the mean response"
            )
        self.notes += [f"{file.path}: {note}" for note in notes]
        return self.events[start:]

    def _add_modulators(self, condition: TimedCondition, events: list[Event]) -> list[str]:
        names = []
        for label, weights in condition.weights.items():
            if len(set(weights)) > 1:
                names.append(f"{condition.name}_x_{label}")
                mean = statistics.mean(weights)
                self.modulators += _weighted(events, names[-1], [w - mean for w in weights])
        return names

    def modelled(self, contrasts: Collection[str], baseline: Iterable[str]) -> list[Event]:
        """The events for the model, given the contrasts' expressions and further names of rest.

        Rest and modulators are regressors only if a contrast names them. Otherwise rest keeps its
        events with the amplitude 0, so that they are recorded and the run keeps its length.
        """
        names = {event.trial_type for event in self.events}
        modulators = {event.trial_type for event in self.modulators}
        named = _terms(contrasts, names | modulators | self.absent)
        absent = sorted(named & self.absent - names)
        if absent and not names:
            raise InputError(
                f"{absent[0]!r} has no events in this run, so a contrast that names it can have no "
                "map; leave that contrast out for this run"
            )
        rest = self.rest | (self.imported & set(baseline))
        rest = set() if rest == names else rest - named
        if rest:
            self.notes.append(
                f"the baseline is {' and '.join(map(repr, sorted(rest)))}, and any time between "
                "events; to model it as a condition, name it in a contrast"
            )
        events = [replace(e, amplitude=0.0) if e.trial_type in rest else e for e in self.events]
        if self.imported and not contrasts and _fill_the_run(events):
            self.notes.append(
                "the conditions fill the whole run, so the default contrast has no baseline; "
                "give a contrast between them, or name the rest in [quality] baseline_conditions"
            )
        for name in absent:  # listed as FSL does it, so that the contrast's name for it is known
            events.append(Event(0.0, 0.0, name, 0.0))
            self.notes.append(f"a contrast that names {name!r} stays empty in this run")
        return events + [event for event in self.modulators if event.trial_type in named]


def check_size(path: Path, count: int, what: str = "events", most: int = limits.MAX_EVENTS) -> None:
    """Refuse a file that is past a limit, before time is spent on its contents."""
    if count > most:
        raise InputError(f"{path}: more than {most:,} {what}; is it the right file?")


def volume_span(first: float, last: float) -> tuple[float, float]:
    """The onset from 0 and the duration of volumes that count from 1 and include the last."""
    if not (first.is_integer() and last.is_integer() and 1 <= first <= last):
        raise InputError(
            f"{first:g} to {last:g} is no span of volumes; give the first and the last, "
            "as whole numbers that count from 1"
        )
    return first - 1, last - first + 1


def _in_seconds(condition: TimedCondition, seconds: float, path: Path) -> list[Event]:
    # Rounding to a nanosecond keeps 15 x 1.97 from becoming 29.549999999999997.
    events = [
        Event(round(onset * seconds, 9), round(duration * seconds, 9), condition.name)
        for onset, duration in zip(condition.onsets, condition.durations, strict=True)
    ]
    try:
        for event in events:
            checks.check_event(event)
        if not all(math.isfinite(w) for weights in condition.weights.values() for w in weights):
            raise InputError("a weight is not finite")
    except InputError as error:
        raise InputError(f"{path}, condition {condition.name[:60]!r}: {error}") from None
    return events


def _weighted(events: list[Event], name: str, weights: Sequence[float]) -> list[Event]:
    return [Event(e.onset, e.duration, name, w) for e, w in zip(events, weights, strict=True)]


def _terms(contrasts: Iterable[str], conditions: Collection[str]) -> set[str]:
    terms: set[str] = set()
    for expression in contrasts:
        with suppress(InputError):  # reported later, with its line in the protocol
            terms.update(*parse_contrast("", expression, conditions).rows)
    return terms


def _fill_the_run(events: Iterable[Event]) -> bool:
    covered = end = 0.0
    for onset, stop in sorted((e.onset, e.onset + e.duration) for e in events if e.amplitude):
        covered += max(0.0, stop - max(onset, end))
        end = max(end, stop)
    return covered > _FILLED * max(e.onset + e.duration for e in events) > 0
