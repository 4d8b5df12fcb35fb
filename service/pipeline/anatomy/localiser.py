"""Regions that are defined on one run, and carried into a later run of the same head."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from msgspec.structs import replace

from boldstream.algorithms.core.arrays import F64, Bools
from boldstream.algorithms.core.resampling import Image
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.motion.between_runs import align
from boldstream.service.inputs.settings import require
from boldstream.service.pipeline.anatomy.coregistration import coregistration_job
from boldstream.service.pipeline.anatomy.names import TemplateFit
from boldstream.service.pipeline.anatomy.subject import Subject
from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.service.protocols.setup import Setup, StoredMask

_MOSTLY = 0.8  # of a region; the operator hears if less than that is scanned


@dataclass(frozen=True, eq=False)
class RunRegion:
    """A ``mask`` on the grid of a run's ``reference``. ``doubts`` are for the operator."""

    run: str
    reference: Image
    mask: Bools
    doubts: list[str] = field(default_factory=list)


def best_voxels(
    setup: Setup, name: str, run: Snapshot, pooled: bool, sent: Callable[[], Subject] | None = None
) -> RunRegion:
    """Choose a region's voxels in its localiser, or raise InputError. It can take seconds.

    ``pooled`` allows the localiser's pooled map, and ``sent`` gives the visit's T1.
    """
    spec, maps = setup.protocol.regions[name], run.maps | (run.pooled if pooled else {})
    if run.brain is None or not maps:
        raise InputError(f"the localiser {run.id} has no map")
    contrast = spec.contrast or next(iter(maps))
    try:
        require(contrast, maps, "contrast")
    except InputError as error:
        raise InputError(f"in the localiser {run.id}: {error}") from None
    epi, found = Image(run.brain.reference, run.affine), maps[contrast]
    mask, where = found.confirmed_mask, f" within {spec.within}" if spec.within else ""
    if spec.within and mask.any():
        mask = mask & _within(setup, spec.within, run, epi, sent)
    if not (count := int(mask.sum())):
        raise InputError(f"the localiser {run.id} confirmed nothing for {contrast}{where}")
    doubts = []
    if spec.best and count < spec.best:
        doubts.append(
            f"has only {count} of {spec.best} voxels: the localiser {run.id} confirmed no more "
            f"for {contrast}{where}"
        )
    best = _highest(np.where(mask, found.z, -np.inf), min(spec.best or count, count))
    return RunRegion(run.id, epi, best, doubts)


def _within(
    setup: Setup, name: str, run: Snapshot, epi: Image, sent: Callable[[], Subject] | None
) -> Bools:
    """A region of the protocol or of the atlas, as it lay in the localiser."""
    assert run.brain
    protocol = setup.protocol
    spec = protocol.regions.get(name)
    fit = TemplateFit(epi, run.brain.mask, run.sides_known)
    if spec is None or protocol.in_standard_atlas(spec):
        parcellation = run.parcellation or fit.result()
        return parcellation.region(str(spec.atlas) if spec else name)
    if spec.space == "scanner":
        return setup.region(name, run.shape, run.affine)
    alone = replace(setup, protocol=replace(protocol, regions={name: spec}))
    found = coregistration_job(alone, epi, run.brain.mask, sent, fit)()
    if name not in found.masks:
        raise InputError(f"{name} could not be placed in the localiser {run.id}")
    return found.masks[name].on_grid(run.shape, run.affine)


def carry(
    regions: Mapping[str, RunRegion], epi: Image, brain: Bools
) -> dict[str, tuple[StoredMask, list[str]] | InputError]:
    """Bring regions into a run. Each gives its mask and its doubts, or why it has no mask."""
    references = {region.run: region.reference for region in regions.values()}
    to_run = cache(lambda id: align(epi, references[id]))
    carried: dict[str, tuple[StoredMask, list[str]] | InputError] = {}
    for name, region in regions.items():
        try:
            source = Image(region.mask, region.reference.affine)
            shares = source.onto(epi, to_run(region.run)).data * brain
            # The nearest voxels would make a small region shrink or swell with each movement.
            whole = region.mask.sum() * source.sizes.prod() / epi.sizes.prod()
            scanned = float(shares.sum() / whole)
            count = round(whole if scanned > 0.95 else scanned * whole)
            if not (count := min(max(count, 1), int((shares > 0.01).sum()))):
                raise InputError("none of it is within the scanned brain")
            cut = [f"has only {scanned:.0%} of its volume within the scanned brain"]
            mask = StoredMask.pack(_highest(shares, count), epi.affine)
            carried[name] = mask, region.doubts + cut * (scanned < _MOSTLY)
        except InputError as error:
            carried[name] = error
    return carried


def _highest(values: F64, count: int) -> Bools:
    chosen = np.zeros(values.size, bool)
    chosen[np.argsort(-values.ravel(), kind="stable")[:count]] = True
    return chosen.reshape(values.shape)
