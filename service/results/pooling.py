"""Finished runs, fitted again from their folders so that a repeat can build on them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel.affines import voxel_sizes

from boldstream.algorithms.clustering.pooling import Earlier, Finished, refit
from boldstream.algorithms.clustering.spending import RESERVE
from boldstream.algorithms.core.arrays import Bools, Ints
from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.core.orientation import Orientation
from boldstream.algorithms.core.resampling import Image
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.contrasts import Contrast
from boldstream.algorithms.glm.model import FittedVolume, RecursiveGlm
from boldstream.algorithms.motion.between_runs import align
from boldstream.algorithms.motion.rigid import head_scale
from boldstream.algorithms.preprocessing.preprocessor import Conditioner
from boldstream.service.pipeline.analysis import detection_settings, model_settings
from boldstream.service.pipeline.confounds import ConfoundTable
from boldstream.service.pipeline.earlier import EarlierRuns, Repeat
from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.service.pipeline.verdict import doubts
from boldstream.service.protocols.setup import Setup
from boldstream.service.results.folder.reader import read_snapshot
from boldstream.service.storage import aligned_series


class NothingToAdd(InputError):
    """A run holds no evidence, or none that is not there already."""


@dataclass(frozen=True)
class _Refitted:
    """A run on the repeat's lattice. By contrast, what it confirmed ``alone`` and ``pooled``."""

    run: Snapshot
    contrasts: dict[str, Finished]
    alone: dict[str, Bools]
    pooled: dict[str, Bools]


def earlier_runs(runs: Sequence[Path | Snapshot], repeat: Repeat, strict: bool) -> EarlierRuns:
    """Take these runs, or the runs in these folders, oldest first. This takes seconds for each.

    One that cannot be used raises InputError if ``strict``, and else is left out.
    """
    ids: list[str] = []
    contrasts: dict[str, Earlier] = {}
    problems, advise_alone, seen = [], False, [repeat.reference]
    faults: list[str] = []
    for given in runs:
        id = given.resolve().name if isinstance(given, Path) else given.id
        try:
            run = read_snapshot(given) if isinstance(given, Path) else given
            if not run.pooled and (lacking := [each for each in run.after if each not in ids]):
                raise InputError(f"it builds on {', '.join(lacking)}; give that with --after first")
            found = _refitted(run, repeat, seen)
        except InputError as error:
            if strict:
                raise InputError(f"cannot build on the run {id}: {error}") from None
            if not isinstance(error, NothingToAdd):
                problems.append(f"Run {id} is not pooled with this one: {error}.")
            continue
        for name in found.contrasts:
            contrasts[name] = _added(contrasts.get(name), found, name, ids, repeat)
        ids.append(id)
        faults += [f"Run {id} is pooled with this one, but is doubtful. {d}" for d in doubts(run)]
        # After a run that sufficed, a repeat is wanted whole; a spoiled one must not cut it short.
        advise_alone |= any(
            alert.action in ("stop", "repeat") or alert.rule == "global_effect"
            for alert in run.alerts
        )
    return EarlierRuns(ids, contrasts, advise_alone, problems, faults)


def _added(
    before: Earlier | None, found: _Refitted, name: str, ids: list[str], repeat: Repeat
) -> Earlier:
    """``before``, which holds the runs ``ids``, with one more."""
    run, nothing = found.run, np.zeros(repeat.lattice.count, bool)
    stored = run.alpha_left.get(name)
    # Runs of formats 1 and 2 do not say. One that kept to its plan has the reserve left.
    share = RESERVE if stored is None else stored / run.protocol.detection.alpha
    alpha_left = share * repeat.setup.protocol.detection.alpha
    # Only what one chain of looks has confirmed is taken over, or the error rates would add up.
    if name in found.pooled and set(run.after) <= set(ids):
        confirmed = found.pooled[name]
    else:
        confirmed = before.confirmed if before else found.alone.get(name, nothing)
    if before is None:
        return Earlier(found.contrasts[name], confirmed, alpha_left)
    runs = before.runs.plus(found.contrasts[name])
    return Earlier(runs, confirmed, min(alpha_left, before.alpha_left))


def _refitted(run: Snapshot, repeat: Repeat, seen: list[Image]) -> _Refitted:
    """``seen`` has the references so far, and gets this run's."""
    if run.brain is None or all(found.state == "waiting" for found in run.maps.values()):
        raise NothingToAdd("it has no map")
    inner = Orientation(run.shape, run.affine, run.slice_axis if run.slice_times else None)
    reference = Image(np.asfortranarray(inner.turn(run.brain.reference)), inner.affine)
    if any(_is_same(reference, other) for other in seen):
        raise NothingToAdd("it is the same recording as another, and would count twice")
    matrix = align(repeat.reference, reference)
    contrasts = _shared_contrasts(run, repeat.setup)
    if not len(run.fitted[0]):
        raise InputError(f"its {aligned_series.FILE} is missing")
    lattice = Lattice(inner.turn(run.brain.mask))
    # The nearest voxel is taken, since mixing voxels would change their statistics.
    numbers = Image(lattice.image(np.arange(1, lattice.count + 1, dtype=np.float32)), inner.affine)
    sources = repeat.lattice.take(numbers.onto(repeat.reference, matrix, 0).data).astype(int) - 1
    fitted = dict(_fit(run, inner, lattice, contrasts, repeat, sources))
    if not fitted:
        raise NothingToAdd("it is too short for any of this run's contrasts")
    seen.append(reference)
    alone, pooled = (
        {
            name: lattice.take(inner.turn(found.confirmed_mask))[sources] & (sources >= 0)
            for name, found in maps.items()
        }
        for maps in (run.maps, run.pooled)
    )
    if run.after and not run.pooled:  # `analyze --after` keeps only the pooled maps
        alone, pooled = {}, alone
    return _Refitted(run, fitted, alone, pooled)


def _is_same(first: Image, second: Image) -> bool:
    return first.shape == second.shape and np.allclose(first.data, second.data, rtol=1e-4)


def _shared_contrasts(run: Snapshot, setup: Setup) -> list[Contrast]:
    theirs = Setup(protocol=run.protocol, events=list(run.events))
    if not set(theirs.conditions) & set(setup.conditions):
        raise InputError(f"it has other conditions ({', '.join(theirs.conditions)})")
    shared = [each for each in setup.contrasts() if each in theirs.contrasts()]
    if not shared:
        raise InputError("none of its contrasts has the name and the weights of one of this run's")
    if all(each.is_f for each in shared):
        raise NothingToAdd("F contrasts are not pooled")
    return [each for each in shared if not each.is_f]


def _fit(
    run: Snapshot,
    inner: Orientation,
    lattice: Lattice,
    contrasts: list[Contrast],
    repeat: Repeat,
    sources: Ints,
) -> Iterator[tuple[str, Finished]]:
    """Fit a run with its own design, drift and noise, as it was fitted live."""
    design, (indices, confounds) = run.protocol.design, run.fitted
    times = inner.along_last(np.array(run.slice_times)) if run.slice_times else None
    model = RecursiveGlm(lattice, run.tr, model_settings(design), confounds.shape[1], times)
    settings = detection_settings(repeat.setup.protocol, voxel_sizes(inner.affine))
    ridge = ConfoundTable.for_design(design).negligible(head_scale(run.shape, run.affine))
    twin = model.twin(None if settings.published else ridge)

    def volumes() -> Iterator[FittedVolume]:
        assert run.brain
        series, steps = run.brain.series, run.protocol.preprocessing
        stored = np.searchsorted(run.brain.lattice.voxels, inner.input_places(lattice))
        condition = Conditioner(
            series.reference[stored],
            lattice,
            inner.affine,
            steps.smoothing_mm,
            steps.global_scaling,
        )
        # A voxel that left the field of view has no z.
        lost = ~np.any([found.brain_z[stored] != 0 for found in run.maps.values()], axis=0)
        for index, row in zip(indices.tolist(), confounds, strict=True):
            yield index, condition(series.volume(index)[stored]), row, lost

    return refit(model, twin, run.events, volumes(), contrasts, settings, sources)
