"""Which design a run gets, and what the operator must hear if that may be the wrong one."""

import time
from typing import NamedTuple

from boldstream.algorithms.errors import InputError
from boldstream.service.protocols.library import ProtocolLibrary
from boldstream.service.protocols.setup import Setup
from boldstream.service.session.alerting import ServiceAlerts
from boldstream.service.session.matching import interrupted
from boldstream.service.session.state import ANY, Announcement, SessionState
from boldstream.service.storage.visit_record import StepRecord
from boldstream.streaming import Volume
from boldstream.streaming.messages.series_kinds import BOLD, kind_of

_OVERDUE = "no_volumes"
_LATELY = 900.0  # seconds


class Problem(NamedTuple):
    """Something wrong with a run's setup."""

    rule: str
    message: str


def plan_applies(
    step: StepRecord, first: Volume, state: SessionState, library: ProtocolLibrary
) -> bool:
    """Whether a run may get the plan's protocol. Anything that speaks of this run comes first."""
    setup = library.named.get(step.protocol)
    if setup is None or state.chosen or kind_of(first) != BOLD:
        return False
    asked_for = ProtocolLibrary(Setup(), library.named.values()).unannounced(first.series, None)
    # A protocol with a pattern of its own is not meant for a series that does not fit it.
    if asked_for.name or (first.series and setup.protocol.series):
        return False
    if (announcement := state.announcement_for(first.run)) is None:
        return True
    start = announcement.start
    if start.protocol is not None or start.setup is not None:
        return False
    if start.events is None:
        return True
    announced = setup.overridden([*start.events, *announcement.added], start.contrasts)
    if setup.events is not None:
        return announced.conditions == setup.conditions
    if announced.events and step.goal_minutes and not (step.expect or setup.protocol.contrasts):
        return False  # a task is announced, and the plan has a resting run next
    try:
        if announced.events:
            announced.check_contrasts()
    except InputError:
        return False
    return True


def choose_setup(
    first: Volume, state: SessionState, library: ProtocolLibrary, planned: str | None = None
) -> tuple[Setup, list[Problem]]:
    """The setup of a run that begins with this volume. ``planned`` is the plan's protocol."""
    announcement = state.announcement_for(first.run)
    if (kind := kind_of(first)) != BOLD:
        message = (
            f"This series is {kind}, not BOLD, so it gets no map. The design is kept for the next "
            "BOLD run."
        )
        waiting = announcement or state.chosen
        return Setup(events=[]), [Problem("not_bold", message)] if waiting else []
    setup, problems = announced_setup(announcement, first.series, state, library, planned)
    if announcement or setup.events == []:
        return setup, problems
    if setup.events is None and (cause := _events_gone_astray(state)):
        message = f"This run has no events, and so no map, but {cause}. Announce it again."
        problems.append(Problem("no_events", message))
    elif setup.events and not state.chosen and (earlier := interrupted(state.ended, first)):
        message = (
            f"The design starts again from 0 s, {earlier.age:.0f} s after run {earlier.run} broke "
            "off. If the scanner is still on that series, these maps are wrong."
        )
        problems.append(Problem("continued", message))
    return setup, problems


def announced_setup(
    announcement: Announcement | None,
    series: str | None,
    state: SessionState,
    library: ProtocolLibrary,
    planned: str | None = None,
) -> tuple[Setup, list[Problem]]:
    """The setup that an announcement asks for; without one, that of an unannounced run."""
    problems, chosen = [], state.chosen or planned
    if announcement:
        try:
            setup = library.announced(announcement.start, series, chosen)
        except InputError as error:  # its protocol may have gone with a restart
            problems.append(Problem("setup", f"The announcement of the run is ignored: {error}."))
        else:
            added = announcement.added
            return setup.overridden([*(setup.events or ()), *added]) if added else setup, []
    return library.unannounced(series, chosen), problems


def _events_gone_astray(state: SessionState) -> str | None:
    for name, announcement in state.announced.items():
        start = announcement.start
        if start.events or announcement.added or start.protocol or start.setup:
            return f"a design was announced for a run named {name!r}"
    for run in state.ended:
        if run.had_events and run.age < _LATELY:
            wasted = run.cut_short and not run.advised_to_end
            return f"run {run.run} took the last events and ended early" if wasted else None
    return None


class OverdueCheck:
    """Notices an announced run for which nothing has come within ``patience`` seconds."""

    def __init__(self, state: SessionState, alerts: ServiceAlerts, patience: float) -> None:
        self._state = state
        self._alerts = alerts
        self._patience = patience
        self._quiet_since = time.time()
        self._reported = 0.0  # the time of the latest announcement that was reported

    def heard_scanner(self) -> None:
        self._quiet_since = time.time()

    def run_began(self) -> None:
        self._alerts.standing(_OVERDUE, [])

    def check(self) -> None:
        """Each announcement is reported once."""
        if not (announced := self._state.announced):
            return
        name, newest = announced.popitem()
        waited = time.time() - max(newest.at, self._quiet_since)
        if newest.at <= self._reported or waited < self._patience:
            return
        self._reported = newest.at
        message = (
            f"{'A run' if name == ANY else f'Run {name}'} is announced, but no volume has come for "
            f"{self._patience:g} s. If the scanner is running, check its export and the link."
        )
        self._alerts.standing(_OVERDUE, [message], again=[message])
