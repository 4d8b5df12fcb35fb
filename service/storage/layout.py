"""The names of the files in a run's folder."""

import hashlib
import re
from collections.abc import Callable, Iterable
from itertools import count
from urllib.parse import quote

REFERENCE = "boldref.nii.gz"
BRAIN = "desc-brain_mask.nii.gz"
SEARCH = "desc-search_mask.nii.gz"
TSNR = "stat-tsnr_statmap.nii.gz"
CONFOUNDS = "desc-confounds_timeseries.tsv"
LIVE = "desc-live_timeseries.tsv"
EVENTS = "desc-modelled_events.tsv"
TIMELINE = "timeline.jsonl"
ALERTS = "alerts.jsonl"
T1 = "desc-brain_T1w.nii.gz"
ATLAS = "desc-atlas_dseg.nii.gz"
ATLAS_NAMES = "desc-atlas_dseg.tsv"
CONNECTIVITY = "connectivity.json"
REPORT = "report.html"
ORIGINAL = "original"  # a folder, with the results from before the run was corrected
POOLED = "_runs-pooled"  # follows the contrast in the names of a pooled map's files


def z_file(contrast: str) -> str:
    return stat_file(contrast, "z")


def stat_file(contrast: str, statistic: str) -> str:
    return f"contrast-{contrast}_stat-{statistic}_statmap.nii.gz"


def mask_file(contrast: str, description: str) -> str:
    return f"contrast-{contrast}_desc-{description}_mask.nii.gz"


def region_file(region: str) -> str:
    return f"region-{region}_mask.nii.gz"


_LONGEST = 120  # bytes; leaves room for a suffix within any file system's 255
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)


def file_name(name: str) -> str:
    """One safe path component: letters and digits of any script stay, the rest is %-encoded."""
    safe = "".join(c if c.isalnum() or c in "-_.+" else quote(c, safe="") for c in name)
    # Hidden, taken for a flag, or not allowed on a Windows share.
    if safe[0] in ".-" or _DEVICES.match(safe):
        safe = f"%{ord(safe[0]):02X}{safe[1:]}"
    if safe.endswith("."):
        safe = f"{safe[:-1]}%2E"
    if len(safe.encode()) > _LONGEST:
        digest = hashlib.sha256(name.encode()).hexdigest()[:8]
        safe = f"{safe.encode()[: _LONGEST - 9].decode(errors='ignore')}-{digest}"
    return safe


def unused(name: str, taken: Callable[[str], bool]) -> str:
    """``name``, or the first of ``name-2``, ``name-3``... that is not taken."""
    return next(n for k in count(1) if not taken(n := name if k == 1 else f"{name}-{k}"))


def file_names(names: Iterable[str]) -> dict[str, str]:
    """File names that differ even where letter case is ignored."""
    chosen: dict[str, str] = {}
    used: set[str] = set()
    for name in names:
        chosen[name] = unused(file_name(name), lambda other: other.casefold() in used)
        used.add(chosen[name].casefold())
    return chosen
