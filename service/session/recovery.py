"""Remaking a run from its journal."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from boldstream.algorithms.errors import InputError
from boldstream.service.plugins.installed import Plugin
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


def replay(folder: Path, plugins: Sequence[Plugin] = ()) -> Recovered:
    """Apply the records of the journal in this folder again, and open it for more."""
    reader, began, live = JournalReader(folder / records.FILE), None, None
    results: list[Outbound] = []
    try:
        for record, payload, answered in _looking_ahead(reader):
            if isinstance(record, records.Began):
                began = record
            elif began and live is None and isinstance(record, records.Took):
                live = LiveRun(folder, began, volume_of(record, payload), plugins)
                ahead = JournalReader(reader.path, skim=True)
                live.run.own_analyses.recall(record for record, _ in ahead)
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
    return Recovered(live, results, reader.faults)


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
