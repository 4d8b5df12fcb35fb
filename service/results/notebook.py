"""`boldstream analyze` as a function, for a notebook or a script."""

import gzip
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from boldstream.algorithms.core.arrays import F64
from boldstream.algorithms.errors import InputError
from boldstream.service.inputs.arrays import ImageRun, event_files
from boldstream.service.inputs.events import MissingChoice
from boldstream.service.inputs.recording import open_recording
from boldstream.service.pipeline.confounds import MOTION
from boldstream.service.pipeline.snapshot import Published
from boldstream.service.plugins.installed import inline_plugin
from boldstream.service.protocols.load import load_setup, require_events
from boldstream.service.results import offline
from boldstream.service.results.folder.reader import read_snapshot
from boldstream.service.storage.layout import mask_file, z_file
from boldstream.service.storage.summary import Summary
from boldstream.streaming import Alert
from boldstream.streaming.messages import checks

_FIGURES = (
    *("framewise_displacement", "dvars", "global_signal", "drift_mm", "tsnr"),
    *("fitted", "usable"),
)
_THREADS = ("calibration", "helper", "series")


@dataclass(frozen=True, eq=False)
class RunResults:
    """What `analyze` found. The images are on the input's grid.

    Parameters
    ----------
    z : dict of str to nibabel.Nifti1Image
        Each contrast's z map. Without contrasts of your own there is one, "task".
    confirmed : dict of str to nibabel.Nifti1Image
        For each contrast, 1 where activation is confirmed.
    ruled_out : dict of str to nibabel.Nifti1Image
        For each contrast, 1 where a response is ruled out. A voxel in neither is undecided.
    table : dict of str to ndarray
        Columns with a row for each volume, ready for ``pandas.DataFrame``: ``index``, motion and
        quality, ``confirmed_<contrast>`` and the outputs. NaN stands for no value.
    alerts : list of Alert
        What the operator would have been told.
    """

    z: dict[str, Any]
    confirmed: dict[str, Any]
    ruled_out: dict[str, Any]
    table: dict[str, Any] = field(repr=False)
    alerts: list[Alert]


def analyze(
    bold: Any,
    events: Any = None,
    *,
    affine: F64 | None = None,
    tr: float | None = None,
    contrasts: Mapping[str, str] | None = None,
    protocol: str | Path | None = None,
    analyses: Sequence[Any] = (),
) -> RunResults:
    """Run the live pipeline on a recorded run, with the numbers of ``boldstream analyze``.

    Bad input raises InputError. No file is kept.

    Parameters
    ----------
    bold : nibabel image, ndarray, str or Path
        The run, of shape (x, y, z, volumes).
    events : DataFrame, list, str or Path, optional
        A table with ``onset``, ``duration`` and ``trial_type``; a list of `Event`, of such tuples
        or of such dicts; or one or more timing files. Times are in seconds from the first volume.
    affine : ndarray, shape (4, 4), optional
        For an array only, and then required: maps voxel indices to RAS+ mm.
    tr : float, optional
        The repetition time in seconds, instead of the image's. An array needs it.
    contrasts : mapping of str to str, optional
        Expressions by name, such as ``{"faces": "face - house"}``.
    protocol : str or Path, optional
        A protocol's file. The other arguments override it.
    analyses : sequence of class or object
        Your own analyses, each with a method ``measure``. They run in this process, with no
        limit on their time. Installed ones do not run unless they are given here.

    Returns
    -------
    RunResults
        The last volume's maps, and each volume's figures.
    """
    if tr is not None:
        checks.check_tr(tr := float(tr))
    is_file = isinstance(bold, str | Path)
    if is_file and affine is not None:
        raise InputError("a file has its own affine; give affine only with an array")
    plugins = list(map(inline_plugin, analyses if isinstance(analyses, Sequence) else [analyses]))
    file = None if protocol is None else Path(protocol)
    expressions = [f"{name}={text}" for name, text in (contrasts or {}).items()]

    def opened(tr: float | None) -> Any:
        return open_recording(bold, tr) if is_file else ImageRun(bold, affine, tr)

    with _scratch() as folder:
        files = event_files(events, folder / "events")
        try:
            setup = load_setup(file, files, expressions, tr)
        except MissingChoice as error:
            if error.setting != "tr":
                raise
            setup = load_setup(file, files, expressions, opened(None).tr)
        require_events(setup)
        recording = opened(setup.protocol.tr)
        if is_file and setup.events and recording.why_no_map:
            raise InputError(recording.why_no_map)
        out = folder / "run"
        volumes = recording.volumes("run")
        return _results(out, offline.analyze(volumes, setup, out, lambda _: None, plugins=plugins))


@contextmanager
def _scratch() -> Iterator[Path]:
    """A folder for the run, which goes once the run's threads have ended."""
    before = set(threading.enumerate())
    with tempfile.TemporaryDirectory(prefix="boldstream-") as folder:
        try:
            yield Path(folder)
        except InputError as error:
            # The caller knows neither the folder nor the command's flags.
            text = str(error).replace(f"{folder}/", "").replace("--tr", "the argument tr")
            error.args = (text.replace("--events,", "events,"),)
            raise
        finally:
            for thread in set(threading.enumerate()) - before:
                if thread.name.startswith(_THREADS):
                    thread.join(5)


def _results(folder: Path, summary: Summary) -> RunResults:
    def in_memory(file: str) -> Any:
        saved = nib.Nifti1Image.from_bytes(gzip.decompress((folder / file).read_bytes()))
        return nib.Nifti1Image(np.asarray(saved.dataobj).copy(), saved.affine, saved.header)

    run, files = read_snapshot(folder), {name: c.file for name, c in summary.contrasts.items()}
    return RunResults(
        {name: in_memory(z_file(file)) for name, file in files.items()},
        {name: in_memory(mask_file(file, "confirmed")) for name, file in files.items()},
        {name: in_memory(mask_file(file, "ruledout")) for name, file in files.items()},
        _table(run.rows, list(files)),
        list(run.alerts),
    )


def _table(rows: Sequence[Published], contrasts: Sequence[str]) -> dict[str, Any]:
    figures = [row.quality for row in rows]
    motion = np.array([quality.motion or (np.nan,) * 6 for quality in figures])
    table = {"index": np.array([quality.index for quality in figures])}
    table |= dict(zip(MOTION, motion.T, strict=True))
    for name in _FIGURES:
        kind = bool if name in ("fitted", "usable") else float
        table[name] = np.array([getattr(quality, name) for quality in figures], kind)
    for name in contrasts:
        table[f"confirmed_{name}"] = np.array([row.tiers.get(name, (0,))[0] for row in rows])
    for name in dict.fromkeys(name for quality in figures for name in quality.outputs):
        table[name] = np.array([quality.outputs.get(name) for quality in figures], float)
    return table
