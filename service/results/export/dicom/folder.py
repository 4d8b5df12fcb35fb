"""The folder of a DICOM export."""

import logging
import tempfile
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path

from msgspec.structs import replace
from pydicom import Dataset

from boldstream.algorithms.errors import InputError
from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.service.pipeline.verdict import judge
from boldstream.service.results.export.dicom.slices import slices_of
from boldstream.service.results.export.dicom.study import new_study, study_like, with_new_frame
from boldstream.service.storage.layout import REPORT, file_names
from boldstream.streaming import Map
from boldstream.streaming.messages.sides import caveat_with_fix

log = logging.getLogger(__name__)

_SERIES = ("navigation", "overlay", "anatomy", "segmentation", "zmap")
_FIRST_NUMBER = 9001  # far from the scanner's own series


def series_folders(out: Path) -> list[Path]:
    """The series that an export has left in ``out``."""
    depths = "", "[!.]*/"  # a hidden folder is what a killed export leaves
    found = (path for name in _SERIES for depth in depths for path in out.glob(depth + name))
    return [path for path in found if any(path.glob(f"{path.name}-*.dcm"))]


def write_dicom(
    runs: Sequence[Snapshot],
    out: Path,
    contrasts: Sequence[str],
    like: Path | None,
    say: Callable[[str], None],
    report: str | None = None,
    core: bool = False,
) -> None:
    """Write maps of one visit as one study, all or nothing. Several get a folder each.

    ``report`` is a page to keep beside them. With ``core``, only the regions' cores are marked.
    """
    if find_spec("highdicom") is None:
        raise InputError(
            '--dicom needs highdicom: in boldstream\'s folder, run pip install ".[dicom]"'
        )
    from boldstream.service.results.export.dicom.series import Heading, objects

    chosen = _choose(runs, contrasts, say)
    for run, _ in chosen:
        if run.sides == "unknown":  # every viewer would label the images with made-up sides
            raise InputError(f"run {run.id!r} cannot go into DICOM. {caveat_with_fix(run.sides)}")
    if core:
        chosen = [(run, _only_core(found)) for run, found in chosen]
    labels = [
        found.contrast if len(runs) == 1 else f"{run.id}_{found.contrast}" for run, found in chosen
    ]
    folders = list(file_names(labels).values()) if len(chosen) > 1 else [""]
    if series_folders(out):
        raise InputError(f"--out {out}: holds an earlier export; give another folder")
    for name in (*(folders if len(chosen) > 1 else _SERIES), *[REPORT] * bool(report)):
        if (out / name).exists():
            raise InputError(f"--out {out}: would overwrite {name}; give another folder")
    studies = _studies({run.id: run for run, _ in chosen}, like)
    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=out, prefix=".unfinished-") as staging:
        lines = []
        for place, ((run, found), folder) in enumerate(zip(chosen, folders, strict=True)):
            pooled = len(run.after) + 1 if found.contrast in run.pooled else 1
            number = _FIRST_NUMBER + 10 * place
            verdict = judge(run)
            task = _task(run, runs)
            heading = Heading(task, found.contrast, pooled, number, verdict, core, run.sides_known)
            for name, file in objects(slices_of(run, found), heading, studies[run.id]):
                path = Path(staging, folder, name, f"{name}-{file.InstanceNumber:04d}.dcm")
                path.parent.mkdir(parents=True, exist_ok=True)
                file.save_as(path, enforce_file_format=True)
            count = f"{found.confirmed:,} confirmed voxels"
            if not found.confirmed:
                count = "nothing confirmed, so no navigation series and no segmentation"
            elif not run.sides_known:
                count += ", but no navigation series, as left and right are disputed"
            under = "T1" if run.anatomy else "EPI"
            lines.append(f"Wrote {out / folder} ({heading.title(200)}, over the {under}): {count}")
            if verdict.reasons:
                lines.append(f"Run {run.id!r} is {verdict.level}. {' '.join(verdict.reasons)}")
        if report:
            Path(staging, REPORT).write_text(report, encoding="utf-8")
            lines.append(f"Wrote the visit's report as {out / REPORT}")
        for path in Path(staging).iterdir():
            path.rename(out / path.name)
    for line in lines:
        say(line)
    if like is None:
        say(f"The study is new and anonymous, with patient ID {studies[chosen[0][0].id].PatientID}")


def _choose(
    runs: Sequence[Snapshot], contrasts: Sequence[str], say: Callable[[str], None]
) -> list[tuple[Snapshot, Map]]:
    """The named contrasts, or else each run's first. A pooled map stands in for the run's own."""
    known = dict.fromkeys(name for run in runs for name in run.maps)
    if known and (unknown := [name for name in contrasts if name not in known]):
        raise InputError(f"--contrast {unknown[0]!r}: choose from {', '.join(map(repr, known))}")
    chosen, notes = [], []
    for run in runs:
        maps = run.maps | run.pooled if run.brain else {}
        ready = [name for name, found in maps.items() if found.state != "waiting"]
        wanted = (
            [name for name in dict.fromkeys(contrasts) if name in maps] if contrasts else ready[:1]
        )
        chosen += [(run, maps[name]) for name in wanted if name in ready]
        if not maps:
            notes.append(f"Run {run.id!r} has no map; it had no events, or ended too soon")
        notes += [
            f"Contrast {name!r} could not be estimated from run {run.id!r}"
            for name in maps
            if name not in ready and (name in contrasts or not contrasts)
        ]
        if ready[1:] and not contrasts:
            others = ", ".join(map(repr, ready[1:]))
            notes.append(f"Run {run.id!r} also has {others}; choose with --contrast")
    if not chosen:
        raise InputError(". ".join(["there is no map to export", *notes]))
    for note in notes:
        say(note)
    return chosen


def _only_core(found: Map) -> Map:
    core = found.core_mask.T[found.brain_mask.T]
    return replace(found, brain_tiers=Map.pack_tiers(provisional=core, confirmed=core))


def _task(run: Snapshot, runs: Sequence[Snapshot]) -> str | None:
    """A run's own name is not used, since people name folders after their subjects."""
    names = {each.id: each.protocol_name or each.series_name for each in runs}
    alike = [other for other, name in names.items() if name == names[run.id]]
    return f"{names[run.id] or 'run'} {alike.index(run.id) + 1}" if alike[1:] else names[run.id]


def _studies(runs: dict[str, Snapshot], like: Path | None) -> dict[str, Dataset]:
    """The tags of each run. Runs share no new frame, as the head may have moved between them."""
    shared = new_study()
    studies = {name: study_like(like, run) if like else shared for name, run in runs.items()}
    for name, study in studies.items():
        if "FrameOfReferenceUID" not in study:
            studies[name] = with_new_frame(study)
            if like:
                log.warning(
                    "nothing shows that run %r shares the frame of reference of %s, so its maps "
                    "get a new one; to keep the scanner's, give --like a file of that run",
                    name,
                    like,
                )
    return studies
