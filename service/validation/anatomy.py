"""Registration against known displacements, and the atlas against brains that it has not seen."""

import time
from functools import cache, partial
from pathlib import Path

import numpy as np

from boldstream.algorithms.anatomy.atlas import Atlas, Example, Space
from boldstream.algorithms.anatomy.linear import coregister
from boldstream.algorithms.core.resampling import Image, inverse, moved
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.motion.rigid import rigid_matrix
from boldstream.algorithms.quality.reliability import dice
from boldstream.service.pipeline.anatomy.atlases import bring, read_subject
from boldstream.service.protocols.structures import STRUCTURES
from boldstream.service.validation.experiment import Experiment, Figure, met
from boldstream.service.validation.runs import Stretch
from boldstream.streaming.files.images import read_image

_PUBLISHED = {
    "thalamus": 0.83,
    "putamen": 0.82,
    "caudate": 0.8,
    "hippocampus": 0.71,
    "amygdala": 0.65,
}
Scores = dict[str, tuple[float, float]]  # by structure: ours, and that of majority voting


def displaced(scan: Stretch, t1: Path, count: int, seed: int) -> Experiment:
    def figures(outcomes: list[tuple[list[float], list[float]]]) -> list[Figure]:
        worst, slowest = map(max, outcomes[0])
        return [
            Figure(
                "worst voxel", f"{worst:.2f} mm in {count} trials", "at most 1 mm", met(worst <= 1)
            ),
            Figure("slowest", f"{slowest:.1f} s"),
        ]

    trial = partial(_displacements, scan, t1, count, seed)
    return Experiment("The T1, moved by up to 15 mm and 10 degrees on each axis", [trial], figures)


def leave_one_out(root: Path) -> Experiment:
    folders = tuple(sorted(path.parent for path in root.glob("*/labels.nii*")))
    if len(folders) < 3:
        raise InputError(f"{root}: needs three or more folders with brain and labels.nii.gz")

    def figures(outcomes: list[tuple[Scores, float]]) -> list[Figure]:
        rows = []
        for name, published in _PUBLISHED.items():
            ours, votes = np.mean([scores[name] for scores, _ in outcomes], axis=0)
            measured = f"Dice {ours:.3f}; majority voting {votes:.3f}"
            rows.append(
                Figure(name, measured, f"published: {published:.2f}", met(ours >= published))
            )
        return [*rows, Figure("slowest labelling", f"{max(s for _, s in outcomes):.0f} s")]

    trials = [partial(_left_out, folders, folder) for folder in folders]
    return Experiment(f"Each of {len(folders)} brains, labelled from the others", trials, figures)


def _displacements(
    scan: Stretch, path: Path, count: int, seed: int
) -> tuple[list[float], list[float]]:
    volume, brain, t1 = scan.volumes()[scan.count // 2], scan.brain(), Image(*read_image(path))
    epi, rng = Image(volume.as_float32(), volume.affine), np.random.default_rng([7, seed])
    places = Image(brain, epi.affine).places()
    home, errors, times = moved(coregister(epi, brain, t1)[0], places), [], []
    for _ in range(count):
        change = rng.uniform(-1, 1, 6) * np.repeat([15, np.radians(10)], 3)
        shift, began = rigid_matrix(change, places.mean(axis=0)), time.perf_counter()
        found = coregister(epi, brain, Image(t1.data, shift @ t1.affine))[0]
        times.append(time.perf_counter() - began)
        errors.append(np.linalg.norm(moved(inverse(shift) @ found, places) - home, axis=1).max())
    return errors, times


@cache
def _space(first: Path) -> Space:
    return Space.of(*read_subject(first))


@cache
def _example(folder: Path, first: Path) -> Example:
    return bring(folder, _space(first))


def _left_out(folders: tuple[Path, ...], own: Path) -> tuple[Scores, float]:
    others = [folder for folder in folders if folder != own]
    examples = [_example(folder, others[0]) for folder in others]
    atlas, (brain, labels) = Atlas.learn(_space(others[0]), examples), read_subject(own)
    began = time.perf_counter()
    entered = atlas.space.enter(brain)
    ours, seconds = atlas.label(brain, entered), time.perf_counter() - began
    choices = np.array([0, *atlas.numbers])
    counts = [np.sum([example.labels == n for example in examples], axis=0) for n in choices]
    # Ties are broken by turns, so that the background wins only half of them.
    turns = np.random.default_rng(0).random((len(choices), *counts[0].shape), np.float32)
    votes = atlas.carried(choices[np.argmax(counts + turns, axis=0)], entered[0], brain)
    truth = labels.onto(brain, order=0).data

    def score(found: Image, name: str) -> float:
        return float(np.mean([dice(found.data == n, truth == n) or 0 for n in STRUCTURES[name]]))

    return {name: (score(ours, name), score(votes, name)) for name in _PUBLISHED}, seconds
