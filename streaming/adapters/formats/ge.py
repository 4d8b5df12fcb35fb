"""What GE keeps in private tags: delays, slice order, echoes and mirrored volumes."""

import math
import re
import zlib
from functools import lru_cache

from pydicom import Dataset

from boldstream.streaming.adapters.formats.tags import count, number, raw, text

SLICES = 0x0021104F
TIMER = 0x0021105E
RAW_NUMBER = 0x001910A2


def sequence(file: Dataset) -> str:
    return text(file, 0x0019109C).lower()


def options(file: Dataset) -> list[str]:
    """The imaging options that the operator chose, such as FMRI, MPH (multiphase) or DIFF."""
    return re.findall(r"\w+", _protocol(file).get("IOPT", "").upper())


def is_spin_echo(file: Dataset) -> bool:
    return _protocol(file).get("PSEQ") == "Spin Echo"


def has_protocol(file: Dataset) -> bool:
    return bool(_protocol(file))


def delay(file: Dataset) -> float:
    """Seconds between volumes that the TR tag leaves out."""
    if "RT" in text(file, 0x0019109C) or "FMRI" in options(file):
        return max(number(file, 0x0043107C) or 0.0, 0.0)
    if "MPHVAR" in options(file):
        delays = set(_seconds(file, "PHASEDELAYS1")[1:])
        return delays.pop() if len(delays) == 1 else 0.0
    return sum(_seconds(file, "DELACQ")[:1]) if "MPH" in options(file) else 0.0


def caveat(file: Dataset) -> str | None:
    if "MPHVAR" in options(file):
        return (
            "has variable delays between its volumes, which its TR tag leaves out. They are added "
            "to the TR, and must all be equal"
        )
    if polarity(file) and text(file, "InPlanePhaseEncodingDirection") == "ROW":
        return "was stored mirrored, and has been turned back. Check left and right"
    return None


def polarity(file: Dataset) -> int:
    """The mode of epi_pepolar: 0 forward, 1 reversed, and 2 or 3 the two by turns."""
    return (count(file, 0x001910B3) or 0) if "epi_pepolar" in sequence(file) else 0


def is_mirrored(file: Dataset) -> bool:
    """Tell whether a volume is stored mirrored.

    Reversed volumes are stored mirrored along the phase axis, with an unchanged header.
    """
    if (mode := polarity(file)) not in (2, 3):
        return mode == 1
    by_file = ((count(file, "InstanceNumber") or 1) - 1) // (count(file, SLICES) or math.inf) + 1
    return (count(file, "TemporalPositionIdentifier") or by_file) % 2 == (mode == 2)


def unmarked_echoes(file: Dataset) -> int:
    """Research sequences call every echo the first, and give their number only here."""
    echoes = count(file, 0x001910A9) or 1
    return echoes if echoes <= 32 and (count(file, 0x0019107E) or 1) == 1 else 1


def slice_time(file: Dataset, slices: int | None) -> float | None:
    instance, tr = count(file, "InstanceNumber"), number(file, "RepetitionTime")
    settings, chosen = _protocol(file), options(file)
    if text(file, "MRAcquisitionType") == "3D" or {"MPHVAR", "DIFF"} & set(chosen):
        return None
    # With HyperBand, the clocks may give the times that a single band would have had.
    bands = max(count(file, 0x004310B6) or 1, int(sum(_seconds(file, "MBACCEL")[:1])))
    # The timer only starts with the second volume.
    if bands == 1 and (instance or 0) > (slices or 0) and (timer := number(file, TIMER)):
        return timer
    trigger = number(file, "TriggerTime")
    if bands == 1 and sequence(file) == "epi" and trigger is not None:
        return trigger / 1000
    order = settings.get("SLICEORDER", "1" if "MPH" in chosen else None)
    if not (instance and slices and tr) or order not in ("0", "1"):
        return None
    if settings.get("NECHO", "1") != "1":
        return None
    ranks = _ranks(slices, bands, order == "1", _release(file))
    return ranks[(instance - 1) % slices % len(ranks)] * tr / 1000 / len(ranks) if ranks else None


def _ranks(slices: int, bands: int, interleaved: bool, release: tuple[int, ...]) -> list[int]:
    """For each slice of one band, how many excitations come before it. Empty if unknown."""
    if bands > 1 and release < (26,):
        return []
    shots, modern = -(-slices // bands), release >= (27, 0, 3)
    if bands > 1 and not modern:
        shots |= 1  # an even number was made odd with slices that are then discarded
    if not interleaved:
        return list(range(shots))
    ranks = [n // 2 + n % 2 * ((shots + 1) // 2) for n in range(shots)]
    if bands > 1 and shots > 2 and shots % 2 == 0:
        ranks[-1], ranks[-3] = ranks[-3], ranks[-1]
    return ranks


def _release(file: Dataset) -> tuple[int, ...]:
    """Parse the software version: RX27.0_R02 is (27, 0, 2)."""
    found = re.search(r"[A-Z]{2}(\d+)\.(\d+)(?:_R(\d+))?", text(file, "SoftwareVersions"))
    return tuple(map(int, found.groups("0"))) if found else ()


def _seconds(file: Dataset, name: str) -> list[float]:
    """The numbers of a setting, which may instead be a word such as Minimum."""
    return [float(n) for n in re.findall(r"(?<!\S)\d*\.?\d+", _protocol(file).get(name, ""))]


def _protocol(file: Dataset) -> dict[str, str]:
    return _settings(raw(file, 0x0025101B))


@lru_cache(4)
def _settings(block: bytes) -> dict[str, str]:
    try:
        dump = zlib.decompressobj(31).decompress(block[4:], 2**16)
    except zlib.error:
        return {}
    return dict(re.findall(r'(\w+) "([^"]*)"', dump.decode("latin-1")))
