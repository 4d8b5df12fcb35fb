// Volumes as the service sends them: axes towards right, anterior and superior, x fastest.

import { decode } from "./dom.js";

const [WHOLE_WIDTH, NEAR_MIDLINE] = [130, 15]; // mm

export class Grid {
  constructor({ shape, affine, slice_axis, slice_numbers, box, grey }) {
    Object.assign(this, { shape, affine, box, sliceAxis: slice_axis, sliceNumbers: slice_numbers });
    this.size = shape[0] * shape[1] * shape[2];
    this.reference = { shape, levels: decode(grey) };
    this.sizes = [0, 1, 2].map((axis) => Math.hypot(...affine.slice(0, 3).map((row) => row[axis])));
    this.centre = box.map(([start, stop]) => (start + stop) >> 1);
  }

  place([x, y, z]) {
    return x + this.shape[0] * (y + this.shape[1] * z);
  }

  clamp(voxel) {
    return voxel.map((value, axis) => Math.min(Math.max(value, 0), this.shape[axis] - 1));
  }

  toMm([x, y, z]) {
    return this.affine.slice(0, 3).map(([a, b, c, d]) => a * x + b * y + c * z + d);
  }

  /** By Cramer's rule. */
  toVoxel(mm) {
    const rows = this.affine.slice(0, 3);
    const det = ([a, b, c]) => [0, 1, 2].reduce(
      (sum, i) => sum + a[i] * (b[(i + 1) % 3] * c[(i + 2) % 3] - b[(i + 2) % 3] * c[(i + 1) % 3]), 0);
    const swapped = (axis) => rows.map((row, i) => row.with(axis, mm[i] - row[3]));
    return this.clamp([0, 1, 2].map((axis) => Math.round(det(swapped(axis)) / det(rows))));
  }

  /** The side of the head that a voxel is clearly on, if both sides are in the image. */
  side([x]) {
    const [start, stop] = this.box[0];
    const right = (x + 0.5 - (start + stop) / 2) * this.sizes[0];
    const wholeWidth = (stop - start) * this.sizes[0] >= WHOLE_WIDTH;
    return this.sidesKnown && wholeWidth && Math.abs(right) > NEAR_MIDLINE ? (right < 0 ? "left" : "right") : null;
  }

  /** Whether the active voxels that are joined to `start` include one that `wanted` accepts. */
  reaches(start, isActive, wanted) {
    const [seen, waiting] = [new Set(), [start]];
    while (waiting.length) {
      const voxel = waiting.pop();
      for (let n = 0; n < 27; n++) {
        const next = this.clamp(voxel.map((at, axis) => at + (Math.floor(n / 3 ** axis) % 3) - 1));
        const place = this.place(next);
        if (seen.has(place) || !isActive(place)) continue;
        if (wanted(place)) return true;
        seen.add(place);
        waiting.push(next);
      }
    }
    return false;
  }
}
