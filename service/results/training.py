"""A decoder, trained on finished runs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from boldstream.algorithms.core.arrays import F64, Bools, Ints
from boldstream.algorithms.core.resampling import Image, moved
from boldstream.algorithms.decoding.model import Baseline, DecoderModel, interpolation
from boldstream.algorithms.decoding.training import (
    FEWEST_VOLUMES,
    Examples,
    Trainer,
    is_near_chance,
    label_volumes,
    library,
)
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.motion.between_runs import align
from boldstream.service.inputs.settings import require
from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.service.storage import aligned_series

_MOST_VALUES = 2**28  # volumes times voxels; training needs about 12 bytes for each


@dataclass(frozen=True)
class LeftOut:
    """A run's labelled volumes, and what a decoder made of them that had never seen the run."""

    run: str
    labels: Ints
    guesses: Ints


class Training:
    """Brings runs onto the first one's grid and labels their volumes, or raises InputError.

    By default all their conditions are told apart. A single one is told from rest.
    """

    def __init__(self, runs: Sequence[Snapshot], conditions: Sequence[str] = ()) -> None:
        library()
        for number, run in enumerate(runs):
            _check(run, runs[:number])
        present = sorted({e.trial_type for run in runs for e in run.events if e.amplitude})
        for name in conditions:
            require(name, present, "condition")
        self._tasks = list(dict.fromkeys(conditions or present))
        rest = ["other" if self._tasks == ["rest"] else "rest"] * (len(self._tasks) == 1)
        self.conditions = (*self._tasks, *rest)
        labels = [self._labels(run, bool(rest)) for run in runs]
        self._check_counts(np.concatenate(labels))
        # A run that was stopped before its first block has nothing to teach.
        used = [number for number, each in enumerate(labels) if (each >= 0).any()]
        runs, labels = [runs[n] for n in used], [labels[n] for n in used]
        self._ids = [run.id for run in runs]

        brain = runs[0].brain
        assert brain
        if brain.lattice.count * sum(map(len, labels)) > _MOST_VALUES:
            raise InputError("these runs are too large to train on together; give fewer")
        self._reference = Image(brain.reference, runs[0].affine)
        places = Image(brain.mask, runs[0].affine).places()
        samplers = [self._sampler(run, places) for run in runs]
        shared = np.flatnonzero(np.all([covered for _, covered in samplers], axis=0))
        if not len(shared):
            raise InputError("the runs have no part of the brain in common")
        self._places, self.examples = places[shared], []
        for run, (matrix, _), labelled in zip(runs, samplers, labels, strict=True):
            assert run.brain
            indices, baseline, matrix = run.fitted[0], Baseline(run.tr), matrix[shared]
            changes = [matrix @ baseline.change(run.brain.series.volume(i)) for i in indices]
            times = indices.astype(np.float64) * run.tr
            self.examples.append(Examples(np.array(changes), labelled, times, run.tr))
        self._trainer = Trainer(self.examples, len(self.conditions))

    def model(self) -> tuple[DecoderModel, bool]:
        """The decoder, and whether it did better than chance while it was tuned."""
        found = self._trainer.fit()
        model = DecoderModel(
            self.conditions,
            self._reference,
            self._places[found.voxels],
            found.weights,
            found.offsets,
            found.smoothing_s,
        )
        labels, count = np.concatenate([run.labels for run in self.examples]), len(self.conditions)
        return model, not is_near_chance(found.accuracy or 0.0, labels, count)

    def left_out(self) -> list[LeftOut]:
        """Test the whole training on each run in turn. A single run cannot be tested."""
        if len(self.examples) < 2:
            return []
        tested = zip(self._ids, self.examples, self._trainer.left_out_scores(), strict=True)
        return [
            LeftOut(id, run.labels[run.labels >= 0], scores[run.labels >= 0].argmax(axis=1))
            for id, run, scores in tested
        ]

    def _labels(self, run: Snapshot, rest: bool) -> Ints:
        middles = (run.fitted[0] + 0.5) * run.tr
        return label_volumes(run.events, self._tasks, middles, run.protocol.design.hrf, rest)

    def _check_counts(self, labels: Ints) -> None:
        for number, name in enumerate(self.conditions):
            if (count := np.count_nonzero(labels == number)) < FEWEST_VOLUMES:
                raise InputError(
                    f"only {count} volumes show {name!r} alone, and a decoder needs "
                    f"{FEWEST_VOLUMES}; add runs, or name the conditions to tell apart"
                )

    def _sampler(self, run: Snapshot, places: F64) -> tuple[Any, Bools]:
        assert run.brain
        if run.brain.reference is not self._reference.data:
            try:
                places = moved(
                    align(self._reference, Image(run.brain.reference, run.affine)), places
                )
            except InputError as error:
                raise InputError(f"cannot train on {self._ids[0]} and {run.id}: {error}") from None
        return interpolation(places, run.brain.lattice, run.affine)


def _check(run: Snapshot, before: Sequence[Snapshot]) -> None:
    fault = None
    if run.brain is None or not any(event.amplitude for event in run.events):
        fault = "it has no events or no volumes; analyse it with --events"
    elif not len(run.fitted[0]):
        fault = f"its {aligned_series.FILE} is missing"
    elif any(o.brain and np.array_equal(o.brain.reference, run.brain.reference) for o in before):
        fault = "it is the same recording as another, which would make the accuracy look too good"
    if fault:
        raise InputError(f"cannot train on the run {run.id}: {fault}")
