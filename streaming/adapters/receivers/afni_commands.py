"""The command lines with which an AFNI real-time sender describes its images."""

import math
import re
from dataclasses import dataclass

import numpy as np

from boldstream.algorithms.arrays import F64, Shape
from boldstream.algorithms.errors import InputError
from boldstream.streaming import checks, limits

_TYPES = {"SHORT": "i2", "FLOAT": "f4", "BYTE": "u1"}
_SIDES = "LRPAIS"  # in pairs, the negative end of each RAS+ axis first
_Commands = dict[str, list[str]]


@dataclass(frozen=True)
class Acquisition:
    """``order`` has the slice that each image of a volume is; None if volumes come whole."""

    shape: Shape
    kind: np.dtype[np.generic]
    affine: F64
    tr: float | None
    order: list[int] | None
    times: list[float] | None
    echo_times: list[float]  # one for each channel
    series_in_time: bool


def parse(text: str) -> Acquisition:
    lines = (line.upper().split() for line in text.splitlines())
    commands = {words[0]: words[1:] for words in lines if words}
    try:
        return _acquisition(commands)
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"the AFNI command {error.args[0]} is missing") from None
    except (ValueError, IndexError, ArithmeticError):
        raise InputError("an AFNI command has wrong values, or too few") from None


def _acquisition(commands: _Commands) -> Acquisition:
    def word(name: str, default: str) -> str:
        return commands.get(name, [default])[0]

    x, y, z = [*map(int, commands["XYMATRIX"][:3]), int(word("ZNUM", "0"))][:3]
    checks.check_shape((x, y, z), limits.MAX_STRUCTURAL_VOXELS)
    if word("DATUM", "SHORT") not in _TYPES:
        raise InputError("DATUM must be short, float or byte")
    order = ">" if word("BYTEORDER", "LSB_FIRST") == "MSB_FIRST" else "<"
    channels, style = int(word("NUM_CHAN", "1")), word("ACQUISITION_TYPE", "2D+ZT")
    checks.check_range(channels, "NUM_CHAN", 1, 32)
    tr = float(word("TR", "0")) or None
    echo_times = [float(value) for value in commands.get("ECHO_TIMES", [])] + [0.0] * channels
    return Acquisition(
        (x, y, z),
        np.dtype(order + _TYPES[word("DATUM", "SHORT")]),
        _affine(commands, (x, y, z)),
        tr,
        None if style.startswith("3D") else _sequence(word("ZORDER", "ALT"), z),
        _times(commands.get("TPATTERN"), z, tr),
        [time if math.isfinite(time) else 0.0 for time in echo_times[:channels]],
        style not in ("3D", "2D+Z"),
    )


def _sequence(name: str, slices: int) -> list[int]:
    if name not in ("ALT", "SEQ"):
        raise InputError("ZORDER must be alt or seq")
    return [*range(0, slices, 2), *range(1, slices, 2)] if name == "ALT" else list(range(slices))


def _times(pattern: list[str] | None, slices: int, tr: float | None) -> list[float] | None:
    """ZORDER is only the order of sending, so it says nothing of time."""
    if not (pattern and tr):
        return None
    if pattern[0] == "EXPLICIT" and len(pattern) == slices + 1:
        return [float(value) for value in pattern[1:]]
    if not (form := re.fullmatch(r"(ALT|SEQ)([+-])Z", pattern[0])):
        return None
    ranks = np.argsort(_sequence(form[1], slices))[:: 1 if form[2] == "+" else -1]
    return [float(rank) * tr / slices for rank in ranks]


def _affine(commands: _Commands, shape: Shape) -> F64:
    if "OBLIQUE_XFORM" in commands:
        matrix = np.array([float(v) for v in commands["OBLIQUE_XFORM"][:16]]).reshape(4, 4)
        matrix[:2] *= -1  # from DICOM's axes
        checks.check_affine(matrix)
        return matrix
    fov = [float(value) for value in commands["XYFOV"]]
    sizes = [fov[0] / shape[0], (fov[1] or fov[0]) / shape[1]]
    sizes.append(fov[2] / shape[2] if fov[2:] and fov[2] else float(commands["ZDELTA"][0]))
    sizes[2] += float(commands.get("ZGAP", ["0"])[0])
    firsts = commands.get("XYZFIRST") or ["", "", commands.get("ZFIRST", [""])[0]]
    affine = np.diag([0.0, 0.0, 0.0, 1.0])
    for axis in range(3):
        start = commands["XYZAXES"][axis][0]
        world, positive = divmod(_SIDES.index(start), 2)
        affine[world, axis] = abs(sizes[axis]) * (-1 if positive else 1)
        first = firsts[axis] or str(abs(sizes[axis]) * (shape[axis] - 1) / 2)
        side = _SIDES.index(first[-1] if first[-1] in _SIDES else start)
        if side // 2 != world:
            raise InputError("XYZFIRST does not fit XYZAXES")
        affine[world, 3] = float(first.rstrip(_SIDES)) * (1 if side % 2 else -1)
    checks.check_affine(affine)
    return affine
