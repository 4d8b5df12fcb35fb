"""How closely the live feedback follows a signal that was cleaned with the whole run in hand."""

from collections.abc import Sequence
from dataclasses import dataclass
from dataclasses import replace as copy_with
from functools import partial
from time import perf_counter

import numpy as np
from msgspec.structs import replace
from nibabel.affines import apply_affine

from boldstream.algorithms.core.arrays import F64
from boldstream.algorithms.glm.hrf import regressor
from boldstream.algorithms.motion.rigid import head_scale
from boldstream.service.pipeline import Pipeline
from boldstream.service.pipeline.analysis import AnalysedVolume
from boldstream.service.pipeline.feedback import FeedbackOutput
from boldstream.service.pipeline.outputs import PercentChange
from boldstream.service.protocols.feedback import FeedbackSettings
from boldstream.service.protocols.schema import RegionSpec
from boldstream.service.validation.experiment import Experiment, Figure, met
from boldstream.service.validation.runs import Scan
from boldstream.streaming import Feedback, Map

TARGET = 0.9
_RANDOM, _PEAKS = 40, 6
_RADIUS, _APART = 8.0, 20.0  # mm
_HIGH_PASS = 128.0  # seconds


@dataclass
class FeedbackAgreement:
    """For each region, how three live series correlate with the offline one.

    They are the cleaned signal, the value that is shown, and `percent_change`. ``lead_ms`` has the
    time from each volume's feedback to its first map.
    """

    peaks: F64
    random: F64
    held: float
    lead_ms: list[float]


def agreement(scans: Sequence[Scan], seed: int) -> Experiment:
    def figures(outcomes: list[FeedbackAgreement]) -> list[Figure]:
        return [
            copy_with(row, name=f"{scan.name}: {row.name}")
            for scan, found in zip(scans, outcomes, strict=True)
            for row in _figures(found)
        ]

    trials = [partial(measure, scan, seed) for scan in scans]
    return Experiment("Feedback, against cleaning offline", trials, figures)


def measure(scan: Scan, seed: int) -> FeedbackAgreement:
    volumes = scan.whole.volumes()
    middle = volumes[len(volumes) // 2]
    centre = apply_affine(middle.affine, np.argwhere(scan.whole.brain()).mean(axis=0))
    scale = head_scale(middle.shape, middle.affine)
    protocol = replace(
        scan.setup.protocol,
        regions=scan.setup.protocol.regions
        | {"centre": RegionSpec(centre_mm=tuple(centre.tolist()), radius_mm=3 * _RADIUS * scale)},
        feedback=FeedbackSettings("centre"),
    )
    pipeline = Pipeline(volumes[0], replace(scan.setup, protocol=protocol, sham=None), strict=True)
    analysed: list[AnalysedVolume] = []
    lead_ms = []
    for volume in volumes:
        left: dict[type, float] = {}
        for result in pipeline.process(volume):
            left.setdefault(type(result), perf_counter())
        if pipeline.analysed:
            # The maps and the raw image are not needed, and would fill the memory.
            analysed.append(copy_with(pipeline.analysed, maps={}, raw=np.zeros(0, np.float32)))
            lead_ms.append(1000 * (left[Map] - left[Feedback]))
    analysis = pipeline.analysis
    assert analysis

    fitted = [volume for volume in analysed if not volume.prepared.excluded]
    offline, strength = _cleaned_offline(fitted, scan)
    places = apply_affine(
        analysis.geometry.inner.affine, analysis.lattice.coordinates(np.arange(len(strength)))
    )
    centres = []
    for _ in range(_PEAKS):
        centres.append(places[strength.argmax()])
        strength[np.linalg.norm(places - centres[-1], axis=1) < _APART * scale] = -np.inf
    centres += list(np.random.default_rng(seed).choice(places, _RANDOM))

    # One pass of the pipeline serves all regions: its volumes go through new outputs for each.
    found, held = [], []
    for centre in centres:
        inside = np.flatnonzero(np.linalg.norm(places - centre, axis=1) <= _RADIUS * scale)
        analysis.members = {"centre": inside}
        feedback, plain = FeedbackOutput(analysis), PercentChange(analysis)
        changes = [plain.measure(volume)[plain.name("centre")] for volume in analysed]
        for each in analysed:
            feedback.measure(each)
        rows = feedback.history().rows
        live = np.array([(r.signal, r.shown, c) for r, c in zip(rows, changes, strict=True)], float)
        live = live[[not volume.prepared.excluded for volume in analysed]]
        series = np.column_stack([offline[:, inside].mean(axis=1), live])
        found.append(np.corrcoef(series[np.isfinite(series).all(axis=1)], rowvar=False)[0, 1:])
        held += [row.held for row in rows]
    table = np.array(found)
    return FeedbackAgreement(table[:_PEAKS], table[_PEAKS:], float(np.mean(held)), lead_ms)


def _cleaned_offline(volumes: Sequence[AnalysedVolume], scan: Scan) -> tuple[F64, F64]:
    """Each voxel less the drift and motion of a plain batch fit, and how it follows the task."""
    setup, whole = scan.setup, scan.whole
    times = (np.array([volume.index for volume in volumes]) + 0.5) * whole.tr
    orders = np.arange(int(2 * whole.seconds / _HIGH_PASS) + 1)
    drift = np.cos(np.pi * np.outer(times / whole.seconds, orders))
    nuisance = np.column_stack([drift, [volume.prepared.motion for volume in volumes]])
    task = np.column_stack(
        [
            regressor([e for e in setup.events or () if e.trial_type == name], times)
            for name in setup.conditions
        ]
    )
    data = np.array([volume.prepared.values for volume in volumes], np.float64)
    weights = np.linalg.pinv(np.column_stack([nuisance, task])) @ data
    data -= nuisance @ weights[: nuisance.shape[1]]
    expected = task.sum(axis=1) - task.sum(axis=1).mean()
    return data, expected @ data / (data.std(axis=0) + 1e-6)


def _figures(found: FeedbackAgreement) -> list[Figure]:
    rows = []
    for name, table in (("task's peaks", found.peaks), ("random places", found.random)):
        (signal, shown, plain), better = np.median(table, axis=0), table[:, 0] > table[:, 2]
        rows += [
            Figure(
                f"{name}, median r of the cleaned signal",
                f"{signal:.3f} (lowest {table[:, 0].min():.2f})",
                f"{TARGET}",
                met(signal >= TARGET),
            ),
            Figure(f"{name}, of the value that is shown", f"{shown:.3f}"),
            Figure(
                f"{name}, of percent_change",
                f"{plain:.3f}; lower in {better.sum()} of {len(table)}",
                "lower",
                met(plain < signal),
            ),
        ]
    least, usual = np.min(found.lead_ms), np.median(found.lead_ms)
    lead = f"{usual:.1f} ms; at least {least:.1f} ms"
    return [
        *rows,
        Figure("volumes held", f"{found.held:.1%}"),
        Figure("ready before the map by", lead, "-2 ms or more", met(least >= -2)),
    ]
