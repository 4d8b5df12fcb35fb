"""A journal as a BIDS data set."""

import json
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path

import msgspec
from msgspec.structs import replace

from boldstream.algorithms.errors import InputError
from boldstream.service.pipeline.plan import Plan
from boldstream.service.pipeline.verdict import judge
from boldstream.service.protocols.setup import Setup
from boldstream.service.results.export.preprocessed import write_preprocessed
from boldstream.service.results.folder.reader import read_snapshot
from boldstream.service.results.folder.tables import write_events
from boldstream.service.storage.journal.reader import JournalReader, volume_of
from boldstream.service.storage.journal.records import (
    FILE,
    Began,
    Corrected,
    Redesigned,
    Took,
    Updated,
)
from boldstream.service.storage.nifti import sidecar, write_series
from boldstream.service.storage.summary import RunVerdict
from boldstream.streaming import Event, RunUpdate, Volume

log = logging.getLogger(__name__)

DERIVED = Path("derivatives", "boldstream")
# BIDS has no names yet for confounds and statistical maps, so they have fMRIPrep's and nilearn's.
_NOT_IN_BIDS = ("*_desc-confounds_timeseries.*", "*_contrast-*", "*_report.html")
_KINDS = ("func", "anat", "fmap", "dwi", "perf")  # the folders of a session's MRI
_README = {
    "raw": "The volumes of each run as boldstream received them from the scanner, with the task's\n"
    "events. A volume that never came is blank, and its sidecar lists it under MissingVolumes.\n"
    "For research use only.\n",
    "derivative": "What boldstream made of each run: the motion-corrected volumes, the brain mask\n"
    "and the confounds and, for a visit, the maps. Each is on the grid of its run.\n"
    "For research use only.\n",
}


@dataclass
class _Contents:
    first: Volume | None = None
    began: Began | None = None
    updates: list[tuple[RunUpdate, int]] = field(default_factory=list)  # and the volumes by then
    indices: set[int] = field(default_factory=set)
    kinds: set[tuple[str, float, float]] = field(default_factory=set)


def export(
    source: Path, out: Path, subject: str, task: str | None, session: str | None = None
) -> Path:
    """Add a run, from its folder or its journal, to the data set ``out``; return its image."""
    image = write_run(source, out, subject_folder(out, subject, session), task)
    describe(out)
    return image


def subject_folder(out: Path, subject: str, session: str | None) -> Path:
    """Where a subject's files go within the data set ``out``."""
    _check_label("--subject", subject)
    _check_label("--session", session)
    if session and any((out / f"sub-{subject}" / kind).exists() for kind in _KINDS):
        raise InputError(
            f"--session: sub-{subject} has runs in no session, and BIDS cannot mix them; "
            "leave --session out, or give another --subject"
        )
    if not session and (sessions := sorted(out.glob(f"sub-{subject}/ses-*"))):
        names = ", ".join(path.name for path in sessions)
        raise InputError(
            f"--session is missing: sub-{subject} has runs in {names}, and BIDS cannot mix those "
            "with runs in no session; name one of them, or a new one"
        )
    return Path(f"sub-{subject}", f"ses-{session}" if session else "")


def label_of(name: str) -> str:
    """As much of a name as a BIDS label can hold, which may be nothing."""
    return re.sub("[^A-Za-z0-9]", "", name)[:64]


def write_run(source: Path, out: Path, within: Path, task: str | None) -> Path:
    """Write a run's raw and corrected files, for the subject whose folder is ``within``."""
    _check_label("--task", task)
    if source.is_dir() and not (source / FILE).exists():
        raise InputError(
            f"{source}: has no journal; give the folder of a run that `serve` took, "
            "or add --dicom for its maps"
        )
    reader = JournalReader(source / FILE if source.is_dir() else source)
    found = _read_contents(reader)
    if found.first is None:
        raise InputError(f"{reader.path}: holds no volume")
    for fault in reader.faults:
        log.warning("%s: %s", reader.path, fault)
    first, count = found.first, max(found.indices) + 1
    setup = found.began.setup if found.began else None
    named = (setup and setup.name) or first.series or first.run
    task = task or label_of(named) or "task"
    folder = out / within / "func"
    folder.mkdir(parents=True, exist_ok=True)
    start, number = f"{'_'.join(within.parts)}_task-{task}", 1
    while any(folder.glob(f"{start}_run-{number}_*")):
        number += 1
    stem = f"{start}_run-{number}"

    tr = (setup and setup.protocol.tr) or first.tr
    if max(first.slice_times or (0,)) > tr:  # the analysis did without them too
        first = replace(first, slice_times=None)
    image = folder / f"{stem}_bold.nii.gz"
    volumes = (volume for volume in _volumes(reader) if volume.shape == first.shape)
    write_series(image, volumes, first, count, tr, as_stored=len(found.kinds) == 1)
    fields = sidecar(first, tr) | {"TaskName": task}
    if first.sides != "known":
        fields["LeftAndRight"] = first.sides
    if setup and setup.correction:
        fields["Corrections"] = setup.correction.in_words()
    if verdict := saved_verdict(reader.path.parent):
        fields["Verdict"] = msgspec.to_builtins(verdict)
    if missing := sorted(set(range(count)) - found.indices):
        fields["MissingVolumes"] = missing
        log.warning(
            "%d volume(s) never arrived; they are blank, and the sidecar lists them", len(missing)
        )
    (folder / f"{stem}_bold.json").write_text(json.dumps(fields, indent=2) + "\n")
    if events := _events(found, setup or Setup(), tr):
        write_events(folder / f"{stem}_events.tsv", events)
    try:
        stem_path = out / DERIVED / within / "func" / stem
        write_preprocessed(image, stem_path, setup or Setup(), found.indices, fields)
    except InputError as error:
        log.warning("the run is exported without confounds: %s", error)
    return image


def saved_verdict(folder: Path) -> RunVerdict | None:
    """None for a journal that has no results beside it."""
    try:
        return judge(read_snapshot(folder))
    except InputError:
        return None


def describe(out: Path) -> None:
    """Write the files that make ``out`` and its derivatives data sets, unless they are there."""
    _describe(out, out.resolve().name, "raw")
    if (out / DERIVED).exists():
        _describe(out / DERIVED, "boldstream", "derivative")
        ignored = out / DERIVED / ".bidsignore"
        lines = ignored.read_bytes().splitlines() if ignored.exists() else []
        if missing := [line for line in map(str.encode, _NOT_IN_BIDS) if line not in lines]:
            ignored.write_bytes(b"\n".join([*lines, *missing, b""]))


def _check_label(flag: str, label: str | None) -> None:
    if label is not None and not re.fullmatch("[A-Za-z0-9]{1,64}", label):
        raise InputError(f"{flag} {label!r}: a BIDS label has only letters and digits")


def _describe(root: Path, name: str, kind: str) -> None:
    if not (description := root / "dataset_description.json").exists():
        made_by = [{"Name": "boldstream", "Version": version("boldstream")}]
        about = {"Name": name, "BIDSVersion": "1.9.0", "GeneratedBy": made_by}
        description.write_text(json.dumps(about | {"DatasetType": kind}, indent=2) + "\n")
        if not any(root.glob("README*")):
            (root / "README").write_text(_README[kind])


def _read_contents(reader: JournalReader) -> _Contents:
    found = _Contents()
    for record, payload in reader:
        match record:
            case Began():
                found.began = record
            case Redesigned() | Corrected() if found.began:
                found.began = replace(found.began, setup=record.applied_to(found.began.setup))
                if record.setup:  # the events that were reported belong to the old design
                    found.updates = [(replace(each, events=[]), n) for each, n in found.updates]
            case Updated():
                found.updates.append((record.update, max(found.indices, default=-1) + 1))
            case Took():
                volume = volume_of(record, payload)
                found.first = found.first or volume
                if volume.slice_times and len(found.indices) < 3:  # the first can be wrong
                    found.first = replace(found.first, slice_times=volume.slice_times)
                found.indices.add(volume.index)
                found.kinds.add((volume.data.dtype.str, volume.slope, volume.intercept))
    return found


def _events(found: _Contents, setup: Setup, tr: float) -> list[Event]:
    """As they were modelled: with any shift, and with those that an extension added."""
    assert found.first
    announced = setup.protocol.volumes or found.first.volumes
    plan = Plan(setup.events or (), announced, tr, setup.correction)
    for update, volumes in found.updates:
        plan.update(update.events, update.volumes, volumes * tr)
    return plan.events


def _volumes(reader: JournalReader) -> Iterator[Volume]:
    return (volume_of(record, payload) for record, payload in reader if isinstance(record, Took))
