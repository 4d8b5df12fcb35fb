"""Runs that do not go as planned: is that noticed and mended, with nothing wrongly ruled out?"""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from dataclasses import replace as copy_with
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from boldstream.algorithms.core.arrays import F32, Bools
from boldstream.algorithms.glm.batch import drift_columns, task_columns
from boldstream.algorithms.glm.cycles import cycle_of
from boldstream.algorithms.glm.design import shifted
from boldstream.algorithms.glm.hrf import regressor
from boldstream.algorithms.glm.trains import end_of
from boldstream.algorithms.response.blocks import TaskBlock, blocks_of
from boldstream.algorithms.simulation.designs import random_design
from boldstream.service.pipeline.remedies import remedies
from boldstream.service.pipeline.run import Run
from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.service.pipeline.verdict import judge
from boldstream.service.protocols.correction import Correction
from boldstream.service.protocols.setup import Setup
from boldstream.service.validation.experiment import Experiment, Figure, met, rate
from boldstream.service.validation.runs import History, Scan, Stretch
from boldstream.streaming import Alert, Event, Map, RunUpdate, Volume

_TRUE_PERCENT = 1.2
_LATENESS = (-8.0, -4.0, 4.0, 6.0, 8.0)  # seconds
_SECONDS = (180, 330)  # the lengths of the stretches of real scans


@dataclass(frozen=True)
class Observed:
    """A run's ``history``, how it ended, and by rule the first alert."""

    history: History
    run: Snapshot
    alerts: dict[str, Alert]
    percent: dict[str, F32]  # by t contrast

    def when(self, rule: str) -> float | None:
        alert = self.alerts.get(rule)
        return None if alert is None else ((alert.index or 0) + 1) * self.run.tr


def watch(volumes: Iterable[Volume], setup: Setup, extend_to: int | None = None) -> Observed:
    """Analyse a run with its rules. ``extend_to`` extends it just before its planned end."""
    volumes = iter(volumes)
    first = next(volumes)
    history = History()
    alerts: dict[str, Alert] = {}
    with tempfile.TemporaryDirectory() as folder:
        run = Run("validation", first, setup, Path(folder), strict=True)
        try:
            for volume in chain([first], volumes):
                if extend_to and volume.index + 1 == setup.protocol.volumes:
                    run.update(RunUpdate(run.name, [], extend_to))
                for result in run.process(volume):
                    if isinstance(result, Map):
                        history.add(result)
                    elif isinstance(result, Alert):
                        alerts.setdefault(result.rule, result)
            final = run.final_state()
        finally:
            run.flush()
            run.close()
    percent = {n: each.images["psc"] for n, each in final.contrasts.items() if each.images}
    return Observed(history, final.run, alerts, percent)


def stopped(part: Stretch, events: Sequence[Event], at: float) -> Iterator[Volume]:
    """A subject who stops: the fitted response to the events from ``at`` s on is removed."""
    volumes = part.volumes()
    times = (np.arange(part.count) + 0.5) * part.tr
    names, responses = task_columns(events, times, "spm")
    weights = np.linalg.pinv(np.hstack([responses, drift_columns(times, 128.0)]))[: len(names)]
    sizes = np.zeros((len(names), *volumes[0].shape), np.float32)
    for column, volume in zip(weights.T.astype(np.float32), volumes, strict=True):
        sizes += column[:, None, None, None] * volume.as_float32()
    late = [[e for e in events if e.trial_type == name and e.onset >= at] for name in names]
    missed = np.array([regressor(own, times) for own in late], np.float32).T
    for row, volume in zip(missed, volumes, strict=True):
        data = np.asfortranarray(volume.as_float32() - np.tensordot(row, sizes, 1))
        yield replace(volume, data=data, slope=1.0, intercept=0.0)


def mishaps(scans: Sequence[Scan]) -> Experiment:
    """Each task scan with a late or early subject, one who stops, and an extension."""

    def figures(outcomes: list[list[Figure]]) -> list[Figure]:
        return [
            copy_with(row, name=f"{scan.name}, {row.name}")
            for scan, rows in zip(scans, outcomes, strict=True)
            for row in rows
        ]

    trials = [partial(_mishaps, scan) for scan in scans]
    return Experiment("Task scans that do not go as planned", trials, figures)


def _mishaps(scan: Scan) -> list[Figure]:
    sound = watch(scan.whole.volumes(), scan.setup)
    maps = list(sound.run.maps.values())
    shift = sound.run.response.shift
    share = min(found.ruled_out / len(found.brain_z) for found in maps)
    is_calm = not {"timing", "lapse"} & sound.alerts.keys()
    rows = [
        Figure(
            "as it is: shift",
            f"{shift.seconds:+g} s" if shift else "none",
            "no alert",
            met(is_calm),
        ),
        Figure("as it is: ruled out", f"{share:.0%}", "30% of the brain", met(share >= 0.3)),
    ]
    if not any(found.confirmed for found in maps):
        return rows
    for lateness in _LATENESS:
        rows += _late(scan, sound, lateness)
    return [*rows, *_stopping(scan, sound), *_extended(scan, sound)]


def _late(scan: Scan, sound: Observed, seconds: float) -> Iterator[Figure]:
    name = f"{abs(seconds):g} s {'late' if seconds > 0 else 'early'}"
    setup = scan.setup.overridden(shifted(scan.setup.events or (), -seconds))
    found = watch(scan.whole.volumes(), setup)
    yield _wrongly_ruled_out(name, sound, found)
    if abs(seconds) < 8:
        return
    if (when := found.when("timing")) is None:
        yield Figure(f"{name}: timing", "not raised", "within 3 s", "missed")
        return
    told = found.alerts["timing"].details["shift_s"]
    is_right = abs(told - seconds) <= 3 and judge(found.run).level != "good"
    yield Figure(f"{name}: timing", f"{told:+g} s, after {when:.0f} s", "within 3 s", met(is_right))
    mended = watch(scan.whole.volumes(), _remedied(setup, found.run))
    yield Figure(f"{name}: mended", _recovered(sound, mended))


def _stopping(scan: Scan, sound: Observed) -> Iterator[Figure]:
    events = scan.setup.events or []
    blocks = blocks_of(events)
    if len(blocks) < 6:
        return
    missed = blocks[len(blocks) // 2 :]
    name = f"stopping at {missed[0].start:.0f} s"
    found = watch(stopped(scan.whole, events, missed[0].start), scan.setup)
    yield _wrongly_ruled_out(name, sound, found)
    if (when := found.when("lapse")) is None:
        errors = [block.error for block in sound.run.response.blocks] or [np.inf]
        is_weak = np.median(errors) > 0.2
        yield Figure(f"{name}: lapse", "not raised", "unless weak", "" if is_weak else "missed")
        return
    count = _ended(missed, when)
    yield Figure(f"{name}: lapse", f"after {count} blocks", "at most 3", met(count <= 3))
    mended = watch(stopped(scan.whole, events, missed[0].start), _remedied(scan.setup, found.run))
    yield Figure(f"{name}: mended", _recovered(sound, mended))
    yield _wrongly_ruled_out(f"{name}, mended", sound, mended)


def _extended(scan: Scan, sound: Observed) -> Iterator[Figure]:
    blocks = blocks_of(scan.setup.events or [])
    planned = [event for block in blocks[: len(blocks) // 2] for event in block.events]
    if len(blocks) < 6 or cycle_of(scan.setup.events or []) is None or cycle_of(planned) is None:
        return
    setup = scan.setup.overridden(planned, volumes=int(end_of(planned) / scan.whole.tr) + 3)
    found = watch(scan.whole.volumes(), setup, scan.whole.count)
    name = f"planned as {len(blocks) // 2} blocks, and extended"
    yield Figure(name, _recovered(sound, found))
    yield _wrongly_ruled_out(name, sound, found)


def _ended(blocks: Sequence[TaskBlock], seconds: float) -> int:
    return sum(block.end <= seconds for block in blocks)


def _remedied(setup: Setup, run: Snapshot) -> Setup:
    offered = remedies(run)
    return replace(setup, correction=offered[0].correction) if offered else setup


def _recovered(sound: Observed, found: Observed) -> str:
    before, after = (_confirmed(each.run) for each in (sound, found))
    return f"{after[before].mean():.0%} of the sound map; {judge(found.run).level}"


def _confirmed(run: Snapshot) -> Bools:
    return np.asarray(np.any([found.confirmed_mask for found in run.maps.values()], axis=0))


def _wrongly_ruled_out(name: str, sound: Observed, found: Observed) -> Figure:
    """Of the voxels that the sound run confirms with a large effect."""
    wrong = total = 0
    for contrast, percent in sound.percent.items():
        truth = sound.run.maps[contrast].confirmed_mask & (percent >= _TRUE_PERCENT)
        wrong += int(found.run.maps[contrast].ruled_out_mask[truth].sum())
        total += int(truth.sum())
    measured = f"{wrong} of {total}"
    return Figure(f"{name}: responders ruled out", measured, "5%", met(wrong <= 0.05 * total))


@dataclass(frozen=True)
class _Calm:
    has_response: bool
    timing: bool
    lapse: bool
    with_remedy: bool  # whether a false region was ever confirmed, before or after
    with_best_shift: bool | None
    is_suspect: bool = False  # of a shift at its end, which makes a run doubtful


def needless_alerts(scans: Sequence[Scan], designs: int, seed: int) -> Experiment:
    """Invented designs on rest: by turns with no response, and with one that is on time."""

    def figures(trials: list[_Calm]) -> list[Figure]:
        alpha = scans[0].setup.protocol.detection.alpha
        sound = [trial for trial in trials if trial.has_response]
        null = [trial for trial in trials if not trial.has_response]
        always = [t.with_best_shift for t in null if t.with_best_shift is not None]
        return [
            rate("timing, with no response", [trial.timing for trial in null], 0.02),
            rate("lapse, with no response", [trial.lapse for trial in null], 0.02),
            rate("timing, with a sound response", [trial.timing for trial in sound], 0.02),
            rate("lapse, with a sound response", [trial.lapse for trial in sound], 0.02),
            rate("a doubt about a sound timing", [trial.is_suspect for trial in sound]),
            rate("false regions, every remedy accepted", [t.with_remedy for t in null], alpha),
            rate("false regions, blocks always shifted", always, alpha),
        ]

    trials = [
        partial(_calm_trial, scans[n // 4 % len(scans)], (seed, n), n % 2 == 1, n % 4 >= 2)
        for n in range(2 * designs)
    ]
    return Experiment("Needless alerts on the timing and the subject", trials, figures)


def _calm_trial(scan: Scan, seed: tuple[int, int], responds: bool, event_related: bool) -> _Calm:
    rng = np.random.default_rng([11, *seed])
    whole = scan.whole
    count = min(whole.count, round(rng.uniform(*_SECONDS) / whole.tr))
    part = Stretch(whole.path, whole.tr, int(rng.integers(whole.count - count + 1)), count)
    events = random_design(rng, part.seconds, event_related)
    protocol = replace(scan.setup.protocol, contrasts={}, volumes=None)
    setup = replace(scan.setup, protocol=protocol, events=events)
    if responds:
        # People respond up to 3 s off the model, and not equally to each block.
        done = [copy_with(event, amplitude=rng.normal(1, 0.2)) for event in events]
        percent = np.exp(rng.uniform(np.log(0.5), np.log(4))) * part.boxes(2, rng)
        found = watch(part.planted(shifted(done, rng.uniform(-3, 3)), percent), setup)
        shift = found.run.response.shift
        is_suspect = bool(shift and shift.is_in_doubt)
        alerts = found.alerts
        return _Calm(True, "timing" in alerts, "lapse" in alerts, False, None, is_suspect)

    def is_false(correction: Correction) -> bool:
        again = watch(part.volumes(), replace(setup, correction=correction))
        return again.history.has_false_region("task")

    found = watch(part.volumes(), setup)
    first = found.history.has_false_region("task")
    offered = [remedy.correction for remedy in remedies(found.run)]
    if alert := found.alerts.get("timing"):
        offered.append(Correction(alert.details["shift_s"]))
    best = found.run.response.shift
    with_best_shift = None
    if not event_related:  # blocks are the worst case, and this doubles a trial's time
        with_best_shift = first or bool(
            best and best.seconds and is_false(Correction(best.seconds))
        )
    return _Calm(
        False,
        "timing" in found.alerts,
        "lapse" in found.alerts,
        first or any(map(is_false, dict.fromkeys(offered))),
        with_best_shift,
    )
