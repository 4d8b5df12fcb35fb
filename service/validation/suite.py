"""Which experiments there are, and how large."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from boldstream.algorithms.errors import InputError
from boldstream.service.inputs.recording import open_recording
from boldstream.service.protocols.feedback import FeedbackSettings
from boldstream.service.protocols.schema import Detection, Preprocessing
from boldstream.service.protocols.setup import Setup
from boldstream.service.validation import (
    anatomy,
    detectors,
    false_alarms,
    feedback,
    foundations,
    outline,
    papers,
    repeats,
    sensitivity,
    unplanned,
)
from boldstream.service.validation.example import example_epi
from boldstream.service.validation.experiment import Experiment
from boldstream.service.validation.runs import Scan, Stretch
from boldstream.service.validation.task_maps import task_maps

_SHORTEST_REST = 180.0  # seconds; it must hold a few of the longest blocks


@dataclass(frozen=True)
class Sizes:
    runs: int = 400  # of each kind of simulated noise
    designs: int = 240  # over all real scans, for each of the two error rates
    placings: int = 8
    null_maps: int = 4000
    movements: int = 30
    comparisons: bool = True
    images: int = 20  # displacements and other detectors' designs; ten times as many phantoms


QUICK = Sizes(
    runs=10, designs=6, placings=2, null_maps=400, movements=3, comparisons=False, images=2
)


def experiments(
    setup: Setup,
    rests: Sequence[Scan],
    tasks: Sequence[Scan],
    sizes: Sizes,
    seed: int,
    t1: Path | None = None,
    brains: Path | None = None,
) -> dict[str, Callable[[], Experiment]]:
    """By name, those for which there is data."""
    setup = _maps_only(setup)
    protocol = replace(setup.protocol, contrasts={}, volumes=None)
    # Masks belong to the site's scan, and mean nothing on a simulated head.
    steps: Preprocessing = replace(protocol.preprocessing, mask=None)
    detection: Detection = replace(protocol.detection, search=[], expect=[])
    anywhere = Setup(
        protocol=replace(protocol, tr=None, regions={}, preprocessing=steps, detection=detection)
    )
    scans = [*rests, *tasks]

    def motion() -> Experiment:
        heads = {"nibabel's example EPI": example_epi()}
        for scan in scans:
            volume = scan.whole.volumes()[scan.whole.count // 2]
            heads[scan.name] = np.nan_to_num(volume.as_float32()), volume.affine
        return foundations.motion(heads, sizes.movements, seed)

    found = {
        "clustering": lambda: foundations.clustering(sizes.null_maps, seed),
        "motion": motion,
        "simulated": lambda: false_alarms.simulated(anywhere, sizes.runs, seed),
        "fields": lambda: detectors.smooth_fields(sizes.null_maps // 4, seed),
        "rajapakse": lambda: papers.rajapakse(10 * sizes.images, seed),
        "zhou": lambda: papers.zhou(seed),
        "network": lambda: papers.network(10 * sizes.images, seed),
    }
    for scan in rests:
        if (whole := scan.whole).seconds < _SHORTEST_REST:
            raise InputError(
                f"{whole.path}: lasts {whole.seconds:.0f} s; give 3 minutes of rest or more"
            )
    if noise := [scan for scan in scans if scan.whole.seconds >= _SHORTEST_REST]:
        found["rest"] = lambda: false_alarms.real_noise(noise, sizes.designs, seed, False)
        found["beside"] = lambda: false_alarms.real_noise(noise, sizes.designs, seed, True)
    if quiet := [scan for scan in rests if scan.period is None]:
        invented, first = replace(setup, protocol=protocol), quiet[0].whole
        found["planted"] = lambda: sensitivity.planted(anywhere, quiet, sizes.placings, seed)
        found["global"] = lambda: sensitivity.global_effect(anywhere, quiet, seed)
        found["core"] = lambda: outline.sheets(anywhere, quiet, sizes.placings, seed)
        found["alerts"] = lambda: unplanned.needless_alerts(quiet, sizes.designs, seed)
        found["repeats"] = lambda: repeats.false_alarms(anywhere, quiet, sizes.designs // 2, seed)
        found["detectors"] = lambda: detectors.resting(invented, first, sizes.images, seed)
        if sizes.comparisons:
            found["phantom"] = lambda: sensitivity.phantom(anywhere, first)
    if tasks:
        found["task"] = lambda: task_maps(tasks)
        found["mishaps"] = lambda: unplanned.mishaps(tasks)
        found["halves"] = lambda: repeats.halves(tasks)
        found["feedback"] = lambda: feedback.agreement(tasks, seed)
    if t1:
        if not tasks:
            raise InputError("--t1 needs a scan of the same head; give --task")
        found["coregistration"] = lambda: anatomy.displaced(tasks[0].whole, t1, sizes.images, seed)
    if brains:
        found["atlas"] = lambda: anatomy.leave_one_out(brains)
    return found


def open_scans(
    rests: Sequence[str], tasks: Sequence[Path], setup: Setup, load: Callable[[Path], Setup]
) -> tuple[list[Scan], list[Scan]]:
    """The resting scans, each perhaps written ``FILE@PERIOD``, and the task scans.

    A task has the events of ``setup``, or else those that ``load`` reads from the file beside it.
    """
    timed = [re.fullmatch(r"(.+)@(\d+\.?\d*)", text) for text in rests]
    given = [
        (Path(m[1]), float(m[2])) if m else (Path(t), None)
        for t, m in zip(rests, timed, strict=True)
    ]
    paths = [*(path for path, _ in given), *tasks]
    names = [path.name for path in paths]
    if len(set(names)) < len(names):
        names = [path.parent.name for path in paths]
    if len(set(names)) < len(names):
        names = [f"scan {number + 1}" for number in range(len(paths))]

    def scan(path: Path, own: Setup, period: float | None = None) -> Scan:
        recording = open_recording(path, own.protocol.tr)
        whole = Stretch(path, recording.tr, 0, len(recording))
        return Scan(names.pop(0), whole, _maps_only(own), period)

    resting = [scan(path, replace(setup, events=None), period) for path, period in given]
    return resting, [scan(p, setup if setup.events else load(_events_beside(p))) for p in tasks]


def _maps_only(setup: Setup) -> Setup:
    """Without a site's feedback and decoder, which belong to one head and change no map."""
    protocol = replace(setup.protocol, feedback=FeedbackSettings(), decoder=None)
    return replace(setup, protocol=protocol, sham=None, decoder=None)


def _events_beside(bold: Path) -> Path:
    stem = bold.name.partition("_bold.")[0]
    for name in (f"{stem}_events.tsv", "events.tsv"):
        if bold.with_name(name).exists():
            return bold.with_name(name)
    raise InputError(f"--task {bold} needs its events; put events.tsv beside it, or give --events")
