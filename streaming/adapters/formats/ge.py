"""When GE took each slice."""

import re
import zlib

from pydicom import Dataset

from boldstream.streaming.adapters.formats.tags import count, number, raw, text


def group_delay(file: Dataset) -> float:
    """Seconds between volumes that the real-time sequence leaves out of its TR."""
    return max(number(file, 0x0043107C) or 0.0, 0.0) if "RT" in text(file, 0x0019109C) else 0.0


def slice_time(file: Dataset, slices: int | None) -> float | None:
    instance, tr = count(file, "InstanceNumber"), number(file, "RepetitionTime")
    # The timer only starts with the second volume.
    if (instance or 0) > (slices or 0) and (timer := number(file, 0x0021105E)):
        return timer
    if not (instance and slices and tr):
        return None
    settings = _protocol(file)
    multiband = (number(file, 0x004310B6) or 1) > 1 or settings.get("MBACCEL", "1") != "1"
    if (
        multiband
        or settings.get("SLICEORDER") not in ("0", "1")
        or settings.get("NECHO", "1") > "1"
    ):
        return None
    rank = (instance - 1) % slices
    if settings["SLICEORDER"] == "1":
        rank = rank // 2 + rank % 2 * ((slices + 1) // 2)
    return rank * tr / 1000 / slices


def _protocol(file: Dataset) -> dict[str, str]:
    try:
        dump = zlib.decompressobj(31).decompress(raw(file, 0x0025101B)[4:], 2**16)
    except zlib.error:
        return {}
    return dict(re.findall(r'(\w+) "([^"]*)"', dump.decode("latin-1")))
