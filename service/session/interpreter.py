"""What each journal record does to an analysis: live, in a recovery and in a catch-up alike."""

from boldstream.service.pipeline.run import Run
from boldstream.service.results.pooling import earlier_runs
from boldstream.service.session.arrivals import Arrival, ReorderBuffer
from boldstream.service.storage.data_folder import finished_folder
from boldstream.service.storage.journal import records
from boldstream.service.storage.journal.reader import volume_of
from boldstream.streaming import Alert, RunUpdate, Volume


def interpret(
    record: records.Record, payload: bytes, run: Run, buffer: ReorderBuffer
) -> Volume | RunUpdate | list[Alert]:
    """Apply a record. The caller then analyses the volumes that are due in the ``buffer``.

    Gives the volume that was put in line, the update with all that follows from it, or the alerts.
    Records about the run's life, such as its end, change no analysis.
    """
    match record:
        case records.Took():
            volume = volume_of(record, payload)
            buffer.add(Arrival(volume, None, record.late_s))
            return volume
        case records.Skipped():
            buffer.skip_gap()
        case records.Updated():
            return run.update(record.update)
        case records.Answered():
            run.restore_latency(record.index, record.latency_ms)
        case records.Raised():
            return [run.warn(record.rule, record.message)]
        case records.Acknowledged():
            return run.alerts.acknowledge(record.number)
        case records.Placed():
            run.place(record.masks, record.names)
        case records.BuiltOn() if repeat := run.as_repeat():
            folders = [finished_folder(run.folder, id) for id in record.runs]
            run.build_on(earlier_runs(folders, repeat, strict=False))
        case records.Trained():
            run.decode_with(record.model, record.runs)
    return []
