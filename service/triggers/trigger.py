"""When a rule fires: persistence, hysteresis and cool-down, all in the scan's own time."""

import math

from boldstream.service.triggers.conditions import Condition, Figures
from boldstream.service.triggers.rules import ACTIONS, Rule


class Trigger:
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

    def fires(self, figures: Figures, seconds: float, allowed: bool = True) -> bool:
        """Take the next volume's figures. While not ``allowed``, the rule waits."""
        rule, holds = self.rule, self.when(figures)
        self._streak = self._streak + 1 if holds else 0
        if not self._armed:
            self._armed = not rule.once and (self._clear(figures) if self._clear else not holds)
            return False
        due = self._streak >= (rule.for_volumes or 1)
        if not (due and allowed and seconds - self._fired >= (rule.cooldown_s or 0)):
            return False
        self._armed, self._fired = False, seconds
        return True
