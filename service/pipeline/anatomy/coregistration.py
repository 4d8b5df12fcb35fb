"""Bringing a T1, a template, an atlas and earlier runs into one run's space."""

from collections.abc import Callable
from functools import cache, lru_cache, partial
from pathlib import Path

import numpy as np
from scipy import ndimage

from boldstream.algorithms.anatomy.linear import coregister
from boldstream.algorithms.core.arrays import F64, Bools
from boldstream.algorithms.core.resampling import Image, inverse, moved
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.motion.between_runs import align
from boldstream.service.pipeline.anatomy.names import NEEDS_SIDES, Parcellation, TemplateFit
from boldstream.service.pipeline.anatomy.results import Anatomy, Coregistration
from boldstream.service.pipeline.anatomy.subject import Subject, setting_file
from boldstream.service.protocols.schema import MNI152
from boldstream.service.protocols.setup import Setup, StoredMask
from boldstream.service.protocols.structures import atlas_file, label_numbers, template_file
from boldstream.service.storage import layout
from boldstream.streaming.files.images import read_image

_SHOWN_MM = 1.4  # the finest that the underlay's voxels are split
_AROUND_MM = 5.0


def coregister_run(
    setup: Setup, epi: Image, brain: Bools, subject: Callable[[], Subject | None], fit: TemplateFit
) -> Coregistration:
    """Register a run to its T1 and template, and bring the protocol's regions into it.

    Whatever fails is left out, and listed among the problems.
    """
    settings, who, to_t1 = setup.protocol.anatomy, None, np.eye(4)
    anatomy: Anatomy | None = None
    masks: dict[str, StoredMask] = {}
    problems: list[str] = []
    places = Image(brain, epi.affine).places()
    try:
        if candidate := subject():
            to_t1, agreement = coregister(epi, brain, candidate.t1, settings.least_agreement)
            who, shown = candidate, _underlay(candidate.t1, to_t1, Image(brain, epi.affine))
            anatomy = Anatomy(shown, agreement)
            if settings.template and fit.sides_known:
                warp = who.warp(setup)
                anatomy = Anatomy(shown, agreement, lambda p: warp.to_template(moved(to_t1, p)))
    except InputError as error:
        problems.append(f"The {'template' if who else 'T1'} is not used: {error}.")
    through_t1 = _parcellation(setup, who, to_t1, Image(brain, epi.affine), fit) if who else None

    @cache
    def seen_from(space: str, file: str) -> F64:
        """Where the brain's voxels lie in that space."""
        if space == "run":
            path = setting_file(setup, file)
            earlier = Image(*read_image(path / layout.REFERENCE if path.is_dir() else path))
            return moved(align(epi, Image(earlier.data.astype("f4"), earlier.affine)), places)
        if not fit.sides_known:
            raise InputError(NEEDS_SIDES)
        if anatomy is None:
            raise InputError("there is no usable T1; scan one first, or set t1 under [anatomy]")
        if space != "template":
            return moved(to_t1, places)
        if anatomy.to_template is None:
            raise InputError("the T1 could not be fitted to the template")
        return anatomy.to_template(places)

    for name in setup.carried:
        spec, mask = setup.protocol.regions[name], np.zeros(brain.shape, bool)
        try:
            there = partial(seen_from, spec.space, f"region {name}" if spec.space == "run" else "")
            if setup.protocol.in_standard_atlas(spec):
                mask = (through_t1 or fit.result()).region(str(spec.atlas))
            elif spec.atlas is not None and who:
                mask[brain] = np.isin(who.labels(setup).at(there(), 0), label_numbers(spec.atlas))
            elif spec.mask:
                mask[brain] = Image(*setup.masks[name].unpack()).at(there(), 0) > 0
            else:
                distances = np.linalg.norm(there() - np.array(spec.centre_mm), axis=1)
                mask[brain] = distances <= (spec.radius_mm or 0)
            if not mask.any():
                raise InputError("none of it is within the scanned brain")
            masks[name] = StoredMask.pack(mask, epi.affine)
        except InputError as error:
            instead = " The whole brain is searched instead." * (name in setup.search)
            problems.append(f"Region {name!r} is left out: {error}.{instead}")
    return Coregistration(anatomy, masks, problems, through_t1)


def _parcellation(
    setup: Setup, who: Subject, to_t1: F64, brain: Image, fit: TemplateFit
) -> Parcellation | None:
    """Go through the T1 if the EPI does not fit, or if the protocol has the T1 warped anyway."""
    if (setup.protocol.anatomy.template or "").lower() != MNI152 and fit.result().structures:
        return None
    try:
        atlas_file()
        warp = who.warp_to(template_file())
    except InputError:
        return None
    matrix = inverse(warp.matrix) @ to_t1
    found = Parcellation.of(brain, lambda p: warp.to_template(moved(to_t1, p)), matrix, "t1")
    return found if fit.sides_known else found.without_sides()


def _underlay(t1: Image, to_t1: F64, brain: Image) -> Image:
    splits = np.maximum(brain.sizes // _SHOWN_MM, 1).astype(int)
    finer = np.diag([*(1 / splits), 1.0])
    finer[:3, 3] = (1 / splits - 1) / 2
    grid = Image(np.zeros(splits * brain.shape, bool), brain.affine @ finer)
    beyond = Image(
        ndimage.distance_transform_edt(~brain.data, brain.sizes) - _AROUND_MM, brain.affine
    )
    kept = beyond.at(grid.points(), extend=True) < 0
    return Image(t1.onto(grid, to_t1).data * kept, grid.affine)


def coregistration_job(
    setup: Setup,
    epi: Image,
    brain: Bools,
    sent: Callable[[], Subject] | None = None,
    fit: TemplateFit | None = None,
) -> Callable[[], Coregistration]:
    """The slow work for a run's reference and mask. ``sent`` gives the scanner's T1, if any."""

    def subject() -> Subject | None:
        if (path := setup.file("t1")) is None or (sent and not path.exists()):
            return sent() if sent else None
        return _from_file(path, path.stat().st_mtime_ns if path.exists() else 0)

    return partial(coregister_run, setup, epi, brain, subject, fit or TemplateFit(epi, brain))


@lru_cache(1)
def _from_file(path: Path, _modified: int) -> Subject:
    return Subject(Image(*read_image(path)))
