"""The command lines with which an AFNI real-time sender describes its images."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import PurePosixPath

import numpy as np

from boldstream.algorithms.core.arrays import F64, Shape
from boldstream.algorithms.errors import InputError
from boldstream.streaming.messages import checks, limits

_TYPES = {"SHORT": "i2", "FLOAT": "f4", "BYTE": "u1"}
_SIDES = "LRPAIS"  # in pairs, the negative end of each RAS+ axis first
# Of the commands that place the grid, the last one counts.
_OVERRULES = {"XYZOFF": ("XYZFIRST", "ZFIRST"), "XYZFIRST": ("ZFIRST",)}
_Commands = dict[str, list[str]]


@dataclass(frozen=True)
class Acquisition:
    """A series, as AFNI's commands describe it.

    ``order`` has the slice that each image of a volume is; None if volumes come whole.
    """

    shape: Shape
    kind: np.dtype[np.generic]
    affine: F64
    tr: float | None
    order: list[int] | None
    times: list[float] | None
    echo_times: list[float]  # one for each channel
    series_in_time: bool
    # These two can hold a patient's name, so they are never passed on.
    name: str = ""
    first_file: str | None = None  # as Dimon notes it
    length: int | None = None  # at which Dimon ends each run, if it is given -nt

    def resumes(self, earlier: "Acquisition", volumes: int) -> bool:
        """Whether this could be the rest of ``earlier``, whose series has had ``volumes``."""
        same = ("shape", "kind", "tr", "order", "echo_times", "series_in_time", "name")
        return (
            all(getattr(self, field) == getattr(earlier, field) for field in same)
            and np.allclose(self.affine, earlier.affine, atol=0.01)
            and volumes != earlier.length
            and not _begins_series(self.first_file, earlier.first_file)
        )


def _begins_series(file: str | None, earlier: str | None) -> bool:
    """Whether a file's name shows that it is not a later file of the series of ``earlier``."""
    if not (file and earlier):
        return False
    path = PurePosixPath(file)
    if re.fullmatch(r"I\.[0-9]{3}", path.name):  # old GE series run on from folder to folder
        return file == earlier
    if file == earlier or path.parent != PurePosixPath(earlier).parent:
        return True
    # The last number counts the files, unless it is part of a UID or names an echo.
    stem = re.sub(r"(?i)[\W_]e(cho)?[-_]?[0-9]+", "", path.name)
    numbers = re.findall(r"[0-9]+", stem)
    return 0 < len("".join(numbers)) < 25 and int(numbers[-1]) <= 1


def parse(text: str) -> Acquisition:
    commands: _Commands = {}
    for name, *values in filter(None, map(str.split, re.split(r"[\r\n]", text.upper()))):
        if name in ("ZORDER", "TPATTERN") and "LOCK_ZORDER" in commands:
            continue
        for overruled in _OVERRULES.get(name, ()):
            commands.pop(overruled, None)
        commands["NAME" if name == "PREFIX" else name] = values
    file = re.search(r"starting with file *: '([^\f\n]*)'", text)
    length = re.search(r"DRIVE_AFNI OPEN_WINDOW \w+graph pinnum=([0-9]{1,6})", text)
    try:
        return replace(
            _acquisition(commands),
            name=" ".join(commands.get("NAME", [])),
            first_file=file[1] if file else None,
            length=int(length[1]) if length else None,
        )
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
        None if style.startswith("3D") else _order(commands.get("ZORDER", ["ALT"]), z),
        _times(commands.get("TPATTERN"), z, tr),
        [time if math.isfinite(time) else 0.0 for time in echo_times[:channels]],
        style not in ("3D", "2D+Z"),
    )


def _order(words: list[str], slices: int) -> list[int]:
    if words[0] in ("ALT", "SEQ"):
        return _sequence(words[0], slices)
    if words[0] != "EXPLICIT":
        raise InputError("ZORDER must be alt, seq or explicit")
    numbers = [int(word) for word in words[1:]]
    if sorted(numbers) not in ([*range(slices)], [*range(1, slices + 1)]):
        raise InputError(f"ZORDER explicit must name each of the {slices} slices once")
    return [number - min(numbers) for number in numbers]


def _sequence(name: str, slices: int) -> list[int]:
    return [*range(0, slices, 2), *range(1, slices, 2)] if name == "ALT" else list(range(slices))


def _times(pattern: list[str] | None, slices: int, tr: float | None) -> list[float] | None:
    """Read the slice times. ZORDER is not used, since it is only the order of sending."""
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
    firsts = commands.get("XYZFIRST") or ["", "", ""]
    firsts = [firsts[0], firsts[1], (commands.get("ZFIRST") or firsts[2:])[0]]
    # XYZOFF moves a centred axis towards the side on which it starts.
    offsets = [float(value) for value in commands.get("XYZOFF", [])] + [0.0] * 3
    affine = np.diag([0.0, 0.0, 0.0, 1.0])
    for axis in range(3):
        start = commands["XYZAXES"][axis][0]
        world, positive = divmod(_SIDES.index(start), 2)
        affine[world, axis] = abs(sizes[axis]) * (-1 if positive else 1)
        first = firsts[axis] or str(abs(sizes[axis]) * (shape[axis] - 1) / 2 + offsets[axis])
        side = _SIDES.index(first[-1] if first[-1] in _SIDES else start)
        if side // 2 != world:
            raise InputError("XYZFIRST does not fit XYZAXES")
        affine[world, 3] = float(first.rstrip(_SIDES)) * (1 if side % 2 else -1)
    checks.check_affine(affine)
    return affine
