"""Which of a visit's runs and maps are its results. The report and the exports both ask here."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from boldstream.algorithms.errors import InputError
from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.service.results.folder.reader import read_snapshot
from boldstream.service.storage.summary import Summary, read_summary
from boldstream.service.storage.visit_record import RunRecord, VisitRecord, run_folder
from boldstream.streaming.messages.series_kinds import BOLD

Say = Callable[[str], None]


@dataclass(frozen=True, eq=False)
class CountedRun:
    """A saved BOLD run that the operator has not left out."""

    record: RunRecord
    folder: Path
    run: Snapshot
    summary: Summary


def counted_runs(folder: Path, visit: VisitRecord, say: Say) -> list[CountedRun]:
    """Read the runs of the visit whose folder this is, oldest first."""
    kept = []
    for record in visit.runs:
        try:
            if record.left_out:
                raise InputError("the operator left it out")
            if record.kind != BOLD:
                raise InputError(f"it is {record.kind}, not BOLD")
            if (own := run_folder(folder, record)) is None:
                unsaved = is_unsaved(folder, record)
                raise InputError("it is not saved yet" if unsaved else "its folder is gone")
            kept.append(CountedRun(record, own, read_run(own, visit.runs, say), read_summary(own)))
        except InputError as error:
            say(f"Left out run {record.id!r}: {error}")
    return kept


def is_unsaved(folder: Path, record: RunRecord) -> bool:
    """Whether a run of the visit in this folder is in progress, or waits for its save."""
    workspace = folder.resolve().parents[1] / ".active" / record.id
    return record.state == "running" or workspace.exists()


def read_run(folder: Path, visit: Sequence[RunRecord], say: Say) -> Snapshot:
    """A run, without its pooled maps if they hold a run that is left out, or must stand alone."""
    run = read_snapshot(folder)
    if not run.pooled:
        return run
    designs = {record.design for record in visit if record.id in (*run.after, run.id)}
    for record in visit:
        is_left_out = record.left_out and record.id in run.after
        is_apart = not record.may_be_pooled or len(designs) > 1
        if is_left_out or (record.id in (*run.after, run.id) and is_apart):
            say(f"Left out the pooled maps of run {run.id!r}: they include run {record.id!r}")
            return replace(run, pooled={}, after=())
    return run


def results_of(runs: Sequence[CountedRun], say: Say) -> list[CountedRun]:
    """The runs that no later one's pooled maps include. A pooled map stands in for a run's own."""
    pooled = {id: each.run.id for each in runs if each.run.pooled for id in each.run.after}
    for id in (each.run.id for each in runs if each.run.id in pooled):
        say(f"Run {id!r} is part of the pooled maps of run {pooled[id]!r}")
    return [each for each in runs if each.run.id not in pooled]
