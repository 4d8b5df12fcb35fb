"""What the service tells Prometheus. No label comes from a user's text, so all are bounded."""

import math
from collections.abc import Callable

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from boldstream.service.protocols.rules.rule import ACTIONS, DEFAULTS
from boldstream.service.session.session import Outcome
from boldstream.streaming import Alert, Outbound, Quality, RunState

_SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)
_STAGES = ("motion", "model", "detection", "publish", "quality", "triggers")
_RULES = (
    *DEFAULTS,
    *("disk", "disk_space", "setup", "geometry", "second_sender", "failed", "recovery", "source"),
    *("anatomy", "not_bold", "no_events", "no_volumes", "continued", "tr_mismatch", "visit"),
)
_STATES = ("started", "resumed", "ended", "saved", "failed")


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.received = self._counter("volumes_received", "Well-formed volume messages")
        self._duplicates = self._counter("volumes_duplicate", "Volumes dropped as repeats")
        self._recovered = self._counter("volumes_recovered", "Volumes resent or put back in order")
        self._replayed_before = 0
        self._replayed = self._counter("volumes_replayed", "Volumes read back from a journal")
        self.webhook_failures = self._counter("webhook_failures", "Alerts that it never took")
        self._missed = self._counter("volumes_missed", "Volumes that were given up")
        self._refused = self._counter("messages_refused", "Messages that were refused")
        self._deadlines = self._counter("deadlines_missed", "Volumes answered after over a TR")
        self._waits = self._counter("calibration_waits", "Volumes that waited for a calibration")
        self._runs = self._counter("runs", "Steps in runs' lives", "state")
        self._alerts = self._counter("alerts", "Alerts raised", "rule", "action")
        self._latency = self._histogram("latency_seconds", "From a volume's arrival to its results")
        self._stages = self._histogram("stage_seconds", "Time a volume, by stage", "stage")
        self._figures = {
            "framewise_displacement": self._gauge(
                "framewise_displacement_mm", "Of the last volume"
            ),
            "drift_mm": self._gauge("drift_mm", "The head's distance from the reference"),
            "tsnr": self._gauge("tsnr", "Median temporal signal-to-noise ratio"),
        }
        self._clients = self._gauge("clients", "Connections", "kind")
        # A series that first appears at 1 shows no increase.
        for stage in _STAGES:
            self._stages.labels(stage)
        for state in _STATES:
            self._runs.labels(state)
        for rule in _RULES:
            self._alerts.labels(rule, (rule in DEFAULTS and DEFAULTS[rule].action) or "warn")
        self._show(None)

    def watch(self, name: str, meaning: str, read: Callable[[], float]) -> None:
        """A gauge that is read at each scrape."""
        self._gauge(name, meaning).set_function(read)

    def watch_clients(self, kind: str, read: Callable[[], float]) -> None:
        self._clients.labels(kind).set_function(read)

    def observe(self, message: Outbound) -> None:
        match message:
            case Quality():
                self._missed.inc(message.missing)
                self._show(message)
            case Alert(acknowledged=False):
                rule = message.rule if message.rule in _RULES else "other"
                action = message.action if message.action in ACTIONS else "other"
                self._alerts.labels(rule, action).inc()
            case RunState(state="refused"):
                self._refused.inc()
            case RunState():
                self._runs.labels(message.state).inc()
                if message.state == "ended":
                    self._show(None)

    def count(self, outcome: Outcome) -> None:
        self._duplicates.inc(outcome.duplicate)
        self._recovered.inc(outcome.reordered)
        if timing := outcome.timing:
            self._latency.observe(timing.latency)
            self._deadlines.inc(timing.latency > timing.tr)
            self._waits.inc(timing.waited)
            for stage, seconds in timing.stages.items():
                self._stages.labels(stage).observe(seconds)

    def replayed_so_far(self, volumes: int) -> None:
        self._replayed.inc(volumes - self._replayed_before)
        self._replayed_before = volumes

    def _show(self, quality: Quality | None) -> None:
        for name, gauge in self._figures.items():
            value = getattr(quality, name, None)
            gauge.set(math.nan if value is None else value)

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"boldstream_{name}", meaning, labels, registry=self.registry)

    def _gauge(self, name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(f"boldstream_{name}", meaning, labels, registry=self.registry)

    def _histogram(self, name: str, meaning: str, *labels: str) -> Histogram:
        return Histogram(
            f"boldstream_{name}", meaning, labels, registry=self.registry, buckets=_SECONDS
        )
