"""A whole visit: which of its runs are handed over, and all of them as BIDS."""

import json
import shutil
import tempfile
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import msgspec

from boldstream.algorithms.errors import InputError
from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.service.results.export import bids
from boldstream.service.results.folder.reader import read_snapshot
from boldstream.service.results.folder.tables import Cell, write_regions, write_table
from boldstream.service.storage import layout
from boldstream.service.storage.journal.records import FILE as JOURNAL
from boldstream.service.storage.nifti import write_image
from boldstream.service.storage.summary import read_summary
from boldstream.service.storage.visit_record import (
    FILE,
    RunRecord,
    read_visit,
    run_folder,
    visit_of,
)
from boldstream.streaming import Map
from boldstream.streaming.messages.series_kinds import BOLD

Say = Callable[[str], None]

_SCANS = {
    "state": {"Description": "Whether the run was done, or had to be repeated."},
    "reason": {"Description": "Why the run was repeated."},
    "usable_minutes": {"Description": "The time with little motion.", "Units": "min"},
}


def is_visit(folder: Path) -> bool:
    return (folder / FILE).exists()


def results(source: Path, say: Say) -> list[Snapshot]:
    """A run; or a visit's runs, without those that a later one's pooled maps include."""
    if not is_visit(source):
        visit = visit_of(source)
        return [_read(source, read_visit(visit).runs if visit else (), say)]
    runs = [run for _, _, run in _runs(source, say)]
    pooled = {earlier: run.id for run in runs if run.pooled for earlier in run.after}
    for run in runs:
        if run.id in pooled:
            say(f"Run {run.id!r} is part of the pooled maps of run {pooled[run.id]!r}")
    return [run for run in runs if run.id not in pooled]


def write_bids(source: Path, out: Path, subject: str, session: str | None, say: Say) -> None:
    """Add a visit to the data set ``out``, all or nothing."""
    within = bids.subject_folder(out, subject, session)
    if (out / within).exists() or (out / bids.DERIVED / within).exists():
        raise InputError(
            f"--out {out}: already has {within}; give another --subject, or give each visit of "
            "one subject its own --session"
        )
    runs = _runs(source, say)
    tasks = _labels((_task(run) for _, _, run in runs), "task")
    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=out, prefix=".unfinished-") as name:
        staging = Path(name)
        scans: list[dict[str, Cell]] = []
        for record, folder, run in runs:
            try:
                if not (folder / JOURNAL).exists():
                    raise InputError("its journal has been deleted")
                image = bids.write_run(folder, staging, within, tasks[_task(run)])
            except InputError as error:
                say(f"Left out run {run.id!r}: {error}")
                continue
            stem = image.name.removesuffix("_bold.nii.gz")
            _write_derivatives(folder, run, staging / bids.DERIVED / within, stem)
            row = {column: getattr(record, column) for column in _SCANS}
            row["reason"] = " ".join((record.reason or "").split()) or None
            scans.append(row | {"filename": f"func/{image.name}"})
            say(f"Run {run.id!r} is {stem}")
        if not scans:
            raise InputError(f"{source}: none of the visit's runs can be exported")
        table = staging / within / f"{'_'.join(within.parts)}_scans.tsv"
        write_table(table, ["filename", *_SCANS], scans)
        _write_json(table.with_suffix(".json"), _SCANS)
        for part in (within, bids.DERIVED / within):
            if (staging / part).exists():
                (out / part).parent.mkdir(parents=True, exist_ok=True)
                (staging / part).rename(out / part)
    bids.describe(out)
    if any(run.anatomy for _, _, run in runs):
        say("Left out the raw T1, which is never stored; its brain is among the derivatives")
    say(f"Wrote {out / within}")


def _runs(visit: Path, say: Say) -> list[tuple[RunRecord, Path, Snapshot]]:
    records, kept = read_visit(visit).runs, []
    for record in records:
        try:
            if record.left_out:
                raise InputError("the operator left it out")
            if record.kind != BOLD:
                raise InputError(f"it is {record.kind}, not BOLD")
            if (folder := run_folder(visit, record)) is None:
                unsaved = record.state == "running"
                raise InputError("it is not saved yet" if unsaved else "its folder is gone")
            kept.append((record, folder, _read(folder, records, say)))
        except InputError as error:
            say(f"Left out run {record.id!r}: {error}")
    return kept


def _read(folder: Path, visit: Iterable[RunRecord], say: Say) -> Snapshot:
    """A run, without its pooled maps if they hold a run that the operator has since left out."""
    run = read_snapshot(folder)
    if run.pooled and (unwanted := [r.id for r in visit if r.left_out and r.id in run.after]):
        say(f"Left out the pooled maps of run {run.id!r}: they include run {unwanted[0]!r}")
        return replace(run, pooled={}, after=())
    return run


def _task(run: Snapshot) -> str:
    return run.protocol_name or run.series_name or ""


def _labels(names: Iterable[str], otherwise: str) -> dict[str, str]:
    """A different BIDS label for each name."""
    labels: dict[str, str] = {}
    for name in dict.fromkeys(names):
        start, taken = bids.label_of(name)[:60] or otherwise, {*map(str.lower, labels.values())}
        tried = (f"{start}{number if number > 1 else ''}" for number in count(1))
        labels[name] = next(label for label in tried if label.lower() not in taken)
    return labels


def _write_derivatives(folder: Path, run: Snapshot, root: Path, stem: str) -> None:
    """The maps as they were found during the visit, and the T1 as it was registered."""
    if run.anatomy:
        (root / "anat").mkdir(parents=True, exist_ok=True)
        shutil.copyfile(folder / layout.T1, root / "anat" / f"{stem}_{layout.T1}")
        about = {"SkullStripped": True, "Description": "Registered to this run's reference volume."}
        _write_json(root / "anat" / f"{stem}_{layout.T1}".replace(".nii.gz", ".json"), about)
    contrasts = read_summary(folder).contrasts
    ready = [name for name, found in run.maps.items() if found.state != "waiting"]
    func = root / "func"
    for name, label in _labels([*ready, *run.pooled], "contrast").items():
        func.mkdir(parents=True, exist_ok=True)
        start = f"{func / stem}_contrast-{label}"
        about = {"Contrast": name, "Expression": contrasts[name].expression}
        if name in ready:
            sides = msgspec.to_builtins(contrasts[name].laterality)
            _write_map(start, run.maps[name], about | {"Laterality": sides})
        if name in run.pooled:
            _write_map(f"{start}_runs-pooled", run.pooled[name], about | {"After": run.after})
        for statistic in ("effect", "variance", "psc"):
            if (image := folder / layout.stat_file(contrasts[name].file, statistic)).exists():
                shutil.copyfile(image, func / f"{stem}_{layout.stat_file(label, statistic)}")


def _write_map(start: str, found: Map, about: dict[str, Any]) -> None:
    images = {
        "stat-z_statmap": found.z,
        "desc-confirmed_mask": found.confirmed_mask,
        "desc-ruledout_mask": found.ruled_out_mask,
    }
    for name, image in images.items():
        write_image(Path(f"{start}_{name}.nii.gz"), image, found.affine)
    write_regions(Path(f"{start}_regions.tsv"), found.regions)
    _write_json(Path(f"{start}_stat-z_statmap.json"), about | {"DegreesOfFreedom": found.dof})


def _write_json(path: Path, fields: dict[str, Any]) -> None:
    path.write_text(json.dumps(fields, indent=2) + "\n")
