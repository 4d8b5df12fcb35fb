"""What the service tells Prometheus."""

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector

from boldstream.streaming import Outbound, Quality, RunState

_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self._received = Counter("boldstream_volumes_received", "Volumes", registry=registry)
        self._refused = Counter("boldstream_messages_refused", "Refusals", registry=registry)
        self._latency = Histogram(
            "boldstream_latency_seconds", "Arrival to results", registry=registry, buckets=_SECONDS
        )

    def observe(self, message: Outbound) -> None:
        if isinstance(message, Quality):
            self._received.inc()
            self._latency.observe((message.latency_ms or 0) / 1000)
        elif isinstance(message, RunState) and message.state == "refused":
            self._refused.inc()
