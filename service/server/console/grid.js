// Volumes as the service sends them: axes towards right, anterior and superior, x fastest.

import { decode } from "./dom.js";

export class Grid {
  constructor({ shape, affine, slice_axis, box, grey }) {
    Object.assign(this, { shape, affine, box, sliceAxis: slice_axis });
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

  /** Colour levels (0 is none) for the voxels of the tiers `filled`, and marks for the others. */
  overlay(map, filled) {
    const size = this.shape[0] * this.shape[1] * this.shape[2];
    const [levels, outlined] = [new Uint8Array(size), new Uint8Array(size)];
    const [voxels, z] = [decode(map.voxels, Uint32Array), decode(map.z, Float32Array)];
    const tiers = decode(map.tiers);
    const peak = z.reduce((most, value) => Math.max(most, value), 0);
    const [low, high] = map.range ?? [2, Math.max(6, 2 * Math.ceil(peak / 2))];
    voxels.forEach((place, i) => {
      const share = Math.min(Math.max((z[i] - low) / (high - low), 0), 1);
      if (tiers[i] & filled) levels[place] = 1 + 254 * share;
      else outlined[place] = 1;
    });
    const bits = map.ruled_out ? decode(map.ruled_out_bits) : [];
    const isRuledOut = (place) => bits[place >> 3] & (128 >> (place & 7));
    return { levels, outlined, isRuledOut, low, high };
  }
}
