"""Siemens' private headers, and its mosaics."""

import re
import warnings
from functools import lru_cache
from typing import Any

import numpy as np
from pydicom import Dataset

from boldstream.algorithms.errors import InputError
from boldstream.streaming.adapters.assembly.pieces import LPS_TO_RAS, Slice, cut
from boldstream.streaming.adapters.formats.tags import first_item, number, raw, text

with warnings.catch_warnings(action="ignore"):  # that its DICOM readers are experimental
    from nibabel.nicom import csareader

_SETTING = re.compile(
    rb"\n(sSliceArray\.(?:lSize|ucMode)|lContrasts|lRepetitions|lDelayTimeInTR|alTE\[\d+\]"
    rb"|alTR\[0\]|sSliceAcceleration\.lMultiBandFactor)\s*=\s*(0x[0-9a-fA-F]+|\d+)"
)


def protocol(file: Dataset) -> dict[str, int]:
    """A few settings of the sequence, from its text dump (ASCCONV). Times are in microseconds."""
    return _protocol(file)[0]


def sequence(file: Dataset) -> str:
    """The name of the sequence's program, such as ep2d_bold, which operators cannot change."""
    return _protocol(file)[1]


def _protocol(file: Dataset) -> tuple[dict[str, int], str]:
    private = first_item(first_item(file, 0x52009229), 0x002110FE)
    places = [(file, 0x00291020), (file, 0x00291120), (file, 0x00211019), (private, 0x00211019)]
    return next(filter(any, (_settings(raw(*place)) for place in places)), ({}, ""))


@lru_cache(4)
def _settings(dump: bytes) -> tuple[dict[str, int], str]:
    if (start := dump.find(b"ASCCONV BEGIN")) < 0:
        return {}, ""
    found = _SETTING.findall(dump, start)
    name = re.search(rb'\ntSequenceFileName\s*=\s*"+([^"]*)', dump[start:])
    settings = {k.decode(): int(v, 16 if v.startswith(b"0x") else 10) for k, v in found}
    return settings, name[1].decode("latin-1").split("\\")[-1].lower() if name else ""


def echo(settings: dict[str, int], echo_time: float) -> int | None:
    """Which echo has this time (ms). Some sequences call every echo number 1."""
    count = min(settings.get("lContrasts", 1), 32)
    misses = [abs(settings.get(f"alTE[{n}]", 0) / 1000 - echo_time) for n in range(count)]
    return misses.index(min(misses)) + 1 if count > 1 and min(misses) < 0.5 else None


def tiles(file: Dataset, whole: Slice) -> list[Slice]:
    """The slices of a mosaic."""
    header = _csa(file)
    count = int((header("NumberOfImagesInMosaic") or [number(file, 0x0019100A) or 0])[0])
    normal = header("SliceNormalVector")
    # Guessing the direction of sagittal slices would swap left and right.
    if count < 1 or len(normal) != 3:
        raise InputError(
            "it is a mosaic without Siemens' private CSA header, so the order of its slices is "
            "unknown; export it without anonymising"
        )
    side = int(np.ceil(np.sqrt(count)))
    size = np.array(whole.pixels.shape) // side
    if (size * side != whole.pixels.shape).any():
        raise InputError(f"its mosaic does not divide into {count} slices")
    spacing = np.linalg.norm(whole.steps[:, 2])
    step = whole.steps[:, 2] * np.sign(whole.steps[:, 2] @ (np.array(normal) * LPS_TO_RAS))
    if not spacing or not step.any():
        raise InputError("the spacing or the direction of its slices is missing")
    corner = whole.corner + whole.steps[:, :2] @ (whole.pixels.shape - size) / 2
    times = header("MosaicRefAcqTimes")
    if text(file, "MRAcquisitionType") == "3D":
        times = []
    elif len(times) < count:
        times = _planned_times(file, count)
        # The protocol counts slices in one direction, even if they are stored in the other.
        times = times[::-1] if (header("ProtocolSliceNumber") or [0])[0] > 1 else times
    return [
        Slice(
            cut(whole.pixels, n, side, size),
            corner + n * step,
            whole.steps,
            whole.slope,
            whole.intercept,
            times[n] / 1000 if len(times) >= count else None,
            whole.clocks,
        )
        for n in range(count)
    ]


def _planned_times(file: Dataset, count: int) -> list[float]:
    """Slice times in ms from the protocol, for old software. Empty if the order is unknown."""
    settings = protocol(file)
    if settings.get("sSliceAcceleration.lMultiBandFactor", 1) > 1:
        return []
    if re.search("mb|sms", sequence(file)):
        return []
    slices = list(range(count))
    # Interleaving starts with the second slice when their number is even.
    interleaved = slices[1 - count % 2 :: 2] + slices[count % 2 :: 2]
    order = {1: slices, 2: slices[::-1], 4: interleaved}.get(settings.get("sSliceArray.ucMode", 0))
    span = (settings.get("alTR[0]", 0) - settings.get("lDelayTimeInTR", 0)) / 1000
    return [order.index(n) * span / count for n in slices] if order and span > 0 else []


def has_csa(file: Dataset) -> bool:
    return any(raw(file, tag) for tag in (0x00291010, 0x00291110, 0x0019100A))


def _csa(file: Dataset) -> Any:
    try:
        tags = csareader.get_csa_header(file, "image")["tags"]
    except Exception:  # absent, or emptied by an anonymiser
        tags = {}
    return lambda name: [v for v in tags.get(name, {}).get("items", []) if v != ""]
