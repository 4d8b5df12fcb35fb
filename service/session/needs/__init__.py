"""The slow results that runs need. To add a kind, subclass `Need`, and list it in `KINDS`."""

import logging
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

from boldstream.service.session.live_run import LiveRun
from boldstream.service.session.needs.coregistration import AnatomyNeed
from boldstream.service.session.needs.corrections import Corrections
from boldstream.service.session.needs.localiser import RegionsNeed
from boldstream.service.session.needs.need import Need, Results, Surroundings
from boldstream.service.session.needs.pooling import EarlierRunsNeed
from boldstream.service.session.needs.space import SpaceNeed
from boldstream.service.session.needs.training import DecoderNeed
from boldstream.streaming import Inbound, Outbound

log = logging.getLogger(__name__)

KINDS: tuple[type[Need], ...] = (
    Corrections,
    SpaceNeed,
    AnatomyNeed,
    RegionsNeed,
    DecoderNeed,
    EarlierRunsNeed,
)

Kind = TypeVar("Kind", bound=Need)
News = Iterator[Outbound]


class Needs:
    """All of them. One that fails is given up for that run or visit, and the maps go on."""

    def __init__(self, around: Surroundings) -> None:
        self._around = around
        self._needs = [kind(around) for kind in KINDS]
        self._visit = around.visits.current.id
        self._failed: set[tuple[Need, str]] = set()

    def get(self, kind: type[Kind]) -> Kind:
        return next(need for need in self._needs if isinstance(need, kind))

    def heard(self, message: Inbound) -> None:
        for need in self._needs:
            need.heard(message)

    def after_volume(self, live: LiveRun) -> News:
        for need in self._needs:
            yield from self._guarded(need, partial(need.after_volume, live), live)

    def poll(self) -> News:
        around = self._around
        visit = around.visits.current
        if visit.id != self._visit and not any(run.state == "running" for run in visit.runs):
            self._visit = visit.id
            around.jobs.forget_kept()  # nothing of the last subject stays
        for need in self._needs:
            for live in list(around.runs.open.values()):
                yield from self._guarded(need, partial(need.for_run, live), live)
            yield from self._guarded(need, need.for_visit, None)

    def _guarded(self, need: Need, step: Callable[[], Results], live: LiveRun | None) -> News:
        whose = live.run.id if live else f"/{self._around.visits.current.id}"
        if (need, whose) in self._failed or (live and live.failure):
            return
        try:
            yield from step()
        except Exception as error:
            log.exception("the work for %r failed", need.rule)
            self._failed.add((need, whose))
            message = (
                f"The work on the {need.rule} has failed ({error}). The maps go on without it."
            )
            if live:
                yield from live.alert(need.rule, message)
            else:
                self._around.alerts.warn(need.rule, message)
