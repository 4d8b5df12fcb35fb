"""A journal as a BIDS data set."""

import json
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path

from msgspec.structs import replace

from boldstream.algorithms.errors import InputError
from boldstream.service.protocols.setup import Setup
from boldstream.service.results.export.preprocessed import write_preprocessed
from boldstream.service.results.folder.tables import write_events
from boldstream.service.storage.journal.reader import JournalReader, update_of, volume_of
from boldstream.service.storage.journal.records import FILE, Began, Took, Updated
from boldstream.service.storage.nifti import sidecar, write_series
from boldstream.streaming import Event, Volume

log = logging.getLogger(__name__)


@dataclass
class _Contents:
    first: Volume | None = None
    began: Began | None = None
    events: list[Event] = field(default_factory=list)
    indices: set[int] = field(default_factory=set)
    kinds: set[tuple[str, float, float]] = field(default_factory=set)


def export(source: Path, out: Path, subject: str, task: str | None) -> Path:
    """Add a run, from its folder or its journal, to the data set ``out``; return its image."""
    if source.is_dir() and not (source / FILE).exists():
        raise InputError(f"{source}: has no journal; give the folder of a run that `serve` took")
    reader = JournalReader(source / FILE if source.is_dir() else source)
    found = _read_contents(reader)
    if found.first is None:
        raise InputError(f"{reader.path}: holds no volume")
    for fault in reader.faults:
        log.warning("%s: %s", reader.path, fault)
    first, count = found.first, max(found.indices) + 1
    setup = found.began.setup if found.began else None
    for flag, label in (("--subject", subject), ("--task", task)):
        if label is not None and not re.fullmatch("[A-Za-z0-9]{1,64}", label):
            raise InputError(f"{flag} {label!r}: a BIDS label has only letters and digits")
    named = (setup and setup.name) or first.series or first.run
    task = task or re.sub("[^A-Za-z0-9]", "", named)[:64] or "task"
    folder = out / f"sub-{subject}" / "func"
    folder.mkdir(parents=True, exist_ok=True)
    number = 1
    while any(folder.glob(f"sub-{subject}_task-{task}_run-{number}_*")):
        number += 1
    stem = f"sub-{subject}_task-{task}_run-{number}"

    tr = (setup and setup.protocol.tr) or first.tr
    image = folder / f"{stem}_bold.nii.gz"
    volumes = (volume for volume in _volumes(reader) if volume.shape == first.shape)
    write_series(image, volumes, first, count, tr, as_stored=len(found.kinds) == 1)
    fields = sidecar(first, tr) | {"TaskName": task}
    if missing := sorted(set(range(count)) - found.indices):
        fields["MissingVolumes"] = missing
        log.warning(
            "%d volume(s) never arrived; they are blank, and the sidecar lists them", len(missing)
        )
    (folder / f"{stem}_bold.json").write_text(json.dumps(fields, indent=2) + "\n")
    if found.events:
        write_events(folder / f"{stem}_events.tsv", found.events)
    _describe(out, out.resolve().name, "raw")
    derived = out / "derivatives" / "boldstream"
    try:
        stem_path = derived / folder.relative_to(out) / stem
        write_preprocessed(image, stem_path, setup or Setup(), found.indices, fields)
    except InputError as error:
        log.warning("the run is exported without confounds: %s", error)
    else:
        _describe(derived, "boldstream", "derivative")
    return image


def _describe(root: Path, name: str, kind: str) -> None:
    if not (description := root / "dataset_description.json").exists():
        made_by = [{"Name": "boldstream", "Version": version("boldstream")}]
        about = {"Name": name, "BIDSVersion": "1.9.0", "GeneratedBy": made_by}
        description.write_text(json.dumps(about | {"DatasetType": kind}, indent=2) + "\n")


def _read_contents(reader: JournalReader) -> _Contents:
    found = _Contents()
    for record, payload in reader:
        match record:
            case Began():
                found.began, found.events = record, list(record.setup.events or ())
            case Updated():
                found.events += update_of(record.header).events
            case Took():
                volume = volume_of(record, payload)
                found.first = found.first or volume
                if volume.slice_times and len(found.indices) < 3:  # the first can be wrong
                    found.first = replace(found.first, slice_times=volume.slice_times)
                found.indices.add(volume.index)
                found.kinds.add((volume.data.dtype.str, volume.slope, volume.intercept))
    return found


def _volumes(reader: JournalReader) -> Iterator[Volume]:
    return (volume_of(record, payload) for record, payload in reader if isinstance(record, Took))
