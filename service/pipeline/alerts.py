"""A run's alerts, with the repeats of a warning folded into one."""

from collections.abc import Collection, Hashable, Iterator
from typing import Any

from msgspec.structs import replace

from boldstream.streaming import Alert


class AlertLog:
    """The alerts that have been raised, and which of them are open.

    A warning that comes again while it is open keeps its id, and its count goes up.

    Other actions are never folded, since programs act on each of them.
    """

    def __init__(self, run_id: str, run_name: str) -> None:
        self._run_id, self._run_name = run_id, run_name
        self._alerts: list[Alert] = []
        # Repeats use up numbers too, because journals acknowledge an alert by its number.
        self._places: list[int] = []
        self._latest: dict[Hashable, int] = {}

    def __iter__(self) -> Iterator[Alert]:
        return iter(list(self._alerts))

    def add(
        self,
        index: int,
        rule: str,
        action: str,
        message: str,
        details: dict[str, Any] | None = None,
    ) -> Alert:
        """The alert to publish. Only a protocol's rules give ``details``."""
        id = f"{self._run_id}:{len(self._places) + 1}"
        alert = Alert(self._run_name, index, id, rule, action, message, details or {})
        # A rule's message changes with its figures; other messages each name another cause.
        key = rule if details is not None else (rule, message)
        place = self._latest.get(key)
        if action == "warn" and place is not None and not self._alerts[place].acknowledged:
            earlier = self._alerts[place]
            self._alerts[place] = replace(alert, id=earlier.id, count=earlier.count + 1)
        else:
            place = self._latest[key] = len(self._alerts)
            self._alerts.append(alert)
        self._places.append(place)
        return self._alerts[place]

    def acknowledge(self, number: int) -> list[Alert]:
        """Close the alert whose id ends in this number, and give what is to be published."""
        if not 0 < number <= len(self._places):
            return []
        place = self._places[number - 1]
        if self._alerts[place].acknowledged:
            return []
        self._alerts[place] = replace(self._alerts[place], acknowledged=True)
        return [self._alerts[place]]

    def revise(
        self, again: Collection[Alert], rules: Collection[str], is_refit: bool = False
    ) -> list[Alert]:
        """Bring the alerts of these ``rules`` into line with another analysis of the run.

        What that lacks is withdrawn, and what only that has is added. Gives what to publish.
        A refit keeps the design, so there an alert is the same one even at another volume.
        """
        key = _by_rule if is_refit else _by_volume
        known = set(map(key, self))
        wanted = set(map(key, again))
        cause = "the run was fitted again" if is_refit else "the design was changed"
        news = []
        for place, alert in enumerate(self._alerts):
            if alert.rule in rules and key(alert) not in wanted:
                # Nothing that reads the log may still take it for advice.
                message = f"Withdrawn, as {cause}: {alert.message}"
                self._alerts[place] = replace(
                    alert, rule="withdrawn", action="warn", message=message, acknowledged=True
                )
                news.append(self._alerts[place])
        for alert in again:
            if key(alert) not in known:
                details = alert.details or None
                news.append(
                    self.add(alert.index or 0, alert.rule, alert.action, alert.message, details)
                )
        return news

    def has(self, rule: str, message: str | None = None) -> bool:
        return any(a.rule == rule and message in (None, a.message) for a in self._alerts)


def _by_rule(alert: Alert) -> Hashable:
    return alert.rule, alert.action, None if alert.details else alert.message


def _by_volume(alert: Alert) -> Hashable:
    return alert.rule, alert.action, alert.index
