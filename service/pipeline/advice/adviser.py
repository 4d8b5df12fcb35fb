"""From a volume's variables to advice."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from boldstream.algorithms.clustering.global_effect import SUSPECTED
from boldstream.algorithms.motion import rigid_matrix, rigid_parameters
from boldstream.algorithms.motion.rigid import head_scale
from boldstream.service.pipeline import Pipeline
from boldstream.service.pipeline.advice import on_the_design
from boldstream.service.pipeline.advice.on_the_design import Advice, DesignAdviser
from boldstream.service.pipeline.advice.variables import VariableSource
from boldstream.service.protocols.rules.conditions import Condition, Variables
from boldstream.service.protocols.rules.rule import ACTIONS, Rule, in_force
from boldstream.service.protocols.rules.variables import OF_IMAGES, fill
from boldstream.streaming import Quality

_UNCONFIRMED = {"expected_undecided": "undecided", "expected_ruled_out": "ruled out"}
_POOLED_RULES = ("evidence", "too_little_evidence", "region_undecided")
# For each parameter, in words: what a negative and a positive value do to the head.
_WAYS = (
    ("to the subject's left", "to the subject's right"),
    ("back (posterior)", "forward (anterior)"),
    ("towards the feet", "towards the crown"),
    ("chin down", "chin up"),
    ("tilted to the left shoulder", "tilted to the right shoulder"),
    ("nose to the right", "nose to the left"),
)


class Trigger:
    """When a rule fires: persistence, hysteresis and cool-down, all in the scan's own time."""

    def __init__(self, rule: Rule) -> None:
        self.rule = rule
        action = rule.action or "warn"
        # "Stop" must not pass for a site's own action, which nothing holds back.
        self.action = action.strip().lower() if action.strip().lower() in ACTIONS else action
        self.when = Condition(rule.when or "")
        self._clear = None if rule.clear is None else Condition(rule.clear)
        self._streak = 0
        self._armed = True
        self._fired = -math.inf

    @property
    def is_spent(self) -> bool:
        """Whether it fires only once, and has."""
        return bool(self.rule.once) and not self._armed

    @property
    def needs_a_design(self) -> bool:
        return any(name[0] not in OF_IMAGES for name in self.when.names)

    def disarm(self) -> None:
        self._armed = False

    def fires(self, variables: Variables, seconds: float, allowed: bool = True) -> bool:
        """Take the next volume's variables. While not ``allowed``, the rule waits."""
        rule, holds = self.rule, self.when(variables)
        self._streak = self._streak + 1 if holds else 0
        if not self._armed:
            self._armed = not rule.once and (self._clear(variables) if self._clear else not holds)
            return False
        due = self._streak >= (rule.for_volumes or 1)
        if not (due and allowed and seconds - self._fired >= (rule.cooldown_s or 0)):
            return False
        self._armed, self._fired = False, seconds
        return True


class Adviser:
    """Tries a run's rules after each volume.

    After sound runs that did not suffice, the built-in advice on the evidence goes by the
    pooled maps. A protocol's own rules always go by this run alone.
    """

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._alone, self._pooled = VariableSource(pipeline), VariableSource(pipeline, pooled=True)
        self._scale = head_scale(pipeline.geometry.shape, pipeline.geometry.affine)
        rules = in_force(pipeline.setup.protocol.triggers, self._scale)
        self._triggers = {name: Trigger(rule) for name, rule in rules.items()}
        self._on_the_design = DesignAdviser(pipeline)

    @property
    def rules(self) -> list[str]:
        return [*self._triggers, *on_the_design.RULES]

    def take_over(self, old: "Adviser", is_refit: bool) -> set[str]:
        """Go on after the adviser of another analysis. Gives the rules whose alerts stand."""
        standing = set()
        for name, trigger in self._triggers.items():
            before = old._triggers.get(name)
            if before is None or before.rule != trigger.rule:
                continue
            # Programs have acted on a rule that fires once, and must not be told a second time.
            if before.is_spent and (is_refit or not trigger.needs_a_design):
                trigger.disarm()
                standing.add(name)
            elif not (trigger.needs_a_design or trigger.is_spent):
                standing.add(name)
        return standing

    def advise(self, quality: Quality) -> Iterator[Advice]:
        pipeline, plan = self._pipeline, self._pipeline.plan
        seconds = (quality.index + 1) * plan.tr
        yield from self._on_the_design.advise(quality.index)
        after = {self._alone: self._alone.after(quality)}
        if pipeline.pooled and not pipeline.earlier.advise_alone:
            after[self._pooled] = self._pooled.after(quality)
        for name, trigger in self._triggers.items():
            source = self._pooled if name in _POOLED_RULES and len(after) > 1 else self._alone
            variables = after[source]
            may_stop = plan.all_seen and not any(variables[each,] for each in _UNCONFIRMED)
            may_stop = may_stop and (after[self._alone]["global_effect",] or 0) < SUSPECTED
            is_allowed = trigger.action != "stop" or may_stop
            # With a wrong design, neither stopping nor going on is the cure.
            if pipeline.is_in_doubt and (trigger.action == "stop" or name in _POOLED_RULES):
                is_allowed = False
            if trigger.fires(variables, seconds, is_allowed):
                yield self._advice(name, trigger, source, variables, quality)

    def _advice(
        self,
        name: str,
        trigger: Trigger,
        source: VariableSource,
        variables: Variables,
        quality: Quality,
    ) -> Advice:
        rule = trigger.rule
        details: dict[str, Any] = {".".join(n): variables.get(n) for n in trigger.when.names}
        message = fill(rule.message, variables) if rule.message else f"{name}: {rule.when}."
        if source is self._pooled:
            details["after"] = self._pipeline.earlier.ids
            message += " This counts the earlier runs too."
        states = source.expected_regions()
        meant = [state for name, state in _UNCONFIRMED.items() if (name,) in trigger.when.names]
        regions = [region for region, state in states.items() if state in meant]
        if regions:
            details["regions"] = regions
            message += f" This concerns {', '.join(regions)}."
        if trigger.action == "repeat":
            details["reason"] = message
        elif trigger.action == "extend":
            tr = self._pipeline.plan.tr
            more = math.ceil((rule.extend_s or self._extension(variables, regions)) / tr - 1e-9)
            details |= {"extend_s": more * tr, "extend_volumes": more}
            message += f" Extend it by {more * tr:.0f} s ({more} volumes)."
            if not self._pipeline.plan.can_go_on:
                message += " This design does not repeat, so that needs more events, or a repeat."
        elif trigger.action == "reposition" and quality.motion:
            centre = np.zeros(3)
            back = np.linalg.inv(rigid_matrix(np.array(quality.motion), centre)).astype(float)
            amounts = rigid_parameters(back, centre) * np.repeat([1, 180 / np.pi], 3)
            details["translation_mm"], details["rotation_deg"] = amounts.reshape(2, 3).tolist()
            sizes = np.abs(amounts) / np.repeat([self._scale, 1], 3)
            forms = ("{:.1f} mm" if self._scale == 1 else "{:.2f} mm", "{:.1f}°")
            steps = [
                f"{forms[axis // 3].format(abs(amount))} {_WAYS[axis][amount > 0]}"
                for axis, amount in enumerate(amounts.tolist())
                if sizes[axis] >= min(0.5, sizes.max())
            ]
            message += f" To return, move it {', '.join(steps)}."
        return Advice(name, trigger.action, message, details)

    def _extension(self, variables: Variables, regions: list[str]) -> float:
        """Seconds past the plan: to reach the goal, or to confirm the weakest region or map."""
        elapsed, left, to_goal = (
            60 * (variables[name,] or 0.0)
            for name in ("minutes", "minutes_left", "minutes_to_goal")
        )
        if to_goal > left:
            return to_goal - left
        pipeline = self._pipeline
        factors = [
            min((pipeline.shortfall(name, region) for name in pipeline.found), default=1.0)
            for region in regions
        ] or [pipeline.shortfall(name) for name in pipeline.found]
        return elapsed * float(np.clip(max(factors, default=1.0) - 1, 0.25, 1.0))
