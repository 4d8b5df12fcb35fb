"""Remaking a run from its journal."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from boldstream.algorithms.errors import InputError
from boldstream.service.pipeline.own_analyses import OwnAnalyses
from boldstream.service.plugins.installed import Plugin
from boldstream.service.session.checkpoints import Checkpoints
from boldstream.service.session.live_run import LiveRun
from boldstream.service.storage.journal import records
from boldstream.service.storage.journal.reader import JournalReader, volume_of
from boldstream.streaming import Alert, Outbound


@dataclass(frozen=True)
class Recovered:
    """A run, the results that it never published, and what was damaged in its journal."""

    live: LiveRun
    unpublished: list[Outbound]
    faults: list[str]
    replayed: int = 0  # volumes that were analysed again


def replay(
    folder: Path, checkpoints: Checkpoints | None, plugins: Sequence[Plugin] = ()
) -> Recovered:
    """Apply the records of the journal in this folder again, and open it for more.

    Those that went before the run's checkpoint are passed over, if it has a sound one.
    """
    live, start = (checkpoints and checkpoints.restore(folder)) or (None, 0)
    reader, began = JournalReader(folder / records.FILE, start), None
    restored = live.run.volumes if live else 0
    results: list[Outbound] = []
    try:
        if live:
            _recall(live, plugins)
        for record, payload, answered in _looking_ahead(reader):
            if isinstance(record, records.Began):
                began = record
            elif began and live is None and isinstance(record, records.Took):
                live = LiveRun(folder, began, volume_of(record, payload))
                _recall(live, plugins)
            if live:
                live.run.skip_tables_before(answered)
                # Alerts are not repeated: the open ones reach each client as it connects.
                results += (r for r in live.apply(record, payload) if not isinstance(r, Alert))
            if isinstance(record, records.Answered):
                results = [result for result in results if (result.index or 0) > record.index]
    except Exception:
        if live:
            live.run.close()
        raise
    if live is None:
        raise InputError(f"{reader.path}: holds no volume, or has lost its first record")
    live.open_journal(reader.end)
    return Recovered(live, results, reader.faults, live.run.volumes - restored)


def _recall(live: LiveRun, plugins: Sequence[Plugin]) -> None:
    live.run.own_analyses = own = OwnAnalyses(plugins)
    own.recall(record for record, _ in JournalReader(live.run.folder / records.FILE, skim=True))


def _looking_ahead(reader: JournalReader) -> Iterator[tuple[records.Record, bytes, int]]:
    """Each record, with the latest volume that it or the next few show to have been answered."""
    window: deque[tuple[records.Record, bytes]] = deque()
    answered = 0
    for record, payload in reader:
        window.append((record, payload))
        answered = record.index if isinstance(record, records.Answered) else answered
        if len(window) > 3:
            yield *window.popleft(), answered
    yield from ((*rest, answered) for rest in window)
