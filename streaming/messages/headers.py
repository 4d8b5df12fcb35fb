"""The JSON headers of messages that carry arrays, and the checks on every inbound header."""

import math
import reprlib
from typing import Any

import numpy as np
from msgspec import Struct

from boldstream.algorithms.core.arrays import Shape
from boldstream.algorithms.errors import InputError
from boldstream.streaming.messages import checks, limits
from boldstream.streaming.messages.inbound import Notice, RunEnd, RunStart, RunUpdate
from boldstream.streaming.messages.outbound import MapState, Region
from boldstream.streaming.messages.sides import Sides

_Row = tuple[float, float, float, float]
_Matrix = tuple[_Row, _Row, _Row, _Row]

# A table, because np.dtype would also build object and structured types from a sender's text.
_DTYPES: dict[str, np.dtype[Any]] = {
    spelling: np.dtype(order + code)
    for code in ("i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", "f8")
    for order, spellings in (
        ("<", ("<" + code, code, np.dtype(code).name, np.dtype("<" + code).str)),
        (">", (">" + code,)),
    )
    for spelling in spellings
}


class VolumeHeader(Struct):
    run: str
    index: int
    shape: Shape
    dtype: str
    affine: _Matrix
    tr: float
    slice_times: tuple[float, ...] | None = None
    slice_axis: int = 2
    phase_axis: int | None = None
    series: str | None = None
    volumes: int | None = None
    slope: float = 1.0
    intercept: float = 0.0
    study: str | None = None
    kind: str | None = None
    follows: str | None = None
    replayed: bool = False
    sides: Sides = "known"


class StructuralHeader(Struct):
    run: str
    shape: Shape
    dtype: str
    affine: _Matrix
    study: str | None = None


class BrainMapHeader(Struct):
    run: str
    index: int
    contrast: str
    confirmed: int
    provisional: int
    shape: Shape
    affine: _Matrix
    state: MapState
    threshold: float | None
    provisional_threshold: float | None
    dof: float | None
    regions: list[Region]


class MapHeader(BrainMapHeader):
    # This is not a bit of the tiers or a frame of its own, since readers rely on those as they are.
    ruled_out_bits: bytes = b""
    typical_percent: float | None = None


class PooledHeader(MapHeader):
    after: list[str] = []


class OpinionHeader(BrainMapHeader):
    detector: str
    note: str


InboundHeader = VolumeHeader | StructuralHeader | Notice | RunStart | RunUpdate | RunEnd


def voxel_type(spelling: str) -> np.dtype[Any]:
    if spelling not in _DTYPES:
        raise InputError(
            f"dtype {reprlib.repr(spelling)} is not an integer or float type such as '<i2' or '<f4'"
        )
    return _DTYPES[spelling]


def check_header(header: InboundHeader) -> None:
    checks.check_name(header.run, "the run name")
    if isinstance(header, Notice):
        checks.check_range(len(header.message), "the message's length", 1, limits.MAX_NOTICE_CHARS)
    if isinstance(header, RunEnd | Notice):
        return
    if isinstance(header, VolumeHeader | StructuralHeader) and header.study is not None:
        checks.check_name(header.study, "study")
    if isinstance(header, StructuralHeader):
        checks.check_shape(header.shape, limits.MAX_STRUCTURAL_VOXELS)
        checks.check_affine(np.array(header.affine))
        return
    checks.check_range(header.volumes, "volumes", 1, limits.MAX_VOLUMES)
    if isinstance(header, VolumeHeader):
        _check_volume(header)
        return
    checks.check_events(header.events or ())
    if isinstance(header, RunStart):
        _check_start(header)


def _check_volume(header: VolumeHeader) -> None:
    checks.check_range(header.index, "index", 0, limits.MAX_VOLUMES - 1)
    checks.check_shape(header.shape)
    checks.check_affine(np.array(header.affine))
    checks.check_tr(header.tr)
    checks.check_range(header.slice_axis, "slice_axis", 0, 2)
    checks.check_range(header.phase_axis, "phase_axis", 0, 2)
    if header.slice_times is not None:
        checks.check_slice_times(header.slice_times, header.shape[header.slice_axis], header.tr)
    if header.series and header.series.strip():
        checks.check_name(header.series, "series")
    for field, name in (("kind", header.kind), ("follows", header.follows)):
        if name is not None:
            checks.check_name(name, field)
    if header.slope == 0 or not (math.isfinite(header.slope) and math.isfinite(header.intercept)):
        raise InputError("slope and intercept must be finite, and slope must not be 0")


def _check_start(start: RunStart) -> None:
    if start.tr is not None:
        checks.check_tr(start.tr)
    if start.protocol is not None:
        checks.check_name(start.protocol, "the protocol name")
    contrasts = start.contrasts or {}
    checks.check_range(len(contrasts), "the number of contrasts", 0, limits.MAX_CONTRASTS)
    for name, expression in contrasts.items():
        checks.check_name(name, "a contrast name")
        checks.check_range(
            len(expression), f"the length of contrast {name!r}", 1, limits.MAX_EXPRESSION_CHARS
        )
