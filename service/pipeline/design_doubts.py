"""Checking the design of a run that is under way, however that design came."""

from collections.abc import Iterator, Sequence

from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.contrasts import Contrast
from boldstream.algorithms.glm.cycles import Repeated
from boldstream.service.inputs.events import check_onsets
from boldstream.service.pipeline.plan import Plan
from boldstream.service.protocols.design_check import DesignModel, past_the_end, volumes_for
from boldstream.service.protocols.schema import Design

RULE = "design"

_FIRST_CHECK = 120.0  # seconds of a streamed design; it is checked again each time that doubles
_FEW = 0.1  # of the events, which may lie past the end of a sound run
_LONGEST = 2 * 3600.0  # seconds; checking a longer run would hold up its volumes
_FINEST = 1.0  # seconds between the samples of the check


class DesignDoubts:
    """``standing`` has the doubts about the design as it is now, as sentences."""

    def __init__(self, plan: Plan, contrasts: Sequence[Contrast], design: Design) -> None:
        self._plan = plan
        self._contrasts = contrasts
        self._design = design
        self._next_check = _FIRST_CHECK
        self._told: set[str] = set()
        self.standing: list[str] = []
        self.plan_changed()

    def plan_changed(self) -> None:
        plan = self._plan
        if plan.is_whole:
            self._check(plan.announced or volumes_for(plan.events, plan.tr))

    def new_ones(self, index: int) -> list[str]:
        """The doubts that have come up by this volume, each once."""
        plan = self._plan
        if (index + 1) * plan.tr >= self._next_check:
            self._next_check = 2 * (index + 1) * plan.tr
            if plan.events and plan.all_seen and not plan.is_whole:
                self._check(index + 1)
        new = [doubt for doubt in self.standing if doubt not in self._told]
        self._told.update(new)
        return new

    def _check(self, volumes: int) -> None:
        self.standing = [f"{each[0].upper()}{each[1:]}." for each in self._doubts(volumes) if each]

    def _doubts(self, volumes: int) -> Iterator[str | None]:
        plan = self._plan
        if plan.is_whole:
            try:
                check_onsets(plan.events, volumes * plan.tr, "the events")
            except InputError as error:
                yield str(error)
                return
            own = [event for event in plan.given if not isinstance(event, Repeated)]
            yield past_the_end(own, volumes, plan.tr, _FEW)
        seconds = min(volumes * plan.tr, plan.runs_out)
        if seconds > _LONGEST:
            return
        step = max(plan.tr, _FINEST)
        model = DesignModel(plan.events, round(seconds / step), step, self._design)
        for contrast in self._contrasts:
            yield model.why_inestimable(contrast) or model.why_weak(contrast)
