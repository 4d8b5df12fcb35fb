"""The atlas on a run's grid, as a BIDS segmentation in the run's folder."""

from pathlib import Path

import numpy as np

from boldstream.algorithms.anatomy.laterality import to_the_right
from boldstream.algorithms.core.resampling import Image
from boldstream.service.pipeline.anatomy.names import Parcellation
from boldstream.service.protocols.structures import ATLAS
from boldstream.service.results.folder.tables import Cell, write_table
from boldstream.service.storage import layout
from boldstream.service.storage.nifti import write_image
from boldstream.service.storage.summary import NamesSummary, Summary
from boldstream.streaming.files.images import read_image

_RIGHT = 100  # is added to a structure's number


def write_parcellation(folder: Path, found: Parcellation, sided: bool) -> NamesSummary:
    """Write the files, and return the rest for run.json. ``sided`` asks for a midline anyway."""
    midline = found.midline if sided or found.structures else None
    if (image := found.structures) and midline is not None:
        right = (to_the_right(midline, image.points()) > 0) & (image.data > 0) & found.sides_known
        firsts = {"left ": 1, "right ": _RIGHT + 1} if found.sides_known else {"": 1}
        write_image(folder / layout.ATLAS, image.data + np.uint8(_RIGHT) * right, image.affine)
        rows: list[dict[str, Cell]] = [
            {"index": number, "name": side + name}
            for side, first in firsts.items()
            for number, name in enumerate(ATLAS, first)
        ]
        write_table(folder / layout.ATLAS_NAMES, ["index", "name"], rows)
    return NamesSummary(found.source, found.why_not, None if midline is None else midline.tolist())


def read_parcellation(folder: Path, summary: Summary) -> Parcellation | None:
    if (names := summary.names) is None:
        return None
    structures, midline = None, np.array(names.midline) if names.midline else None
    if names.source and (folder / layout.ATLAS).exists():
        numbers = read_image(folder / layout.ATLAS)[0].astype(np.uint8) % _RIGHT
        structures = Image(numbers, np.array(summary.affine))
    sides_known = summary.sides == "known"
    return Parcellation(structures, lambda: midline, names.source, names.why_not, sides_known)
