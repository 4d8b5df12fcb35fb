"""Messages to and from ZeroMQ frames: ``[topic, UTF-8 JSON header, payload...]``."""

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from boldstream.algorithms.errors import InputError
from boldstream.streaming.messages import checks, limits
from boldstream.streaming.messages.errors import MessageError
from boldstream.streaming.messages.feedback import Feedback
from boldstream.streaming.messages.headers import (
    BrainMapHeader,
    InboundHeader,
    MapHeader,
    OpinionHeader,
    PooledHeader,
    StructuralHeader,
    VolumeHeader,
    check_header,
    voxel_type,
)
from boldstream.streaming.messages.inbound import (
    Inbound,
    Notice,
    RunEnd,
    RunStart,
    RunUpdate,
    Structural,
    Volume,
)
from boldstream.streaming.messages.outbound import (
    Alert,
    Connectivity,
    Map,
    Opinion,
    Quality,
    RunState,
)
from boldstream.streaming.messages.visit import Pooled, Visit

VERSION = 1
Frame = bytes | memoryview
Outbound = Map | Pooled | Opinion | Quality | Alert | RunState | Connectivity | Visit | Feedback

# For each topic, the type of its header and its number of payload frames.
_Layouts = Mapping[str, tuple[type[msgspec.Struct], int]]
_INBOUND: _Layouts = {
    Volume.topic: (VolumeHeader, 1),
    Structural.topic: (StructuralHeader, 1),
    RunStart.topic: (RunStart, 0),
    RunUpdate.topic: (RunUpdate, 0),
    RunEnd.topic: (RunEnd, 0),
    Notice.topic: (Notice, 0),
}
_OUTBOUND: _Layouts = {
    Map.topic: (MapHeader, 3),
    Quality.topic: (Quality, 0),
    Alert.topic: (Alert, 0),
    RunState.topic: (RunState, 0),
    Opinion.topic: (OpinionHeader, 3),
    Connectivity.topic: (Connectivity, 0),
    Visit.topic: (Visit, 0),
    Pooled.topic: (PooledHeader, 3),
    Feedback.topic: (Feedback, 0),
}
TOPICS = tuple(_OUTBOUND)
# What a client gets unless it asks. Programs that rely on that meet no new kind of message.
_OPT_IN = (Visit.topic, Pooled.topic, Feedback.topic)
RESULT_TOPICS = tuple(topic for topic in TOPICS if topic not in _OPT_IN)

_Z, _BYTE = np.dtype("<f4"), np.dtype("u1")
_BAD_JSON = (msgspec.DecodeError, UnicodeError, RecursionError)
_Message = TypeVar("_Message")


class _Label(msgspec.Struct):
    """What can be read of a header whose other fields may be wrong."""

    v: Any = None
    run: Any = None
    index: Any = None


def encode(message: Inbound | Outbound) -> list[Frame]:
    """Turn a message into ZeroMQ frames.

    Parameters
    ----------
    message : Inbound or Outbound
        Arrays that are stored with x changing fastest are shared, not copied.

    Returns
    -------
    list of frames
        The topic, the JSON header and any payload.
    """
    topic, header = message.topic, dict[str, Any](v=VERSION)
    if isinstance(message, Pooled):  # it is laid out as a map
        header["after"], message = message.after, message.map
    header |= msgspec.structs.asdict(message)
    payload: list[Frame] = []
    if isinstance(message, Volume | Structural):
        data = header.pop("data")
        try:
            checks.check_shape(data.shape, limits.MAX_STRUCTURAL_VOXELS)
            voxel_type(data.dtype.str)
        except InputError as error:
            raise MessageError(
                f"{message.topic}: {error}", message.run, header.get("index")
            ) from None
        header.update(shape=data.shape, dtype=data.dtype.str)
        payload = [_pack(data)]
        if len(payload[0]) > limits.MAX_FRAME_BYTES:
            reason = f"the voxels are past the limit of {limits.MAX_FRAME_BYTES:,} bytes"
            raise MessageError(f"{message.topic}: {reason}", message.run, header.get("index"))
    elif isinstance(message, Map | Opinion):
        payload = [
            _pack(header.pop("inside")),
            _pack(header.pop("brain_z").astype(_Z, copy=False)),
            _pack(header.pop("brain_tiers").astype(_BYTE, copy=False)),
        ]
        header.update(confirmed=message.confirmed, provisional=message.provisional)
    elif isinstance(message, Quality) and message.motion is not None:
        header["motion"] = message.motion if np.isfinite(message.motion).all() else None
    return [topic.encode(), msgspec.json.encode(header, enc_hook=plain), *payload]


def decode(frames: Sequence[Frame]) -> Inbound:
    """Read and check a message to the service, or raise MessageError.

    Parameters
    ----------
    frames : sequence of bytes-like
        The topic, the JSON header and any payload.

    Returns
    -------
    Inbound
        The message. Its voxels are a view of their frame.
    """
    return _decode(frames, _INBOUND, _build_inbound)


def decode_result(frames: Sequence[Frame]) -> Outbound:
    """Read a message from the service, or raise MessageError.

    Parameters
    ----------
    frames : sequence of bytes-like
        The topic, the JSON header and any payload.

    Returns
    -------
    Outbound
        The message. A map's arrays are views of their frames.
    """
    return _decode(frames, _OUTBOUND, _build_outbound)


def _decode(
    frames: Sequence[Frame], layouts: _Layouts, build: Callable[[Any, Sequence[Frame]], _Message]
) -> _Message:
    if len(frames) < 2:
        raise MessageError(f"a message needs a topic frame and a header frame; got {len(frames)}")
    topic = bytes(frames[0][:40]).decode(errors="replace")
    try:
        if topic not in layouts:
            raise InputError(f"unknown topic; use one of {', '.join(layouts)}")
        header_type, payloads = layouts[topic]
        header = _read_header(frames[1], header_type)
        # Later releases may append frames to results; older clients must keep working.
        if len(frames) < 2 + payloads or (len(frames) > 2 + payloads and layouts is _INBOUND):
            raise InputError(f"expected {2 + payloads} frames, got {len(frames)}")
        return build(header, frames[2:])
    except InputError as error:
        shown = topic if topic in layouts else repr(topic)
        raise MessageError(f"{shown}: {error}", *_identify(frames[1])) from None


def _read_header(frame: Frame, header_type: type[msgspec.Struct]) -> msgspec.Struct:
    if len(frame) > limits.MAX_HEADER_BYTES:
        raise InputError(f"the header is past the limit of {limits.MAX_HEADER_BYTES:,} bytes")
    try:
        # The version comes first, since another version's fields may differ.
        version = msgspec.json.decode(frame, type=_Label).v
        if type(version) is not int:
            raise InputError(f'the header needs "v": {VERSION}')
        if version != VERSION:
            raise InputError(f"version {version} is not supported; this is version {VERSION}")
        return msgspec.json.decode(frame, type=header_type)
    except msgspec.ValidationError as error:
        raise InputError(f"bad header: {error}") from None
    except _BAD_JSON as error:
        raise InputError(f"the header is not strict UTF-8 JSON (no NaN): {error}") from None


def _identify(frame: Frame) -> tuple[str | None, int | None]:
    """The run and index of a refused message, as far as they are fit to repeat."""
    run = index = None
    if len(frame) <= limits.MAX_HEADER_BYTES:
        with contextlib.suppress(InputError, *_BAD_JSON):
            label = msgspec.json.decode(frame, type=_Label)
            if type(label.index) is int and 0 <= label.index < limits.MAX_VOLUMES:
                index = label.index
            if isinstance(label.run, str):
                checks.check_name(label.run, "the run name")
                run = label.run
    return run, index


def _build_inbound(header: InboundHeader, payload: Sequence[Frame]) -> Inbound:
    check_header(header)
    if not isinstance(header, VolumeHeader | StructuralHeader):
        return header
    fields = msgspec.structs.asdict(header)
    fields["data"] = _unpack(payload[0], fields.pop("shape"), voxel_type(fields.pop("dtype")))
    fields["affine"] = np.array(header.affine)
    return Volume(**fields) if isinstance(header, VolumeHeader) else Structural(**fields)


def _build_outbound(
    header: BrainMapHeader | Quality | Alert | RunState | Connectivity | Visit | Feedback,
    payload: Sequence[Frame],
) -> Outbound:
    if not isinstance(header, BrainMapHeader):
        return header
    checks.check_shape(header.shape)
    fields = msgspec.structs.asdict(header)
    del fields["confirmed"], fields["provisional"]
    fields["inside"] = _unpack(payload[0], (-(-math.prod(header.shape) // 8),), _BYTE)
    voxels = (int(np.bitwise_count(fields["inside"]).sum()),)
    fields["brain_z"] = _unpack(payload[1], voxels, _Z)
    fields["brain_tiers"] = _unpack(payload[2], voxels, _BYTE)
    fields["affine"] = np.array(header.affine)
    if isinstance(header, PooledHeader):
        return Pooled(header.run, header.index, fields.pop("after"), Map(**fields))
    return Opinion(**fields) if isinstance(header, OpinionHeader) else Map(**fields)


def _pack(array: NDArray[Any]) -> memoryview:
    return array.ravel(order="F").view(np.uint8).data


def _unpack(frame: Frame, shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    expected = math.prod(shape) * dtype.itemsize
    if len(frame) != expected:
        raise InputError(
            f"the payload has {len(frame):,} bytes, but shape {list(shape)} "
            f"of {dtype.str} needs {expected:,}"
        )
    array = np.frombuffer(frame, dtype).reshape(shape, order="F")
    array.flags.writeable = False
    return array


def plain(value: object) -> object:
    """Convert a NumPy value to one that JSON can hold."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"a {type(value).__name__} cannot be sent in a message")
