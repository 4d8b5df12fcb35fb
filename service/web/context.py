"""What the routes work with."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from starlette.exceptions import HTTPException

from boldstream.service.board import Board
from boldstream.service.consulting import Consulting
from boldstream.service.metrics import Metrics
from boldstream.service.runs import layout, summary
from boldstream.service.runs.saved import read_snapshot
from boldstream.service.runs.session import Session
from boldstream.service.runs.snapshot import Snapshot
from boldstream.service.runs.store import CURRENT, Store
from boldstream.service.security import Access


@dataclass
class Context:
    session: Session
    board: Board
    store: Store
    metrics: Metrics
    access: Access
    consulting: Consulting
    viewers: int = 0

    def snapshot(self, id: str) -> Snapshot:
        """A run by its id; "current" is the one on show. May read its folder."""
        id = (self.board.run_id or "") if id == CURRENT else id
        live = self.session.open.get(id) or self.session.saver.unsaved.get(id)
        if folder := self.store.folder(id):
            stamps = [(folder / name).stat().st_mtime_ns for name in (summary.FILE, layout.ALERTS)]
            return _saved(folder, *stamps)
        if (run := live.run if live else self.board.run) and run.id == id:
            return run.snapshot()
        raise HTTPException(404, "there is no such run")


@lru_cache(maxsize=3)
def _saved(folder: Path, *_: int) -> Snapshot:
    return read_snapshot(folder)
