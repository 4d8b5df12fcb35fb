"""DICOM values, whether or not the transfer kept their types."""

import math
import struct
from typing import Any

from pydicom import Dataset
from pydicom.multival import MultiValue
from pydicom.values import convert_SQ

Tag = int | str
# Private values whose binary type is lost in an implicit-VR transfer.
_BINARY: dict[Tag, str] = {
    0x0019100A: "<H",
    0x0021104F: "<h",
    0x0043102F: "<h",
    0x0019107E: "<h",
    0x001910A2: "<i",
    0x00189087: "<d",
    0x00651009: "<d",
    0x20011003: "<f",
    0x200510A0: "<f",
    0x0043107C: "<f",
    0x20011013: "<i",
    0x20011018: "<i",
    0x2005100E: "<f",
}
_NOTHING = Dataset()


def value(item: Dataset, tag: Tag) -> Any:
    try:
        return item[tag].value if tag in item else None
    except Exception:  # pydicom parses lazily, and one odd value must not cost the image
        return None


def raw(item: Dataset, tag: Tag) -> bytes:
    found = value(item, tag)
    return found if isinstance(found, bytes) else b""


def words(item: Dataset, tag: Tag) -> list[str]:
    found = value(item, tag)
    if isinstance(found, bytes):
        found = found.decode("latin-1").rstrip("\0").split("\\")
    listed = found if isinstance(found, list | MultiValue) else [] if found is None else [found]
    return [word for each in listed if (word := str(each).strip())]


def text(item: Dataset, tag: Tag) -> str:
    return " ".join(words(item, tag))


def numbers(item: Dataset, tag: Tag) -> list[float]:
    packed, form = raw(item, tag), _BINARY.get(tag)
    if form and len(packed) == struct.calcsize(form):
        return list(struct.unpack(form, packed))
    try:
        found = [float(word) for word in words(item, tag)]
    except ValueError:
        return []
    return found if all(map(math.isfinite, found)) else []


def number(item: Dataset, *tags: Tag) -> float | None:
    """Read a number from the first of these tags that has one."""
    return next((found[0] for tag in tags if (found := numbers(item, tag))), None)


def count(item: Dataset, *tags: Tag) -> int | None:
    """Read a count from the first of these tags that has a positive number."""
    return next((int(n) for tag in tags if (n := number(item, tag)) and n >= 1), None)


def items(item: Dataset, tag: Tag) -> list[Dataset]:
    found = value(item, tag)
    if isinstance(found, bytes):
        found = convert_SQ(found, True, True)
    return [each for each in found or () if isinstance(each, Dataset)]


def first_item(item: Dataset, tag: Tag) -> Dataset:
    return next(iter(items(item, tag)), _NOTHING)


def seconds(item: Dataset, tag: Tag, skip: int = 0) -> float | None:
    """The time of day in a TM value; in a DT value, ``skip`` the 8 digits of the date."""
    clock = text(item, tag).split("+")[0].split("-")[0][skip:].replace(":", "")
    try:
        return int(clock[:2]) * 3600 + int(clock[2:4]) * 60 + float(clock[4:])
    except ValueError:
        return None
