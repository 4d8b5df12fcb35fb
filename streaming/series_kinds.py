"""What kind of series a volume belongs to. Only BOLD gets a design and maps.

A header that proves the kind comes first, then the description. Losing a real run is worse than
analysing something else, so whatever is in doubt is BOLD.
"""

import math
import re
from functools import lru_cache

import numpy as np

from boldstream.algorithms.arrays import F64
from boldstream.streaming.inbound import Volume

BOLD = "bold"
DIFFUSION = "diffusion"
ASL = "asl"
FIELD_MAP = "fieldmap"
SBREF = "sbref"
PHASE = "phase"
STRUCTURAL = "structural"

_STRUCTURAL_VOXELS = 2**22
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
    FIELD_MAP: "field map|field mapping|fieldmapping|b0|b0 map",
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
    r"(?<![a-z])(?:t2w?|t2star|pdw?|flair|dir|tof|swi|swan|qsm|asl|angio|mra|mrv|ciss|fiesta)"
    r"(?![a-z])"
)
_MAP = re.compile(r"(?<![a-z])(?:b[01](?!\d)|fmap)|field[\W_]?map|(?:b[01]|t[12])[\W_]?map")


def kind_of(volume: Volume) -> str:
    """The kind that the sender states, else what the description says."""
    return (volume.kind or "").strip().lower() or kind_from_description(volume.series)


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
    extents = np.linalg.norm(affine[:3, :3], axis=0) * shape
    fine = abs(np.linalg.det(affine)) < 1.3**3 and math.prod(shape) >= _STRUCTURAL_VOXELS
    return bool(fine and extents.min() >= _WHOLE_HEAD and not _EPI.search(words.lower()))


def other_contrast(description: str) -> str | None:
    """Why a 3D series must not replace the visit's T1, if its description says so."""
    text = description.lower()
    if _MAP.search(text):
        return "a map, not a T1-weighted image"
    if re.search(r"(?<![a-z])t1|mp2?-?rage", text):
        return None
    if _OTHER_CONTRAST.search(text) or kind_from_description(text) not in (BOLD, STRUCTURAL):
        return "a structural image that is not T1-weighted"
    return None
