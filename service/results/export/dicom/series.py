"""The DICOM objects of one map. Only this module needs highdicom."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any

import highdicom as hd
import numpy as np
from numpy.typing import NDArray
from pydicom import Dataset
from pydicom.sr.coding import Code
from pydicom.uid import (
    ExplicitVRLittleEndian,
    MRImageStorage,
    SecondaryCaptureImageStorage,
    generate_uid,
)

from boldstream.algorithms.core.arrays import F64
from boldstream.service.results.export.dicom.character_set import declare_character_set
from boldstream.service.results.export.dicom.overlay import overlay
from boldstream.service.results.export.dicom.slices import Slices, plane_tags
from boldstream.service.storage.summary import RunVerdict

# The gap between these lets a navigation system pick out the confirmed voxels by a threshold.
_WHITEST_ANATOMY, _CONFIRMED = 3000, 4095
_MAKER: dict[str, Any] = {
    "manufacturer": "boldstream",
    "manufacturer_model_name": "boldstream",
    "software_versions": version("boldstream"),
    "device_serial_number": "0",
    "transfer_syntax_uid": ExplicitVRLittleEndian,
}
_Z_SCORE = Code("113071", "DCM", "Z-score")
_BRAIN = Code("12738006", "SCT", "Brain")
_LONG_STRING = 64  # bytes


@dataclass(frozen=True)
class Heading:
    """What a map is called. ``runs`` is how many were pooled, and ``number`` its first series'."""

    task: str | None
    contrast: str
    runs: int
    number: int
    verdict: RunVerdict = field(default_factory=lambda: RunVerdict("good"))
    is_core: bool = False
    sides_known: bool = True

    def title(self, room: int = _LONG_STRING) -> str:
        """In at most ``room`` bytes. The task gives way before the contrast does."""
        pooled = f", {self.runs} runs pooled" if self.runs > 1 else ""
        end = " core" * self.is_core + pooled
        if not self.sides_known:
            end += ", MAY BE MIRRORED"
        elif self.verdict.level != "good":
            end += f", {self.verdict.level.upper()}"
        title = _shortened(self.contrast, room - len(end)) + end
        left = room - len(title.encode()) - 2
        if self.task and self.task != self.contrast and left >= 8:
            return f"{_shortened(self.task, left)}: {title}"
        return title


def objects(slices: Slices, heading: Heading, study: Dataset) -> Iterator[tuple[str, Dataset]]:
    """Each object with the name of its series. ``study`` has the tags that all of them share.

    If nothing is confirmed there is no navigation series, whose highest value would be anatomy.
    Nor is there one if the map may be mirrored.
    """
    grey = np.rint(slices.grey * _WHITEST_ANATOMY).astype(np.uint16)
    # The z map and the segmentation refer to these images, so that viewers lay them over those.
    anatomy = _images(grey, slices.affine)
    pictures, affine = overlay(slices, heading.title(), heading.verdict.level, heading.sides_known)
    series = {
        "anatomy": anatomy,
        "overlay": _images(pictures, affine, slices.view),
        "zmap": [_parametric_map(slices, anatomy)],
    }
    if slices.confirmed.any():
        series["segmentation"] = [_segmentation(slices, anatomy, heading)]
    if slices.confirmed.any() and heading.sides_known:
        series["navigation"] = _images(np.where(slices.confirmed, _CONFIRMED, grey), slices.affine)
    note = f"Research use only. Derived from fMRI by boldstream. {heading.title(400)}"
    if reasons := " ".join(heading.verdict.reasons):
        note += f". {_shortened(reasons, 500)}"
    study = deepcopy(study)  # a name keeps the bytes that it was first written as
    declare_character_set(study, note)
    for number, (name, files) in enumerate(series.items(), heading.number):
        start = f"RESEARCH {name} "
        for file in files:
            # These go in last, as highdicom would refuse the odd dates that real files have.
            file.update(study)
            file.SeriesNumber, file.BodyPartExamined = number, "BRAIN"
            file.SeriesDescription = start + heading.title(_LONG_STRING - len(start))
            file.DerivationDescription = file.ImageComments = note
            yield name, file


def _images(pixels: NDArray[Any], affine: F64, view: str | None = None) -> list[Dataset]:
    """Grey MR images or, with a ``view``, colour captures. Each slice is an object of its own."""
    study, series, frame = (generate_uid(None) for _ in range(3))
    kind = SecondaryCaptureImageStorage if view else MRImageStorage
    files: list[Dataset] = []
    for number, plane in enumerate(pixels):
        file = hd.SOPClass(study, series, 1, generate_uid(None), kind, number + 1, "MR", **_MAKER)
        for tag, value in plane_tags(affine, number).items():
            setattr(file, tag, value)
        file.FrameOfReferenceUID = frame
        file.ImageType = ["DERIVED", "SECONDARY", "OTHER", "RESEARCH"]
        file.BurnedInAnnotation = "NO"  # which means none that identifies the patient
        if view:
            file.set_pixel_data(plane, "RGB", 8, generate_instance_uid=False)
            file.ConversionType = "WSD"
            file.PatientOrientation = [view[0], view[1].replace("I", "F")]
        else:
            file.set_pixel_data(plane, "MONOCHROME2", 12, generate_instance_uid=False)
            file.ScanningSequence, file.SequenceVariant = "RM", "NONE"  # RM is research mode
            file.ScanOptions = file.MRAcquisitionType = ""
            file.RepetitionTime = file.EchoTime = file.EchoTrainLength = None
            file.WindowCenter, file.WindowWidth = (_CONFIRMED + 1) // 2, _CONFIRMED + 1
        files.append(file)
    return files


def _parametric_map(slices: Slices, anatomy: list[Dataset]) -> Dataset:
    reach = float(np.ceil(np.abs(slices.z).max())) or 1.0
    unit = Code("1", "UCUM", "no units")
    mapping = hd.pm.RealWorldValueMapping(
        "Z", "z score", unit, (-reach, reach), 1, 0, quantity_definition=_Z_SCORE
    )
    return hd.pm.ParametricMap(
        anatomy,
        np.ascontiguousarray(slices.z),
        *_new_series(),
        contains_recognizable_visual_features=False,
        real_world_value_mappings=[mapping],
        voi_lut_transformations=[hd.VOILUTTransformation(0.0, 2 * reach)],
        content_label="RESEARCH_Z",
        image_flavor="FMRI",
        **_MAKER,
    )


def _segmentation(slices: Slices, anatomy: list[Dataset], heading: Heading) -> Dataset:
    family = Code("123107", "DCM", "Cluster Analysis")
    segment = hd.seg.SegmentDescription(
        1,
        "Confirmed " + heading.title(_LONG_STRING - len("Confirmed ")),
        Code("246464006", "SCT", "Function"),
        _BRAIN,
        "AUTOMATIC",
        hd.AlgorithmIdentificationSequence("boldstream", family, _MAKER["software_versions"]),
        display_color=hd.color.CIELabColor(70.0, 30.0, 75.0),  # orange
    )
    return hd.seg.Segmentation(
        anatomy,
        np.ascontiguousarray(slices.confirmed),
        "BINARY",
        [segment],
        *_new_series(),
        omit_empty_frames=False,
        content_label="RESEARCH",
        **_MAKER,
    )


def _new_series() -> tuple[str, int, str, int]:
    """The UID and the number of a series, and those of its one object."""
    return generate_uid(None), 1, generate_uid(None), 1


def _shortened(text: str, room: int) -> str:
    """Text that DICOM can hold. Both ends stay, since names often differ only in a last "left"."""
    safe = "".join(c if c.isprintable() else " " for c in text).replace("\\", "/").encode()
    if len(safe) > room:
        half = (room - 2) // 2
        safe = safe[:half] + b".." + safe[-half:]
    return safe.decode(errors="ignore")
