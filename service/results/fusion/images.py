"""An image of another kind, registered to a T1 by markers."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from boldstream.algorithms.core.resampling import Image, inverse
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.fusion.markers import MarkerFit, fit_markers
from boldstream.algorithms.fusion.sides import TURNED, check_against_images, check_named_sides
from boldstream.service.results.fusion.markers import check_within, loose, read_markers
from boldstream.streaming.files.images import load, read_image, sides_of


def page_for(out: Path) -> Path:
    return out.with_name(re.sub(r"(?i)\.nii(\.gz)?$", "_overlay.html", out.name))


_FAULTS = {"unknown": "has no orientation", "disputed": "has two orientations that disagree"}


@dataclass(frozen=True, eq=False)
class Fusion:
    """``image`` is the other kind of image, on the grid of ``t1``."""

    image: Image
    t1: Image
    fit: MarkerFit
    warnings: list[str]

    @classmethod
    def of(cls, image: Path, markers: Path, onto: Path, onto_markers: Path) -> Self:
        sets = read_markers(markers), read_markers(onto_markers)
        fit, source, t1 = fit_markers(*sets), _finite(image), _finite(onto)
        for each in sets:
            check_named_sides(each)
        warnings = check_within(sets[0], source, image) + check_within(sets[1], t1, onto)
        for path in (image, onto):
            if fault := _FAULTS.get(sides_of(load(path)[0])):
                warnings.append(
                    f"{path} {fault}, so it may be mirrored in the result and the overlay"
                )
        check_against_images(fit, source, t1)
        if fit.degrees > TURNED:
            warnings.append(
                f"the markers turn the head by {fit.degrees:.0f} degrees; check the sides in the "
                "overlay, and that both tables are in RAS+"
            )
        fused = source.onto(t1, inverse(fit.matrix))
        if not fused.data.any():
            raise InputError(f"the markers put all of {image} outside {onto}; are they its own?")
        return cls(fused, t1, fit, warnings + loose(fit))

    @property
    def notes(self) -> list[str]:
        places = self.fit.target.places
        thickness = np.linalg.svd(places - places.mean(axis=0))[1][2] / np.sqrt(len(places))
        flat = (
            "These markers lie in one plane, so their residuals cannot show a mirrored image or "
            "table. Check left and right in the overlay."
        )
        return [flat] if thickness < 0.04 * self.fit.target.spread else []


def _finite(path: Path) -> Image:
    values, affine = read_image(path)
    values = np.nan_to_num(values.astype(np.float32), posinf=0, neginf=0)
    if not values.any():
        raise InputError(f"{path}: the image is blank")
    return Image(values, affine)
