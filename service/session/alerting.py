"""The route of every alert that belongs to no run. A run's own go through `LiveRun.alert`."""

from collections import deque
from collections.abc import Collection, Iterator
from typing import NamedTuple

from boldstream.service.session.status import Status
from boldstream.streaming import Alert


class _Warning(NamedTuple):
    rule: str
    message: str


class _Standing(NamedTuple):
    rule: str
    messages: frozenset[str]
    again: frozenset[str]


class ServiceAlerts:
    """Any thread may raise one, with no lock. The session publishes them in order."""

    def __init__(self) -> None:
        self._waiting: deque[_Warning | _Standing] = deque()
        self._told: dict[str, frozenset[str]] = {}

    def warn(self, rule: str, message: str) -> None:
        """Raise an alert that stays open until it is acknowledged."""
        self._waiting.append(_Warning(rule, message))

    def standing(self, rule: str, messages: Collection[str], again: Collection[str] = ()) -> None:
        """Give all of a rule's warnings that hold now.

        Each is raised when it first holds, or if it is to be told ``again``, and closed when it
        holds no more.
        """
        self._waiting.append(_Standing(rule, frozenset(messages), frozenset(again)))

    def take(self, status: Status) -> Iterator[Alert]:
        """The messages to publish. Publish each before taking the next."""
        while self._waiting:
            match self._waiting.popleft():
                case _Warning(rule, message):
                    yield status.service_alert(rule, message)
                case _Standing(rule, messages, again):
                    told = self._told.get(rule, frozenset())
                    self._told[rule] = messages
                    for message in sorted(messages - told | again):
                        yield status.service_alert(rule, message)
                    yield from status.withdrawn(rule, told - messages)
