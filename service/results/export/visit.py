"""A whole visit with its report, as BIDS or as DICOM."""

import json
import shutil
import tempfile
from collections.abc import Iterable, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import msgspec

from boldstream.algorithms.errors import InputError
from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.service.pipeline.verdict import judge
from boldstream.service.results.export import bids
from boldstream.service.results.folder.tables import Cell, write_regions, write_table
from boldstream.service.results.report.visit_page import render_visit
from boldstream.service.results.visit import Say, counted_runs, read_run, results_of
from boldstream.service.storage import layout
from boldstream.service.storage.journal.records import FILE as JOURNAL
from boldstream.service.storage.nifti import write_image
from boldstream.service.storage.summary import read_summary
from boldstream.service.storage.visit_record import FILE, RunRecord, read_visit, visit_of
from boldstream.streaming import Map

_SCANS = {
    "state": {"Description": "Whether the run was done, or had to be repeated."},
    "reason": {"Description": "Why the run was repeated."},
    "verdict": {"Description": "Whether the run is good, doubtful or failed."},
    "verdict_reasons": {"Description": "Why the run is not good."},
    "usable_minutes": {"Description": "The time with little motion.", "Units": "min"},
}


def is_visit(folder: Path) -> bool:
    return (folder / FILE).exists()


def results(source: Path, say: Say) -> list[Snapshot]:
    """A run; or a visit's runs, without those that a later one's pooled maps include."""
    if not is_visit(source):
        visit = visit_of(source)
        return [read_run(source, read_visit(visit).runs if visit else (), say)]
    return [each.run for each in results_of(counted_runs(source, read_visit(source), say), say)]


def write_dicom(
    source: Path,
    out: Path,
    contrasts: Sequence[str],
    like: Path | None,
    say: Say,
    core: bool = False,
) -> None:
    """Write the maps of a run or a visit as DICOM. A visit's report goes beside them."""
    from boldstream.service.results.export.dicom import folder  # DICOM is slow to import

    report = render_visit(source, read_visit(source)) if is_visit(source) else None
    folder.write_dicom(results(source, say), out, contrasts, like, say, report, core)


def write_bids(source: Path, out: Path, subject: str, session: str | None, say: Say) -> None:
    """Add a visit to the data set ``out``, all or nothing."""
    within = bids.subject_folder(out, subject, session)
    if (out / within).exists() or (out / bids.DERIVED / within).exists():
        raise InputError(
            f"--out {out}: already has {within}; give another --subject, or give each visit of "
            "one subject its own --session"
        )
    visit = read_visit(source)
    runs = counted_runs(source, visit, say)
    tasks = _labels((_task(each.run) for each in runs), "task")
    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=out, prefix=".unfinished-") as name:
        staging = Path(name)
        scans: list[dict[str, Cell]] = []
        for each in runs:
            record, folder, run = each.record, each.folder, each.run
            try:
                if not (folder / JOURNAL).exists():
                    raise InputError("its journal has been deleted")
                image = bids.write_run(folder, staging, within, tasks[_task(run)])
            except InputError as error:
                say(f"Left out run {run.id!r}: {error}")
                continue
            stem = image.name.removesuffix("_bold.nii.gz")
            _write_derivatives(folder, run, staging / bids.DERIVED / within, stem)
            scans.append(_scan(record, run) | {"filename": f"func/{image.name}"})
            say(f"Run {run.id!r} is {stem}")
        if not scans:
            raise InputError(f"{source}: none of the visit's runs can be exported")
        table = staging / within / f"{'_'.join(within.parts)}_scans.tsv"
        write_table(table, ["filename", *_SCANS], scans)
        _write_json(table.with_suffix(".json"), _SCANS)
        report = bids.DERIVED / within / f"{'_'.join(within.parts)}_{layout.REPORT}"
        (staging / report).parent.mkdir(parents=True, exist_ok=True)
        (staging / report).write_text(render_visit(source, visit), encoding="utf-8")
        for part in (within, bids.DERIVED / within):
            (out / part).parent.mkdir(parents=True, exist_ok=True)
            (staging / part).rename(out / part)
    bids.describe(out)
    if any(each.run.anatomy for each in runs):
        say("Left out the raw T1, which is never stored; its brain is among the derivatives")
    say(f"Wrote {out / within}, and the visit's report as {out / report}")


def _scan(record: RunRecord, run: Snapshot) -> dict[str, Cell]:
    verdict = judge(run)
    return {
        "state": record.state,
        "reason": " ".join((record.reason or "").split()) or None,
        "verdict": verdict.level,
        "verdict_reasons": " ".join(" ".join(verdict.reasons).split()) or None,
        "usable_minutes": record.usable_minutes,
    }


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
        about |= {"Verdict": msgspec.to_builtins(judge(run))}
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
        "desc-core_mask": found.core_mask,
        "desc-ruledout_mask": found.ruled_out_mask,
    }
    for name, image in images.items():
        write_image(Path(f"{start}_{name}.nii.gz"), image, found.affine)
    write_regions(Path(f"{start}_regions.tsv"), found.regions)
    _write_json(Path(f"{start}_stat-z_statmap.json"), about | {"DegreesOfFreedom": found.dof})


def _write_json(path: Path, fields: dict[str, Any]) -> None:
    path.write_text(json.dumps(fields, indent=2) + "\n")
