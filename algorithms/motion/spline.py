"""Cubic B-splines on a grid whose edge values continue outwards.

Kernels see an image transposed, ``[z, y, x]`` in C order: the same memory, and one compiled
signature even where an axis has length 1.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.extending import intrinsic

from boldstream.algorithms.core.arrays import F32, F64, Bools
from boldstream.algorithms.core.jit import kernel
from boldstream.algorithms.core.parallel import in_halves

PAD = 2  # a sample half a voxel outside the grid reaches this far
_POLE = math.sqrt(3.0) - 2.0
_BLOCK = 256  # samples whose weights are worked out together, in vector registers


class Spline:
    """A reusable buffer that holds one image at a time.

    After `load` the voxels themselves are the coefficients, so samples come from a slightly
    blurred image (1.4 voxels FWHM). After `sharpen` the spline passes through the voxels.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._grid = np.empty([length + 2 * PAD for length in shape[::-1]], np.float32)

    def load(self, volume: F32) -> None:
        """Take a copy of ``volume``, indexed ``[x, y, z]``."""
        voxels = np.ascontiguousarray(volume.T, np.float32).view()
        if tuple(length + 2 * PAD for length in voxels.shape) != self._grid.shape:
            raise ValueError(f"a volume of shape {volume.shape} does not fit this spline")
        voxels.flags.writeable = False  # or read-only input would compile a second kernel
        _pad(voxels, self._grid)

    def sharpen(self) -> None:
        """Turn the loaded voxels into interpolating coefficients. Call once per `load`."""
        _prefilter(self._grid)

    def sample(self, points: F32, matrix: F64, margins: F32 | None = None) -> tuple[F32, F32]:
        """Values at ``matrix @ points``, and how deep in the grid each position lies.

        ``points`` is ``[3, n]`` in voxels. Depth is the distance in voxels from the nearest outer
        voxel centre, negative outside, less that axis's entry in ``margins``.
        """
        values = np.empty(points.shape[1], np.float32)
        depth = np.empty_like(values)
        if margins is None:
            margins = np.zeros(3, np.float32)
        rows = np.ascontiguousarray(matrix[:3], np.float32)
        in_halves(partial(_sample, self._grid, points, rows, margins, values, depth), len(values))
        return values, depth


def voxel_points(mask: Bools) -> F32:
    """The indices ``[3, n]`` of a mask's voxels, x fastest."""
    return np.array(np.nonzero(mask.T)[::-1], np.float32)


@kernel
def _pad(voxels: F32, grid: F32) -> None:
    nz, ny, nx = voxels.shape
    for z in range(nz + 2 * PAD):
        for y in range(ny + 2 * PAD):
            source = voxels[min(max(z - PAD, 0), nz - 1), min(max(y - PAD, 0), ny - 1)]
            row = grid[z, y]
            for x in range(nx):
                row[x + PAD] = source[x]
            for x in range(PAD):
                row[x] = source[0]
                row[nx + PAD + x] = source[nx - 1]


@kernel
def _filter_columns(table: F32) -> None:
    """The recursive B-spline filter down every column at once, so that it vectorises."""
    length, width = table.shape
    pole = np.float32(_POLE)
    gain = np.float32(-6.0 * _POLE)
    settled = np.float32(-6.0 * _POLE / (1.0 - _POLE))
    first, last, before = table[0], table[length - 1], table[length - 2]
    for x in range(width):
        first[x] *= settled
    for i in range(1, length - 1):
        row, other = table[i], table[i - 1]
        for x in range(width):
            row[x] = gain * row[x] + pole * other[x]
    # Both recursions summed in closed form over an endless repeat of the last value.
    carried = np.float32(_POLE / (1.0 - _POLE * _POLE))
    for x in range(width):
        last[x] += carried * (before[x] - settled * last[x])
    for i in range(length - 2, -1, -1):
        row, other = table[i], table[i + 1]
        for x in range(width):
            row[x] += pole * other[x]


@kernel
def _transpose(source: F32, target: F32) -> None:
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            target[i, j] = source[j, i]


@kernel
def _prefilter(grid: F32) -> None:
    nz, ny, nx = grid.shape
    turned = np.empty((nx, ny), np.float32)
    for z in range(nz):
        _transpose(grid[z], turned)
        _filter_columns(turned)
        _transpose(turned, grid[z])
        _filter_columns(grid[z])
    _filter_columns(grid.reshape(nz, ny * nx))


@kernel
def _locate(
    points: F32, start: int, row: F32, length: int, margin: float, table: F32, depth: F32
) -> None:
    """Along one axis: four weights and the first tap (``table[5, _BLOCK]``); lowers ``depth``."""
    one, half, sixth = np.float32(1.0), np.float32(0.5), np.float32(1 / 6)
    end = np.float32(length - 1)
    xs, ys, zs = points[0, start:], points[1, start:], points[2, start:]
    a, b, c, d = row[0], row[1], row[2], row[3]
    w0, w1, w2, w3, taps = table[0], table[1], table[2], table[3], table[4]
    for i in range(depth.size):
        taps[i] = a * xs[i] + b * ys[i] + c * zs[i] + d
    for i in range(depth.size):
        depth[i] = min(depth[i], min(taps[i], end - taps[i]) - margin)
    for i in range(depth.size):
        # Written so that even a NaN position ends up in bounds.
        position = taps[i] if taps[i] > -half else -half
        position = position if position < end + half else end + half
        cell = np.floor(position)
        t = position - cell
        u = one - t
        w0[i] = sixth * u * u * u
        w1[i] = np.float32(2 / 3) - t * t * (one - half * t)
        w2[i] = np.float32(2 / 3) - u * u * (one - half * u)
        w3[i] = sixth * t * t * t
        taps[i] = cell + np.float32(PAD - 1)


def _define_blend(_typing: Any, flat: Any, corner: Any, strides: Any, wy: Any, wz: Any) -> Any:
    """``_blend(flat, corner, strides, wy, wz)``: a 4x4x4 cell's weighted sums over y and z.

    Numba does not vectorise straight-line code, so this loads each row of four as one vector.
    The vectors are LLVM's own, and suit any processor.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(flat)(context, builder, arguments[0]).data
        vector, lanes = ir.VectorType(ir.FloatType(), 4), [ir.IntType(32)(i) for i in range(4)]

        def row(y: int, z: int) -> Any:
            at = arguments[1]
            for axis, count in enumerate((y, z)):
                stride = builder.extract_value(arguments[2], axis)
                at = builder.add(at, builder.mul(stride, at.type(count)))
            address = builder.bitcast(builder.gep(data, [at]), vector.as_pointer())
            return builder.load(address, align=4)

        def weighted_sum(rows: list[Any], weights: Any) -> Any:
            total = vector([0.0] * 4)
            for i, values in enumerate(rows):
                factor = vector(None)
                for lane in lanes:
                    factor = builder.insert_element(factor, builder.extract_value(weights, i), lane)
                term = builder.fmul(values, factor, flags=["contract"])
                total = builder.fadd(total, term, flags=["contract", "nsz"])
            return total

        planes = [weighted_sum([row(y, z) for y in range(4)], arguments[3]) for z in range(4)]
        total = weighted_sum(planes, arguments[4])
        columns = [builder.extract_element(total, lane) for lane in lanes]
        return context.make_tuple(builder, signature.return_type, columns)

    four = types.UniTuple(types.float32, 4)
    return four(flat, types.intp, types.UniTuple(types.intp, 2), four, four), emit


_blend: Any = intrinsic(_define_blend)


@kernel
def _sample(
    grid: F32,
    points: F32,
    matrix: F32,
    margins: F32,
    values: F32,
    depth: F32,
    first: int,
    stop: int,
) -> None:
    _, ny, nx = grid.shape
    flat = grid.reshape(grid.size)
    tables = np.empty((3, 5, _BLOCK), np.float32)
    tx, ty, tz = tables[0], tables[1], tables[2]
    for start in range(first, stop, _BLOCK):
        block = depth[start : min(start + _BLOCK, stop)]
        for i in range(block.size):
            block[i] = np.inf
        for axis in range(3):
            length = grid.shape[2 - axis] - 2 * PAD
            _locate(points, start, matrix[axis], length, margins[axis], tables[axis], block)
        for i in range(block.size):
            corner = (int(tz[4, i]) * ny + int(ty[4, i])) * nx + int(tx[4, i])
            wy = (ty[0, i], ty[1, i], ty[2, i], ty[3, i])
            wz = (tz[0, i], tz[1, i], tz[2, i], tz[3, i])
            a, b, c, d = _blend(flat, corner, (nx, nx * ny), wy, wz)
            values[start + i] = tx[0, i] * a + tx[1, i] * b + tx[2, i] * c + tx[3, i] * d
