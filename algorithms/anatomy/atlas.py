"""An atlas of deep structures: learning one from labelled brains, and labelling a new brain."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from boldstream.algorithms.anatomy import fuzzy_templates as fuzzy
from boldstream.algorithms.anatomy.warp import Warp, affine_fit, bend, coarse_brain
from boldstream.algorithms.core.arrays import F32, F64, Ints
from boldstream.algorithms.core.resampling import Image, inverse, moved
from boldstream.algorithms.errors import InputError

MAX_STRUCTURES = 32
_MARGIN = 14.0  # mm around the structures
_LEVELS, _SIGMA = [(4, 30), (2, 40), (1, 20)], 1.5


@dataclass(frozen=True, eq=False)
class Space:
    """An atlas's space: a whole brain at 2 mm for registration, and its middle at 1 mm."""

    whole: Image
    middle: Image

    @classmethod
    def of(cls, brain: Image, labels: Image) -> "Space":
        return cls(coarse_brain(brain), brain.onto(Image.grid(labels.places(), 1.0, _MARGIN)))

    def enter(self, t1: Image) -> tuple[Warp, F32]:
        """Register a subject; return the warp, and the middle of that brain in this space."""
        return bend(t1, self.middle, affine_fit(t1, self.whole), _LEVELS, _SIGMA)


@dataclass(frozen=True, eq=False)
class Example:
    """A labelled brain, brought into a space."""

    middle: F32
    labels: Ints

    @classmethod
    def of(cls, space: Space, brain: Image, labels: Image) -> "Example":
        warp, middle = space.enter(brain)
        return cls(
            middle, labels.onto(space.middle, warp.to_subject, order=0).data.astype(np.int64)
        )


@dataclass(frozen=True, eq=False)
class Atlas:
    """For each of the label ``numbers``, a fuzzy template on the middle's grid, and its cut."""

    space: Space
    numbers: list[int]
    templates: F32
    cuts: F64

    @classmethod
    def learn(cls, space: Space, examples: Sequence[Example]) -> "Atlas":
        present = [set(np.unique(example.labels).tolist()) - {0} for example in examples]
        numbers = sorted(set.intersection(*present))
        if not 0 < len(numbers) <= MAX_STRUCTURES:
            raise InputError(f"the brains must have 1 to {MAX_STRUCTURES} labels in common")
        templates, cuts = zip(*(_learn(examples, n, numbers) for n in numbers), strict=True)
        mean = Image(np.mean([example.middle for example in examples], axis=0), space.middle.affine)
        return cls(Space(space.whole, mean), numbers, np.array(templates), np.array(cuts))

    def label(self, t1: Image, entered: tuple[Warp, F32] | None = None) -> Image:
        """Label numbers on the T1's own grid."""
        warp, middle = entered or self.space.enter(t1)
        fused = [fuzzy.memberships(template, middle) for template in self.templates]
        found = np.array([0, *self.numbers])[fuzzy.decide(fused, self.cuts.tolist())]
        return self.carried(found, warp, t1)

    def carried(self, labels: Ints, warp: Warp, t1: Image) -> Image:
        """Resample labels from the middle's grid to the T1's."""
        here, result = Image(labels, self.space.middle.affine), np.zeros(t1.shape, np.int32)
        if labels.any():
            there = moved(inverse(t1.affine), warp.to_subject(here.places()))
            low = np.clip(there.min(axis=0) - 2, 0, t1.shape).astype(int)
            high = np.clip(there.max(axis=0) + 3, 0, t1.shape).astype(int)
            voxels = np.moveaxis(np.indices(high - low), 0, -1) + low
            places = warp.to_template(moved(t1.affine, voxels))
            result[tuple(map(slice, low, high))] = here.at(places, order=0)
        return Image(result, t1.affine)


def _learn(examples: Sequence[Example], number: int, numbers: list[int]) -> tuple[F32, float]:
    near = np.any([example.labels == number for example in examples], axis=0)
    features = np.zeros((len(examples), 3, int(near.sum())), np.float32)
    for own, example in zip(features, examples, strict=True):
        maps = fuzzy.feature_maps(example.middle, example.labels, number, numbers)
        own[:, example.labels[near] == number] = maps
    tried = []
    for place, example in enumerate(examples):
        # Each brain is tested on a template made without it, as a new brain will be.
        others = np.delete(features, place, axis=0) if len(examples) > 1 else features
        fused = fuzzy.memberships(fuzzy.total_template(others.mean(axis=0)), example.middle[near])
        tried.append(fuzzy.best_cut(fused, example.labels[near] == number))
    template, (cuts, scores) = np.zeros(near.shape, np.float32), np.transpose(tried)
    template[near] = fuzzy.total_template(features.mean(axis=0))
    return template, float(np.average(cuts, weights=scores))
