"""What kind of series a DICOM file belongs to. Nothing personal leaves this module."""

import re

from pydicom import Dataset

from boldstream.streaming.adapters.assembly.pieces import Series, anonymous, scrubbed
from boldstream.streaming.adapters.formats import ge, siemens
from boldstream.streaming.adapters.formats.tags import count, first_item, items, number, text, words
from boldstream.streaming.messages import series_kinds
from boldstream.streaming.messages.series_kinds import Evidence

# Where these makers keep the b-value, besides the standard tag.
_B_VALUES = {"SIEMENS": 0x0019100C, "PHILIPS": 0x20011003, "UIH": 0x00651009}
_PERSONAL = ("PatientName", "PatientID", "PatientBirthDate", "OtherPatientIDs", "AccessionNumber")


def vendor(file: Dataset) -> str:
    return re.split(r"[\s_]", text(file, "Manufacturer").upper())[0]


def image_type(file: Dataset) -> set[str]:
    return {word.upper() for word in words(file, "ImageType")}


def describe(file: Dataset, settings: dict[str, int]) -> Series:
    """Describe the series of a DICOM image. ``settings`` come from Siemens' protocol."""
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
    if settings and not volumes:
        volumes = 1  # Siemens' protocol leaves out settings that are 0, such as no repetitions
    evidence, is_ge = _evidence(file, name, volumes), epi and maker == "GE"
    aliases: tuple[str, ...] = (name,)
    group = (serial or 0) // 1000 if maker == "SIEMENS" else serial
    if is_split(file):
        aliases += (str(group), f"{group}001")
    # The study's UID can change with every volume, so the patient and the day stand in for it.
    visit = anonymous(" ".join([*personal, text(file, "StudyDate")]))
    return Series(
        key=text(file, "SeriesInstanceUID") or f"{study} {serial} {name}",
        number=serial,
        description=scrubbed(name, personal),
        study=anonymous(study) if study else None,
        structural=not epi,
        unwanted=_unwanted(file, evidence, epi),
        tr=round(tr + (ge.delay(file) if is_ge and tr else 0), 5) or None,
        volumes=settings["lRepetitions"] + 1 if "lRepetitions" in settings else volumes,
        echoes=min(
            settings.get("lContrasts") or (maker == "GE" and count(file, 0x0019107E)) or 1, 32
        ),
        phase_axis={"ROW": 0, "COL": 1}.get(phase[:3]),
        family=f"{visit} {anonymous(name)} {group}" if epi else None,
        kind=series_kinds.kind_from_header(evidence) if epi else None,
        aliases=aliases,
        caveat=ge.caveat(file) if is_ge else None,
        # Multiband sequences take their reference scans within the first volume.
        slow_start=maker == "SIEMENS" and text(file, "MRAcquisitionType") != "3D",
        unmarked_echoes=ge.unmarked_echoes(file) if is_ge else 1,
    )


def is_split(file: Dataset) -> bool:
    """Tell whether each volume is exported as a series of its own.

    With a series for each volume, XA numbers those of series 5 as 5001, 5002 and so on.
    """
    return (count(file, "SeriesNumber") or 0) > 1000 and "XA" in text(file, "SoftwareVersions")


def _evidence(file: Dataset, name: str, volumes: int | None) -> Evidence:
    maker, frames = vendor(file), items(file, "PerFrameFunctionalGroupsSequence")
    groups = [first_item(file, "SharedFunctionalGroupsSequence"), *frames[:1], *frames[-1:]]

    def places(sequence: str) -> list[Dataset]:
        return [file, *(first_item(group, sequence) for group in groups)]

    def first(sequence: str, tag: str) -> float | None:
        return next(filter(None, (number(place, tag) for place in places(sequence))), None)

    types = image_type(file)
    for place in places("MRImageFrameTypeSequence"):
        types |= {word.upper() for word in words(place, "FrameType")}
    sequences = [text(file, "SequenceName"), text(file, "PulseSequenceName")]
    scanning = words(file, "ScanningSequence")
    b_value = first("MRDiffusionSequence", "DiffusionBValue")
    labelled = text(file, "ArterialSpinLabelingContrast")
    spin_echo = False
    if maker == "SIEMENS":
        sequences.append(siemens.sequence(file))
    elif maker == "PHILIPS":
        sequences.append(text(file, 0x20011020))
        own = [file, *(first_item(group, 0x2005140F) for group in groups)]
        labelled += "".join(text(place, 0x20051429) for place in own)
    elif maker == "GE":
        sequences.append(ge.sequence(file).split("/")[-1])
        labelled += text(file, 0x004310A3)
        types |= set(ge.options(file)) & {"FMRI"}
        spin_echo = ge.is_spin_echo(file) or "SE" in scanning
        # Other sequences put other things in the tags for the b-value and the directions.
        weighted = count(file, 0x00431039, 0x001910E0) and "EP" in scanning and "GR" not in scanning
        if weighted or "DIFF" in ge.options(file):
            types.add("DIFFUSION")
    elif maker in ("CANON", "TOSHIBA") and "DiffusionBValue" in file and "SE" in scanning:
        types |= {"DIFFUSION"} if (volumes or 1) == 1 else set()
    brief = spin_echo and "pepolar" in sequences[-1] and (volumes or 0) <= 10
    return Evidence(
        description=name,
        types=frozenset(types),
        sequence=" ".join(sequences).lower(),
        contrast=text(file, "AcquisitionContrast").upper(),
        b_value=b_value or (maker in _B_VALUES and number(file, _B_VALUES[maker])) or 0.0,
        labelled=bool(re.search("LABEL|CONTROL|CONTINUOUS|PULSED", labelled.upper())),
        polarity_scan=maker == "GE" and (ge.polarity(file) > 1 or brief),
        reference="single-band reference" in text(file, "ImageComments").lower(),
        echo_time=number(file, "EchoTime") or first("MREchoSequence", "EffectiveEchoTime") or 0.0,
        pixel_mm=first("PixelMeasuresSequence", "PixelSpacing") or 0.0,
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


def _unwanted(file: Dataset, evidence: Evidence, epi: bool) -> str | None:
    kinds, name = image_type(file), evidence.description.lower()
    if "physio" in name.split("_")[-1] or kinds & {"PHYSIO", "RAWDATA"} or "Rows" not in file:
        return "no image"
    if "MOCO" in kinds or "mocoseries" in name:
        return "the scanner's motion-corrected copy"
    if "sbref" in name or evidence.reference:
        return "a single-band reference"
    if "DERIVED" in kinds:
        return "an image that the scanner derived"
    scout = re.search("scout|locali[sz]er|survey|smartbrain", name)
    if not epi and (scout or text(file, "MRAcquisitionType") != "3D"):
        return "neither EPI nor a 3D structural image"
    return None if epi else series_kinds.why_not_t1(evidence)
