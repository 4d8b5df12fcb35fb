"""What kind of series a volume belongs to. Only BOLD gets a design and maps.

A header that proves the kind comes first, then the description. Losing a real run is worse than
analysing something else, so whatever is in doubt is BOLD.
"""

import math
import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from nibabel.affines import voxel_sizes

from boldstream.algorithms.core.arrays import F64
from boldstream.streaming.messages.inbound import Volume

BOLD = "bold"
DIFFUSION = "diffusion"
ASL = "asl"
FIELD_MAP = "fieldmap"
SBREF = "sbref"
PHASE = "phase"
STRUCTURAL = "structural"

_STRUCTURAL_VOXELS = 2**22
_COARSEST = 2.3  # mm, of a T1
_WHOLE_HEAD = 145.0  # mm along every axis; EPI as fine as a T1 covers less

# These words mean nothing else.
_CERTAIN = {
    DIFFUSION: "dwi|dti|dmri|dki|dsi|hardi|noddi|tracew|colfa",
    ASL: "pcasl|pasl|casl|vsasl",
    FIELD_MAP: "fmap|(?:se|gre|spinecho)?fieldmap|distortionmap|b0map|b1map|topup",
    STRUCTURAL: "mp2?rage|memprage|t1w|fspgr",
}
# These can also name a task: American Sign Language, differences, a map of the visual field.
_LIKELY = {
    DIFFUSION: "diff|diffusion|adc",
    ASL: "asl|perf|perfusion",
    FIELD_MAP: "field map|field mapping|fieldmapping|b0 map|b0",
    STRUCTURAL: "t1|anat|bravo",
}
# Words about the acquisition, which say nothing of a task.
_TECHNICAL = re.compile(
    r"[a-z]?\d*|\d+(?:d|mm|dirs?|iso)|(?:b|dir|mb|sms|pld|te|tr|pat)\d*|(?:mb)?ep2d|epi|gre|se|tgse"
    r"|grase|tfl|mpr|ax|axial|tra|sag|cor|ap|pa|lr|rl|iso|mm|wip|sense|cmrr|mddw|resolve|trace"
    r"|\dscan|tensor|fair|spiral|brain|head|acq|ns|rev"
)
_FUNCTIONAL = re.compile(r"bold|fmri|(?<![a-z])(?:func|task|rest)")
_EPI = re.compile(r"(?<![a-z])(?:bold|epi|ep2d|func|fmri)(?![a-z])")
_OTHER_CONTRAST = re.compile(
    r"(?<![a-z])(?:t2w?|t2star|pdw?|flair|dir|tof|swi|swan|qsm|asl|angio|mra|mrv|ciss|fiesta"
    r"|b[01](?!\d))(?![a-z])"
)
_MAP = re.compile(r"(?<![a-z])fmap|field[\W_]?map|(?:b[01]|t[12])[\W_]?map")
_T1 = re.compile(r"(?<![a-z])t1|t1w|mp2?-?rage")


@dataclass(frozen=True)
class Evidence:
    """What a header says about the kind of its series.

    ``types`` are the words of DICOM's image and frame types, ``sequence`` the maker's names for
    the sequence in lower case, and ``contrast`` DICOM's acquisition contrast. ``labelled`` means
    that blood was labelled, and ``polarity_scan`` that the series is there to measure distortion.
    """

    description: str = ""
    types: frozenset[str] = frozenset()
    sequence: str = ""
    contrast: str = ""
    b_value: float = 0.0
    labelled: bool = False
    polarity_scan: bool = False
    reference: bool = False
    echo_time: float = 0.0  # ms
    pixel_mm: float = 0.0


def kind_of(volume: Volume) -> str:
    """The kind that the sender states, else what the description says."""
    return (volume.kind or "").strip().lower() or kind_from_description(volume.series)


def kind_from_header(header: Evidence) -> str:
    """The kind of an EPI series."""
    named = kind_from_description(header.description)
    if header.reference or named == SBREF:
        return SBREF
    if proven := _proven(header):
        return proven
    # A BOLD sequence cannot measure diffusion or perfusion, but it does serve for field maps.
    functional = "FMRI" in header.types or re.search("bold|pace", header.sequence)
    if named in (STRUCTURAL, PHASE) or (functional and named != FIELD_MAP):
        return BOLD
    return named


def why_not_t1(header: Evidence) -> str | None:
    """Why a 3D series must not replace the visit's T1."""
    if _proven(header):
        return "a map, not a T1-weighted image"
    text = header.description.lower()
    if (reason := other_contrast(text)) or _T1.search(text):
        return reason
    other = header.contrast not in ("", "T1", "UNKNOWN", "MIXED") or header.echo_time > 40
    if other or re.search(r"swi|tof|ci3d|spcir|fiesta|b1map", header.sequence):
        return "a structural image that is not T1-weighted"
    return "too coarse for a structural image" if header.pixel_mm >= 3 else None


def _proven(header: Evidence) -> str | None:
    """Find the kind of series that the header proves, if any.

    Neither a b-value of 0 nor the type PERFUSION proves anything: BOLD runs have both.
    """
    sequence = header.sequence
    if header.labelled or "ASL" in header.types or "asl" in sequence:
        return ASL
    diffusion = re.search(r"ep_b\d|re_b\d|dti|dwi|diff|resolve", sequence)
    if diffusion or header.b_value > 0 or "DIFFUSION" in {*header.types, header.contrast}:
        return DIFFUSION
    mapped = header.types & {"FIELD_MAP", "B0", "B0 MAP", "B1", "B1 MAP"}
    if mapped or header.polarity_scan or re.search(r"fm[23]d|field_?map|b0map|b0rf", sequence):
        return FIELD_MAP
    return None


@lru_cache(64)
def kind_from_description(description: str | None) -> str:
    """BOLD, unless a series description or a file name clearly says something else."""
    text = (description or "").lower()
    words = re.findall(r"[^\W_]+", text)
    if "sbref" in text:
        return SBREF
    # Siemens and BIDS mark phase images so. A task may well have a "phase" of its own.
    if re.search(r"_pha$|part-phase", text):
        return PHASE
    # In BIDS-like names the first word is the type, whatever the series was taken for.
    if by_prefix := {"fmap": FIELD_MAP, "dwi": DIFFUSION}.get(words[0] if words else ""):
        return by_prefix
    if _FUNCTIONAL.search(text):
        return BOLD
    for kind, names in _CERTAIN.items():
        if any(re.fullmatch(rf"(?:[23]d|ax)?(?:{names})(?:\d+[a-z]*)?", word) for word in words):
            return kind
    for kind, names in _LIKELY.items():
        rest, found = re.subn(rf"\b(?:[23]d)?(?:{names})\b", "", " ".join(words))
        if found and all(_TECHNICAL.fullmatch(word) for word in rest.split()):
            return kind
    return BOLD


def is_structural(shape: tuple[int, ...], affine: F64, words: str = "") -> bool:
    """For images that name no sequence: go by the grid, and by the ``words`` of their names."""
    extents = voxel_sizes(affine) * shape
    fine = abs(np.linalg.det(affine)) < 1.3**3 and math.prod(shape) >= _STRUCTURAL_VOXELS
    return bool(fine and extents.min() >= _WHOLE_HEAD and not _EPI.search(words.lower()))


def may_be_structural(shape: tuple[int, ...], affine: F64) -> bool:
    """Whether a grid could be a coarse T1's. Some EPI has such a grid too, so it proves nothing."""
    sizes = np.linalg.norm(affine[:3, :3], axis=0)
    return bool(sizes.prod() < _COARSEST**3 and (sizes * shape).min() >= _WHOLE_HEAD)


def other_contrast(description: str) -> str | None:
    """Why a 3D series must not replace the visit's T1, if its description says so."""
    text = description.lower()
    if _MAP.search(text):
        return "a map, not a T1-weighted image"
    if _T1.search(text):
        return None
    if _OTHER_CONTRAST.search(text) or kind_from_description(text) not in (BOLD, STRUCTURAL):
        return "a structural image that is not T1-weighted"
    return None
