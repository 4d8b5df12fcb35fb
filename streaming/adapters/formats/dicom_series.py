"""What kind of series a DICOM file belongs to. Nothing personal leaves this module."""

import re

from pydicom import Dataset

from boldstream.streaming.adapters.formats import ge
from boldstream.streaming.adapters.formats.tags import count, first_item, number, text, words
from boldstream.streaming.adapters.pieces import Series, anonymous, other_contrast, scrubbed

_PERSONAL = ("PatientName", "PatientID", "PatientBirthDate", "OtherPatientIDs", "AccessionNumber")


def vendor(file: Dataset) -> str:
    return re.split(r"[\s_]", text(file, "Manufacturer").upper())[0]


def image_type(file: Dataset) -> set[str]:
    return {word.upper() for word in words(file, "ImageType")}


def describe(file: Dataset, settings: dict[str, int]) -> Series:
    """``settings`` are Siemens' own."""
    maker, shared = vendor(file), first_item(file, "SharedFunctionalGroupsSequence")
    personal = [text(file, tag) for tag in _PERSONAL]
    if len(born := text(file, "PatientBirthDate")) == 8:
        y, m, d = born[:4], born[4:6], born[6:]
        orders = (y, m, d), (d, m, y), (m, d, y)
        personal += [gap.join(order) for gap in ("", "-", ".", "/", "_") for order in orders]
    name = text(file, "SeriesDescription") or text(file, "ProtocolName")
    serial, study = count(file, "SeriesNumber"), text(file, "StudyInstanceUID")
    timing = first_item(shared, "MRTimingAndRelatedParametersSequence")
    milliseconds = number(file, "RepetitionTime") or number(timing, "RepetitionTime")
    tr = (milliseconds or settings.get("alTR[0]", 0) / 1000) / 1000
    phase = text(file, "InPlanePhaseEncodingDirection") or text(
        first_item(shared, "MRFOVGeometrySequence"), "InPlanePhaseEncodingDirection"
    )
    epi = _is_epi(file)
    volumes = count(file, "NumberOfTemporalPositions", 0x20011081)
    family = f"{study} {name} {(serial or 0) // 1000}" if maker == "SIEMENS" and epi else None
    return Series(
        key=text(file, "SeriesInstanceUID") or f"{study} {serial} {name}",
        number=serial,
        description=scrubbed(name, personal),
        study=anonymous(study) if study else None,
        structural=not epi,
        unwanted=_unwanted(file, name, epi),
        tr=round(tr + (ge.group_delay(file) if maker == "GE" else 0), 5) or None,
        volumes=settings["lRepetitions"] + 1 if "lRepetitions" in settings else volumes,
        echoes=min(
            settings.get("lContrasts") or (maker == "GE" and count(file, 0x0019107E)) or 1, 32
        ),
        phase_axis={"ROW": 0, "COL": 1}.get(phase[:3]),
        family=family,
    )


def is_magnitude(file: Dataset, frame_type: Dataset) -> bool:
    component = text(frame_type, "ComplexImageComponent") or text(file, "ComplexImageComponent")
    if component not in ("", "MAGNITUDE", "MIXED"):
        return False
    if vendor(file) == "GE" and number(file, 0x0043102F):
        return False
    return not image_type(file) & {"P", "PHASE", "R", "REAL", "I", "IMAGINARY"}


def _is_epi(file: Dataset) -> bool:
    sequence = words(file, "ScanningSequence") + words(file, "EchoPlanarPulseSequence")
    return bool(
        {"EP", "YES"} & set(sequence)
        or image_type(file) & {"MOSAIC", "FMRI", "EPI"}
        or (count(file, "NumberOfTemporalPositions") or 0) > 2
        or (count(file, 0x20011013) or 0) > 1
        or re.search(r"ep(fid|se|i|2d)", text(file, "SequenceName").lower())
        # A header that has lost the tag is no proof of the opposite.
        or not (sequence or text(file, "MRAcquisitionType") == "3D")
    )


def _unwanted(file: Dataset, name: str, epi: bool) -> str | None:
    kinds, name = image_type(file), name.lower()
    if "physio" in name.split("_")[-1] or kinds & {"PHYSIO", "RAWDATA"} or "Rows" not in file:
        return "no image"
    if "MOCO" in kinds or "mocoseries" in name:
        return "the scanner's motion-corrected copy"
    if "sbref" in name or "single-band reference" in text(file, "ImageComments").lower():
        return "a single-band reference"
    if "DERIVED" in kinds:
        return "an image that the scanner derived"
    scout = re.search("scout|locali[sz]er|survey|smartbrain", name)
    if not epi and (scout or text(file, "MRAcquisitionType") != "3D"):
        return "neither EPI nor a 3D structural image"
    return None if epi else other_contrast(name)
