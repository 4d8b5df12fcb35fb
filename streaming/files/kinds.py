"""What a NIfTI file's name and the files beside it say of its kind of series."""

import re
from pathlib import Path

from nibabel.filename_parser import splitext_addext

from boldstream.streaming.files.timing import Sidecar
from boldstream.streaming.messages import series_kinds as kinds

_SUFFIXES = {
    kinds.BOLD: "bold|cbv",
    kinds.SBREF: "sbref",
    kinds.PHASE: "phase",
    kinds.DIFFUSION: "dwi|ADC|FA|colFA|trace",
    kinds.ASL: "asl|m0scan",
    kinds.FIELD_MAP: "epi|fieldmap|phasediff|phase[12]|magnitude[12]?|[TR]B1[A-Za-z]+",
    kinds.STRUCTURAL: "(?:T1|T2|T2star|PD)(?:w|map)|FLAIR|UNIT1|angio",
}
_IMAGE_TYPES = {
    "DIFFUSION": kinds.DIFFUSION,
    "ASL": kinds.ASL,
    "FIELDMAP": kinds.FIELD_MAP,
    "FIELDMAPHZ": kinds.FIELD_MAP,
    "PHASE": kinds.PHASE,
}


def find_kind(path: Path, sidecar: Sidecar) -> str | None:
    """Find the kind of series in a file, or return None if nothing shows it."""
    stem = splitext_addext(path.name)[0]
    # Outside BIDS, a name that ends in _epi is as likely to be a run.
    if bids := re.fullmatch(r"sub-[^_]+(?:_[a-z]+-[^_]+)*_([^_]+)", stem):
        for kind, suffixes in _SUFFIXES.items():
            if re.fullmatch(suffixes, bids[1]):
                return kinds.PHASE if "_part-phase_" in stem else kind
    if _has_gradients(path.with_name(f"{stem}.bval")):
        return kinds.DIFFUSION
    if sidecar.arterial_spin_labeling_type or sidecar.post_labeling_delay:
        return kinds.ASL
    if sidecar.units in ("Hz", "rad/s") or (sidecar.echo_time1 and sidecar.echo_time2):
        return kinds.FIELD_MAP
    for word in sidecar.image_type if isinstance(sidecar.image_type, list) else ():
        if stated := _IMAGE_TYPES.get(str(word).upper()):
            return stated
    if (described := kinds.kind_from_description(sidecar.series_description)) != kinds.BOLD:
        return described
    named = kinds.kind_from_description(f"{stem} {sidecar.series_description or ''}")
    # In a file's name, t1 may be the first time point.
    return None if named in (kinds.BOLD, kinds.STRUCTURAL) else named


def _has_gradients(bval: Path) -> bool:
    """Whether there are diffusion gradients. Some converters write zeros for any series."""
    try:
        with bval.open("rb") as file:
            return any(float(value) > 0 for value in file.read(2**16).split())
    except (OSError, ValueError):
        return False
