"""Advice on a design that the subject did not follow, that is faulty, or that has run out."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from boldstream.service.pipeline import Pipeline, design_doubts
from boldstream.service.pipeline.response_words import lapse_in_words, shift_in_words

TIMING, LAPSE, RAN_OUT = "timing", "lapse", "design_ended"
RULES = (TIMING, LAPSE, RAN_OUT, design_doubts.RULE)

_REVISED = 2.0  # seconds by which a shift must change to be told again
_OVERRUN = 10.0  # seconds; a few more volumes than planned are no news


@dataclass(frozen=True)
class Advice:
    """Advice with ``details`` takes the place of its rule's open warning."""

    rule: str
    action: str
    message: str
    details: dict[str, Any] | None = field(default_factory=dict)


class DesignAdviser:
    """Tells each thing once."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._shift_s: float | None = None
        self._lapses = 0
        self._runs_out: float | None = None

    def advise(self, index: int) -> Iterator[Advice]:
        for doubt in self._pipeline.design_doubts.new_ones(index):
            yield Advice(design_doubts.RULE, "warn", doubt, None)
        yield from self._on_timing()
        yield from self._on_lapses()
        yield from self._on_the_end(index)

    def _on_timing(self) -> Iterator[Advice]:
        shift = self._pipeline.response.shift
        if shift is None or shift.state != "off":
            return
        if self._shift_s is None or abs(shift.seconds - self._shift_s) >= _REVISED:
            self._shift_s = shift.seconds
            message = f"{shift_in_words(shift)} Check when the task began, and the timing file."
            yield Advice(TIMING, "warn", message, {"shift_s": shift.seconds})

    def _on_lapses(self) -> Iterator[Advice]:
        lapses = self._pipeline.response.lapses
        for lapse in lapses[self._lapses :]:
            message = f"{lapse_in_words(lapse)} Check that the subject is awake and sees the task."
            yield Advice(LAPSE, "warn", message, {"from_s": lapse.from_s, "to_s": lapse.to_s})
        self._lapses = len(lapses)

    def _on_the_end(self, index: int) -> Iterator[Advice]:
        plan = self._pipeline.plan
        reach = max(plan.announced or 0, index + 1) * plan.tr
        if reach < plan.runs_out + _OVERRUN or plan.runs_out == self._runs_out:
            return
        self._runs_out = plan.runs_out
        remedy = "It does not repeat, so repeat the run for more data."
        if plan.can_go_on:
            remedy = "If the task goes on after that, extend the run, or give all its events."
        message = f"The design runs out at {plan.runs_out:.0f} s, and what follows is not fitted."
        yield Advice(RAN_OUT, "warn", f"{message} {remedy}", {"from_s": plan.runs_out})
