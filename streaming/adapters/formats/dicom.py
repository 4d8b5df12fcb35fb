"""DICOM images: a slice, a mosaic or a grid of them, or enhanced frames."""

import io
import logging
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pydicom
from numpy.typing import NDArray
from pydicom import Dataset
from pydicom.uid import ImplicitVRLittleEndian

from boldstream.algorithms.errors import InputError
from boldstream.streaming.adapters.assembly.pieces import (
    LPS_TO_RAS,
    TIME_OF_DAY,
    Incomplete,
    Piece,
    Series,
    Slice,
    cut,
)
from boldstream.streaming.adapters.formats import ge, siemens
from boldstream.streaming.adapters.formats.dicom_series import (
    describe,
    image_type,
    is_magnitude,
    is_split,
    vendor,
)
from boldstream.streaming.adapters.formats.tags import (
    count,
    first_item,
    items,
    number,
    numbers,
    raw,
    seconds,
    text,
)
from boldstream.streaming.messages.series_kinds import ASL, DIFFUSION

# pydicom quotes the values that it complains of, and those may be a patient's.
logging.getLogger("pydicom").disabled = True
warnings.filterwarnings("ignore", module=r"pydicom(\.|$)")

_MR_IMAGES = ("1.2.840.10008.5.1.4.1.1.4", "1.2.840.10008.5.1.4.1.1.4.1", "")
_MOST_PIXELS = 2**30
# The numbers of the b-value and of its direction, label or control, and the delay after labelling.
_PHILIPS_WEIGHTING = (0x20051412, 0x20051413, 0x20051429, 0x20011008)
_NOT_MAGNITUDE = "phase or other images that are not the magnitude"


def looks_like(start: bytes) -> bool:
    """Tell from a file's first 132 bytes whether it is DICOM. Old exports have no preamble."""
    return start[128:132] == b"DICM" or (start[:2] == b"\x08\0" and start[3:4] == b"\0")


def read(content: bytes) -> list[Piece]:
    try:
        file = pydicom.dcmread(io.BytesIO(content), force=True)
    except Exception:
        raise Incomplete("its header is cut short or damaged") from None
    if "TransferSyntaxUID" not in file.file_meta:
        file.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian
    return pieces(file)


def pieces(file: Dataset) -> list[Piece]:
    """Split a DICOM image into pieces of volumes.

    Raises InputError with a reason that quotes nothing from the file.
    """
    kind = text(file, "SOPClassUID")
    if not raw(file, "PixelData") and (kind in _MR_IMAGES or "SeriesInstanceUID" not in file):
        raise Incomplete("it ends before its pixels")
    settings = siemens.protocol(file) if vendor(file) == "SIEMENS" else {}
    series = describe(file, settings)
    if "Rows" not in file or not raw(file, "PixelData") or kind.endswith(".1.1.7"):
        return [Piece(replace(series, unwanted="no MR image"))]
    if not is_magnitude(file, Dataset()):
        return [Piece(replace(series, unwanted=_NOT_MAGNITUDE))]
    try:
        frames = _pixels(file)
        if "PerFrameFunctionalGroupsSequence" in file:
            return list(_enhanced(file, series, frames, settings))
        return [_classic(file, series, frames[0], settings)]
    except Incomplete:
        raise
    except InputError as error:
        if series.unwanted:
            return [Piece(series)]
        raise InputError(f"in {series.label}, {error}") from None


def _pixels(file: Dataset) -> NDArray[Any]:
    """Decode the pixels, indexed ``[frame, x, y]``."""
    shape = [count(file, tag) or 1 for tag in ("NumberOfFrames", "Rows", "Columns")]
    if math.prod(shape) > _MOST_PIXELS or (count(file, "SamplesPerPixel") or 1) > 1:
        raise InputError("its image is in colour, or too large")
    syntax = file.file_meta.TransferSyntaxUID
    compressed = not syntax.is_transfer_syntax or syntax.is_compressed
    needed = math.prod(shape) * (count(file, "BitsAllocated") or 16) // 8
    if not compressed and len(file.PixelData) < needed:
        raise Incomplete("its pixels are cut short")
    try:
        return file.pixel_array.reshape(shape).transpose(0, 2, 1)
    except Exception:
        raise InputError(f"its pixels cannot be decoded as {syntax.name}") from None


def _slice(
    pixels: NDArray[Any], position: Dataset, direction: Dataset, sizes: Dataset, *scales: Dataset
) -> Slice:
    """Read one slice with its geometry and scaling.

    Each Dataset is where those tags are found. The last of ``scales`` may have Philips' own.
    """
    found = {
        "ImagePositionPatient": (numbers(position, "ImagePositionPatient"), 3),
        "ImageOrientationPatient": (numbers(direction, "ImageOrientationPatient"), 6),
        "PixelSpacing": (numbers(sizes, "PixelSpacing"), 2),
    }
    for name, (values, length) in found.items():
        if len(values) != length:
            raise InputError(f"the tag {name} is missing, so left and right are unknown")
    corner, cosines, (down, across) = (np.array(values) for values, _ in found.values())
    spacing = abs(number(sizes, "SpacingBetweenSlices", "SliceThickness") or 0.0)
    x, y = cosines[:3] * LPS_TO_RAS, cosines[3:] * LPS_TO_RAS
    steps = np.column_stack([x * across, y * down, np.cross(x, y) * spacing])
    slope = number(scales[0], "RescaleSlope") or 1.0
    intercept = number(scales[0], "RescaleIntercept") or 0.0
    # Only with this are Philips' values comparable between slices and volumes.
    if scale := number(scales[-1], 0x2005100E):
        slope, intercept = 1 / scale, intercept / (slope * scale)
    return Slice(pixels, corner * LPS_TO_RAS, steps, slope, intercept)


def _classic(
    file: Dataset, series: Series, pixels: NDArray[Any], settings: dict[str, int]
) -> Piece:
    maker, grid = vendor(file), items(file, 0x00651051)
    index = count(file, "TemporalPositionIdentifier") if maker == "PHILIPS" else None
    whole = _slice(pixels, grid[0] if grid else file, file, file, file)
    whole = replace(whole, clocks=_clocks(file))
    slices, expected, serial, weighting = [whole], None, None, None
    if maker == "UIH" and "VFRAME" in image_type(file):
        slices = _uih_tiles(whole, grid)
        expected = len(slices)
    elif maker == "SIEMENS" and _is_mosaic(file):
        slices = siemens.tiles(file, whole)
        index, expected = count(file, "AcquisitionNumber"), len(slices)
    elif maker == "SIEMENS":
        time = number(file, 0x00211104)
        slices = [replace(whole, time=seconds(file, "AcquisitionTime") if time is None else time)]
        index = _xa_number(file, series, count(file, "AcquisitionNumber"))
        flat = text(file, "MRAcquisitionType") != "3D"
        expected = settings.get("sSliceArray.lSize") if flat else None
    elif maker == "GE":
        expected, serial = count(file, ge.SLICES), count(file, ge.RAW_NUMBER)
        if ge.is_mirrored(file):
            pixels = np.flip(pixels, 0 if series.phase_axis == 0 else 1)
        slices = [replace(whole, pixels=pixels, time=ge.slice_time(file, expected))]
    elif maker == "PHILIPS":
        expected = count(file, 0x20011018)
        if series.kind in (DIFFUSION, ASL):
            weighting = tuple(text(file, tag) for tag in _PHILIPS_WEIGHTING)
    elif maker == "UIH":
        slices = [replace(whole, time=seconds(file, "AcquisitionTime"))]
    instance, echo_time = count(file, "InstanceNumber"), number(file, "EchoTime") or 0.0
    if series.structural:  # GE counts the slices that it then discards
        index, expected = 1, None if maker == "GE" else expected
    elif index is None and instance is None:
        raise InputError("the tag InstanceNumber is missing, so the order of volumes is unknown")
    echo = siemens.echo(settings, echo_time) or count(file, "EchoNumbers")
    piece = Piece(series, slices, index and index - 1, expected, instance, echo, echo_time)
    return replace(piece, serial=serial, weighting=weighting)


def _clocks(
    file: Dataset, content: Dataset | None = None, own: Dataset | None = None
) -> dict[str, float]:
    """Read the times at which a slice was acquired.

    A frame's ``content`` and Philips' ``own`` group stand in for the tags of a classic file.

    ContentTime is no use: it says when the image was reconstructed.
    """
    of_day = seconds(file, "AcquisitionTime")
    if of_day is None:
        of_day = seconds(file, "AcquisitionDateTime", skip=8)
    if content is not None:
        framed = seconds(content, "FrameAcquisitionDateTime", skip=8)
        of_day = of_day if framed is None else framed
    found = {TIME_OF_DAY: of_day}
    if (maker := vendor(file)) in ("GE", "PHILIPS"):
        trigger = number(file, "TriggerTime")
        found["trigger"] = trigger and trigger / 1000
    if maker == "GE":
        found["timer"] = number(file, ge.TIMER) or None  # it is 0 until it starts
        if ge.has_protocol(file):  # which is more reliable than GE's time of day
            del found[TIME_OF_DAY]
    elif maker == "PHILIPS":
        found["dynamic"] = number(own or file, 0x200510A0)
    return {name: time for name, time in found.items() if time is not None}


def _is_mosaic(file: Dataset) -> bool:
    """Whether the image is a mosaic. XA calls single slices MOSAIC too, but has no CSA header."""
    xa = "XA" in text(file, "SoftwareVersions") and not siemens.has_csa(file)
    return "MOSAIC" in image_type(file) and not (xa and (count(file, 0x0021114F) or 1) == 1)


def _xa_number(file: Dataset, series: Series, stated: int | None) -> int | None:
    if is_split(file):
        return max((series.number or 0) % 1000, stated or 1)
    return stated


def _uih_tiles(whole: Slice, grid: list[Dataset]) -> list[Slice]:
    across = math.ceil(math.sqrt(len(grid)))
    corners = [numbers(tile, "ImagePositionPatient") for tile in grid]
    if not grid or any(len(corner) != 3 for corner in corners):
        raise InputError("the positions of its slices (0065,1051) are missing")
    size = np.array(whole.pixels.shape) // (across, math.ceil(len(grid) / across))
    return [
        replace(
            whole,
            pixels=cut(whole.pixels, n, across, size),
            corner=LPS_TO_RAS * corners[n],
            time=seconds(tile, "AcquisitionTime"),
            clocks=_clocks(tile) or whole.clocks,
        )
        for n, tile in enumerate(grid)
    ]


def _enhanced(
    file: Dataset, series: Series, frames: NDArray[Any], settings: dict[str, int]
) -> Iterator[Piece]:
    shared = first_item(file, "SharedFunctionalGroupsSequence")
    described = items(file, "PerFrameFunctionalGroupsSequence")
    if len(described) != len(frames):
        raise InputError("its frames and their descriptions differ in number")
    groups: dict[tuple[float, int], list[Slice]] = {}
    repeats: dict[tuple[float, tuple[float, ...]], int] = {}
    for pixels, own in zip(frames, described, strict=True):

        def part(name: str, own: Dataset = own) -> Dataset:
            return first_item(own, f"{name}Sequence") or first_item(shared, f"{name}Sequence")

        if not is_magnitude(Dataset(), part("MRImageFrameType")):
            continue
        names = "PlanePosition", "PlaneOrientation", "PixelMeasures", "PixelValueTransformation"
        found = _slice(pixels, *map(part, names), first_item(own, 0x2005140F))
        content, echo_time = part("FrameContent"), number(part("MREcho"), "EffectiveEchoTime") or 0
        found = replace(found, clocks=_clocks(file, content, first_item(own, 0x2005140F)))
        # The other makers give every slice the same time.
        if vendor(file) in ("SIEMENS", "UIH") and text(file, "MRAcquisitionType") != "3D":
            found = replace(found, time=seconds(content, "FrameAcquisitionDateTime", skip=8))
        turn = repeats[echo_time, found.place] = repeats.get((echo_time, found.place), 0) + 1
        moment = count(content, "TemporalPositionIndex") or 1
        groups.setdefault((echo_time, max(moment, turn)), []).append(found)
    if not groups:
        yield Piece(replace(series, unwanted=_NOT_MAGNITUDE))
    echo_times = sorted({echo_time for echo_time, _ in groups})
    series = replace(series, echoes=max(series.echoes, len(echo_times)))
    one_volume = len(groups) == len(echo_times)
    for (echo_time, moment), slices in groups.items():
        index: int | None = moment
        if one_volume and vendor(file) == "SIEMENS":
            index = _xa_number(file, series, max(moment, count(file, "AcquisitionNumber") or 1))
        elif one_volume and moment == 1 and len(echo_times) == 1:
            index = None  # perhaps every file says 1
        whole = max(map(len, groups.values()))
        yield Piece(
            series,
            slices,
            index and index - 1,
            whole if whole > 1 else settings.get("sSliceArray.lSize"),
            count(file, "InstanceNumber"),
            echo_times.index(echo_time) + 1
            if len(echo_times) > 1
            else siemens.echo(settings, echo_time),
            echo_time,
        )
