"""A lab's own analyses in one run.

Whether one overruns depends on the clock. So what they gave is journalled, and whoever analyses
the run again takes it from there. Rules and alerts then come out as they did.
"""

import logging
import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from time import monotonic

from boldstream.algorithms.errors import InputError
from boldstream.service.pipeline import Pipeline
from boldstream.service.pipeline.confounds import MOTION
from boldstream.service.plugins.installed import InlineAnalysis, Plugin
from boldstream.service.plugins.interface import (
    MOST_NAMES,
    PluginError,
    PreprocessedVolume,
    Values,
)
from boldstream.service.plugins.worker import AnalysisProcess
from boldstream.service.storage.journal.records import Answered, OwnValues, Record
from boldstream.streaming import Quality
from boldstream.streaming.messages.series_kinds import BOLD

log = logging.getLogger(__name__)

RULE = "analysis"
_CATCH_UP = 10.0  # seconds by which the analyses may delay a recovery
# The columns of a run's tables, whether or not this run has them.
_OUR_NAMES = {*Quality.__struct_fields__, *MOTION, "feedback"}
_OUR_PREFIXES = (
    *("confirmed_", "provisional_", "threshold_"),
    *("percent_change_", "decoder_", "feedback_"),
)


@dataclass
class _Member:
    plugin: Plugin
    running: AnalysisProcess | InlineAnalysis | None = None
    names: set[str] = field(default_factory=set)
    off: bool = False
    missed: bool = False


class OwnAnalyses:
    """Gives each volume to the ``plugins``, and switches off any that fails.

    For a run that is analysed again with another design, it repeats the values of ``original``.
    """

    def __init__(
        self, plugins: Sequence[Plugin] = (), original: "OwnAnalyses | None" = None
    ) -> None:
        self._members, self._original = [_Member(plugin) for plugin in plugins], original
        self._records: dict[int, OwnValues] = {}
        self._unjournalled: list[OwnValues] = []
        self._journal: Callable[[OwnValues], None] = self._unjournalled.append
        self._answered = self._reached = -1
        self._progress = threading.Condition()
        self._catch_up_left = _CATCH_UP
        # These wait for the next record, as a replay must not add alerts of its own.
        self._alerts: list[str] = []
        self._off: list[str] = []

    @property
    def in_use(self) -> bool:
        """Whether any has been given volumes, which it may remember."""
        return any(member.running and not member.off for member in self._members)

    def recall(self, journal: Iterable[Record]) -> None:
        """Take note of a journal that is about to be replayed."""
        for record in journal:
            if isinstance(record, OwnValues):
                self._records[record.index] = record
                for member in self._members:
                    member.off |= member.plugin.name in record.off
            elif isinstance(record, Answered):
                self._answered = self._reached = record.index

    def journal_with(self, append: Callable[[OwnValues], None]) -> None:
        self._journal = append
        while self._unjournalled:
            append(self._unjournalled.pop(0))

    def measure(self, pipeline: Pipeline, taken: Collection[str]) -> OwnValues:
        """The values and alerts for the latest volume. Our own outputs have the names ``taken``."""
        index = pipeline.index
        if self._original:
            return OwnValues(index, self._original._values_at(index, pipeline.geometry.tr))
        members = [member for member in self._members if _is_wanted(member, pipeline)]
        if index in self._records or index <= self._answered:
            # An analysis may remember earlier volumes, so it is given them again.
            began = monotonic()
            self._ask(members, pipeline, taken, catching_up=True)
            self._catch_up_left -= monotonic() - began
        elif members or self._alerts:
            values = self._ask(members, pipeline, taken, catching_up=False)
            self._records[index] = record = OwnValues(index, values, self._alerts, self._off)
            self._alerts, self._off = [], []
            self._journal(record)
        with self._progress:
            self._reached = index
            self._progress.notify_all()
        return self._records.get(index) or OwnValues(index)

    def close(self) -> None:
        for member in self._members:
            if member.running:
                member.running.close()

    def _values_at(self, index: int, tr: float) -> Values:
        """For the thread that catches up, which may read a volume before it has been measured."""
        with self._progress:
            if self._members and not self._progress.wait_for(
                lambda: self._reached >= index, tr + _CATCH_UP
            ):
                raise InputError("the run's analysis has stopped")
        return self._records[index].values if index in self._records else {}

    def _ask(
        self, members: list[_Member], pipeline: Pipeline, taken: Collection[str], catching_up: bool
    ) -> Values:
        """All are given the volume before any is waited for, so they share one stretch of time."""
        began, asked = monotonic(), []
        values: Values = {}
        for member in members:
            limit = member.plugin.limit or pipeline.geometry.tr / 2
            late = f"took longer than {limit:g} s over a volume"
            if catching_up:
                limit = self._catch_up_left
                late = f"could not go over the earlier volumes again within {_CATCH_UP:g} s"
            with self._guard(member, pipeline.index, late):
                if limit <= 0:
                    raise TimeoutError
                member.running = running = member.running or member.plugin.start()
                if running.is_loaded(began + limit * catching_up):
                    running.give(_preprocessed(pipeline), began + limit)
                    asked.append((member, running, began + limit, late))
                elif catching_up:
                    raise TimeoutError
                elif not member.missed:
                    member.missed = True
                    self._alerts.append(
                        f"The analysis {member.plugin.name} is still loading, and misses the "
                        "run's first volumes."
                    )
        for member, running, by, late in asked:
            with self._guard(member, pipeline.index, late):
                found = running.take(by)
                self._claim(member, found.keys() - member.names, taken)
                values |= found
        return values

    def _claim(self, member: _Member, names: set[str], taken: Collection[str]) -> None:
        for name in sorted(names):
            if name in _OUR_NAMES or name in taken or name.startswith(_OUR_PREFIXES):
                raise PluginError(f"returned the name {name}, which boldstream uses itself")
            for other in self._members:
                if name in other.names:
                    raise PluginError(f"returned the name {name}, as {other.plugin.name} does")
        if len(member.names | names) > MOST_NAMES:
            raise PluginError(f"returned more than {MOST_NAMES} different names in one run")
        member.names |= names

    @contextmanager
    def _guard(self, member: _Member, index: int, late: str) -> Iterator[None]:
        try:
            yield
            return
        except PluginError as error:
            fault = error
        except TimeoutError:
            fault = PluginError(late)
        except Exception as error:  # the maps matter more, even if the fault is ours
            fault = PluginError(f"could not be run ({error})")
        name, member.off = member.plugin.name, True
        if member.running:
            member.running.close()
        log.warning("analysis %s, volume %d: it %s", name, index, f"{fault}\n{fault.trace}".strip())
        self._off.append(name)
        self._alerts.append(
            f"The analysis {name} is switched off for the rest of this run, because it "
            f"{str(fault).rstrip('.')}. The maps go on."
        )


def _is_wanted(member: _Member, pipeline: Pipeline) -> bool:
    if member.off or pipeline.prepared is None or pipeline.kind != BOLD:
        return False
    protocols, name = member.plugin.protocols, pipeline.setup.name or ""
    return protocols is None or name.casefold() in map(str.casefold, protocols)


def _preprocessed(pipeline: Pipeline) -> PreprocessedVolume:
    analysis, prepared, geometry = pipeline.analysis, pipeline.prepared, pipeline.geometry
    assert analysis and prepared
    confounds = dict(zip(MOTION, prepared.motion.tolist(), strict=True))
    for name in ("framewise_displacement", "dvars", "global_signal"):
        confounds[name] = float(getattr(prepared, name) or 0)
    return PreprocessedVolume(
        pipeline.index,
        float(geometry.tr),
        analysis.image(prepared.values),
        analysis.brain.copy("F"),
        geometry.affine.copy(),
        confounds,
        tuple(pipeline.plan.events),
        prepared.excluded,
    )
