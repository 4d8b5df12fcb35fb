"""What the routes work with."""

from dataclasses import dataclass, field

from boldstream.service.metrics import Metrics
from boldstream.service.runs.snapshot import Snapshot
from boldstream.service.runs.store import Store
from boldstream.service.security import Access
from boldstream.service.session.session import Session


@dataclass(frozen=True)
class Context:
    """``viewers`` has the consoles that are connected."""

    session: Session
    store: Store
    metrics: Metrics
    access: Access
    viewers: set[object] = field(default_factory=set)

    def snapshot(self, id: str) -> Snapshot:
        """A run by its id, or NoSuchRun. This needs no lock, and may read the run's folder."""
        return self.session.runs.snapshot(id)
