"""What the routes work with."""

from dataclasses import dataclass, field

from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.service.server.metrics import Metrics
from boldstream.service.server.security import Access
from boldstream.service.session.session import Session
from boldstream.service.storage.data_folder import DataFolder


@dataclass(frozen=True)
class Context:
    """What the routes share. ``viewers`` has the consoles that are connected."""

    session: Session
    data: DataFolder
    metrics: Metrics
    access: Access
    viewers: set[object] = field(default_factory=set)

    def snapshot(self, id: str) -> Snapshot:
        """A run by its id, or NoSuchRun. This needs no lock, and may read the run's folder."""
        return self.session.runs.snapshot(id)
