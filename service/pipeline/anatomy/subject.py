"""One T1, and the slow work on it that every run of the visit can share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from scipy import ndimage

from boldstream.algorithms.anatomy.warp import Warp, coarse_brain, normalise, outline
from boldstream.algorithms.core.resampling import Image, inverse, moved
from boldstream.algorithms.errors import InputError
from boldstream.service.pipeline.anatomy.atlases import read_atlas
from boldstream.service.protocols.schema import MNI152
from boldstream.service.protocols.setup import Setup
from boldstream.service.protocols.structures import template_file
from boldstream.streaming.files.images import read_image

Result = TypeVar("Result")

_AROUND_MM = 6.0  # beyond the template's brain, since no head fits it exactly


class Subject:
    """A subject's T1, and the registrations that are cached for it.

    Failures are cached too, so that they are not tried again. It has no lock, so two threads may
    each do the same work.
    """

    def __init__(self, t1: Image) -> None:
        self.t1 = Image(np.nan_to_num(t1.data.astype(np.float32)), t1.affine)
        self._done: dict[Path, Any] = {}

    def warp(self, setup: Setup) -> Warp:
        return self.warp_to(setting_file(setup, "template"))

    def warp_to(self, path: Path) -> Warp:
        return self._once(path, lambda: normalise(self.t1, coarse_brain(Image(*read_image(path)))))

    def brain(self) -> Image:
        """The T1 with all but the brain blank. Raises InputError unless the brain is found."""
        matrix = self.warp_to(template_file()).matrix
        template = coarse_brain(Image(*read_image(template_file())))
        gaps = ndimage.distance_transform_edt(~outline(template), template.sizes)
        near = Image(gaps <= _AROUND_MM, template.affine)
        kept = near.onto(self.t1, inverse(matrix)).data > 0.5
        (box,) = ndimage.find_objects(kept.view(np.uint8))
        affine = self.t1.affine.copy()
        affine[:3, 3] = moved(affine, np.array([span.start for span in box], float))
        return Image((self.t1.data * kept)[box], affine)

    def labels(self, setup: Setup) -> Image:
        path = setting_file(setup, "atlas")
        return self._once(path, lambda: read_atlas(path).label(self.t1))

    def _once(self, key: Path, work: Callable[[], Result]) -> Result:
        if key not in self._done:
            try:
                self._done[key] = work()
            except InputError as error:
                self._done[key] = str(error)
        if isinstance(self._done[key], str):
            raise InputError(self._done[key])
        result: Result = self._done[key]
        return result


def setting_file(setup: Setup, kind: str) -> Path:
    if kind == "template" and (setup.protocol.anatomy.template or "").lower() == MNI152:
        return template_file()
    if (path := setup.file(kind)) is None:
        raise InputError("a protocol that comes in a message can name no file; give it to serve")
    return path / "atlas.npz" if kind == "atlas" and path.is_dir() else path
