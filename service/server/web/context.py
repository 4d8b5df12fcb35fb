"""What the routes work with."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from starlette.exceptions import HTTPException

from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.service.protocols.watcher import ProtocolWatcher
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
    protocols: ProtocolWatcher
    viewers: set[object] = field(default_factory=set)

    @contextmanager
    def locked(self, is_urgent: bool = False) -> Iterator[Session]:
        """The session, for a request that changes it. Unless urgent, the reply awaits the disk."""
        if not self.session.status.ready:
            raise HTTPException(503, "the service is starting")
        with self.session.lock:
            before = self.session.state.content
            yield self.session
        if self.session.state.content is not before and not is_urgent:
            self.session.wait_for_disk()

    def snapshot(self, id: str) -> Snapshot:
        """A run by its id, or NoSuchRun. This needs no lock, and may read the run's folder."""
        return self.session.runs.snapshot(id)
