"""The template and the atlas that the anatomy extra installs."""

from contextlib import suppress
from pathlib import Path

import nibabel as nib
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from boldstream.algorithms.anatomy.epi_fit import Tissues
from boldstream.algorithms.core.resampling import Image
from boldstream.algorithms.errors import InputError
from boldstream.service.protocols.structures import ATLAS, CEREBELLUM, atlas_file, template_file
from boldstream.service.storage.cache import Arrays, CachedArrays

_CORTICAL, _PER_SIDE = 34, 41  # the file numbers the left side, the right, and then the brainstem
_DEPTH, _REACH = 5.0, 10.0  # mm by which a name spreads into the white matter, and out of the brain


def tissues() -> Tissues:
    brain, affine, *maps = _STORED.read("brain", "affine", "fine", "coarse", "detail", "places")
    return Tissues(Image(brain, affine), *maps)


def atlas() -> Image:
    """Places in `ATLAS`, from 1, on the template's grid."""
    return Image(*_STORED.read("atlas", "affine"))


def prepare() -> None:
    """Do now what the first run would have to, if the extra is installed."""
    with suppress(InputError):
        atlas_file()
        _STORED.prepare()


def _arrays() -> Arrays:
    template = _tissues()
    arrays = vars(template) | {"brain": template.brain.data, "affine": template.brain.affine}
    return arrays | {"atlas": _atlas(template)}


_STORED = CachedArrays("template", _arrays)


def _tissues() -> Tissues:
    t1, grey, white = (_read(template_file(kind)) for kind in ("t1", "gm", "wm"))
    brain = _halved(Image(t1.data > 0.2 * t1.data.max(), t1.affine))
    filled = np.maximum(
        brain.data, ndimage.binary_erosion(ndimage.binary_fill_holes(brain.data > 0.5))
    )
    return Tissues.of(Image(filled, brain.affine), _halved(grey).data, _halved(white).data)


def _atlas(template: Tissues) -> NDArray[np.uint8]:
    """The file has a thin ribbon of cortex, which is thickened since no head fits it exactly.

    It has no cerebellum, which is the large part of the template left over below the cortex.
    """
    brain, inside = template.brain, template.brain.data > 0.5
    numbers = _read(atlas_file()).onto(brain, order=0).data.astype(np.uint8)
    numbers[numbers > _PER_SIDE] -= _PER_SIDE
    _, y, z = np.moveaxis(brain.points(), -1, 0)
    rest = inside & ~ndimage.binary_dilation(numbers > 0) & (y < -28) & (z < 0)
    pieces = ndimage.label(ndimage.binary_opening(rest, iterations=3))[0]
    numbers[pieces == np.bincount(pieces.ravel())[1:].argmax() + 1] = CEREBELLUM
    spreading = (numbers > 0) & ((numbers <= _CORTICAL) | (numbers == CEREBELLUM))
    gaps, nearest = ndimage.distance_transform_edt(~spreading, brain.sizes, return_indices=True)
    spread = numbers[tuple(nearest)] * (gaps <= np.where(inside, _DEPTH, _REACH))
    numbers = np.where(numbers > 0, numbers, spread)
    numbers[(numbers == 0) & (template.fine[..., 2] > 0.5)] = ATLAS.index("white matter") + 1
    return numbers


def _read(path: Path) -> Image:
    image = nib.load(path)
    return Image(np.asarray(image.dataobj.get_unscaled()), image.affine)


def _halved(image: Image) -> Image:
    """From 1 mm to 2 mm, scaled to a top of 1. The midline stays on a voxel's centre."""
    data = image.data
    for _ in range(3):
        centres = data[::2].astype(np.float32)
        centres[1:] += data[1::2] * np.float32(0.5)
        centres[:-1] += data[1::2] * np.float32(0.5)
        data = np.moveaxis(centres, 0, -1)
    return Image(np.ascontiguousarray(data / data.max()), image.affine * [2, 2, 2, 1])
