// One slice on a canvas: where it lies, and how it is painted.

import { bitmap, rem } from "./dom.js";

export const ENDS = [["L", "R"], ["P", "A"], ["I", "S"]];

/**
 * A slice across `axis`, fitted into a rectangle. Columns run along `u`, and rows up `v`.
 * With a `zoom`, it is enlarged about the scene's centre, but never leaves the rectangle.
 */
export class Tile {
  constructor(scene, axis, slice, [left, top, width, height], zoom = 1) {
    const { box, grid: { sizes } } = scene;
    const [u, v] = [0, 1, 2].filter((other) => other !== axis);
    const [columns, rows] = [u, v].map((along) => box[along][1] - box[along][0]);
    const scale = zoom * Math.min(width / columns / sizes[u], height / rows / sizes[v]);
    const [dx, dy] = [scale * sizes[u], scale * sizes[v]];
    // A sagittal view faces left.
    const mirrored = u === 0 ? scene.radiological : true;
    Object.assign(this, { scene, axis, slice, u, v, columns, rows, dx, dy, mirrored, scale });
    const [column, row] = this.cell(scene.centre);
    const offset = (room, size, at) => (size <= room ? (room - size) / 2 : Math.min(0, Math.max(room - size, room / 2 - at)));
    this.x = left + offset(width, columns * dx, column * dx);
    this.y = top + offset(height, rows * dy, row * dy);
    this.middle = this.position((left + width / 2 - this.x) / dx, (top + height / 2 - this.y) / dy);
    this.ends = mirrored ? ENDS[u].toReversed() : ENDS[u];
    if (!scene.grid.sidesKnown) this.ends = ["?", "?"];
    this.frame = [left, top, width, height];
  }

  /** The grid position of a point, given in columns and rows from the top left corner. */
  position(column, row) {
    const { box } = this.scene;
    const position = [0, 0, 0].with(this.axis, this.slice + 0.5);
    position[this.u] = this.mirrored ? box[this.u][1] - column : box[this.u][0] + column;
    position[this.v] = box[this.v][1] - row;
    return position;
  }

  /** The reverse of `position`. */
  cell(position) {
    const { box } = this.scene;
    return [this.mirrored ? box[this.u][1] - position[this.u] : position[this.u] - box[this.u][0], box[this.v][1] - position[this.v]];
  }

  voxelAt(x, y) {
    const [column, row] = [(x - this.x) / this.dx, (y - this.y) / this.dy];
    const [left, top, width, height] = this.frame;
    const inFrame = x >= left && x < left + width && y >= top && y < top + height;
    const inside = inFrame && column >= 0 && column < this.columns && row >= 0 && row < this.rows;
    return inside ? this.scene.grid.clamp(this.position(column, row).map(Math.floor)) : null;
  }

  /** Visits the pixels of an image whose grid may be a whole number of times finer. */
  scan(shape, visit) {
    const fine = shape.map((side, axis) => side / this.scene.grid.shape[axis]);
    const strides = [1, shape[0], shape[0] * shape[1]];
    const [width, height] = [this.columns * fine[this.u], this.rows * fine[this.v]];
    const corner = this.position(0.5 / fine[this.u], 0.5 / fine[this.v]);
    const first = corner.reduce((sum, at, axis) => sum + Math.floor(at * fine[axis]) * strides[axis], 0);
    const step = this.mirrored ? -strides[this.u] : strides[this.u];
    return bitmap(width, height, (pixels) => {
      for (let row = 0; row < height; row++) {
        for (let column = 0; column < width; column++) {
          const place = first + column * step - row * strides[this.v];
          pixels[row * width + column] = visit(place, column, row, step, strides[this.v]);
        }
      }
    });
  }

  draw(context) {
    const { grid, underlay, overlay, opacity } = this.scene;
    const { x, y, dx, dy, columns, rows } = this;
    const frame = [x, y, columns * dx, rows * dy];
    context.imageSmoothingEnabled = underlay.smooth;
    context.drawImage(this.scan(underlay.shape, (at) => underlay.palette[underlay.levels[at]]), ...frame);
    if (!overlay) return;
    const { colours, outlined } = overlay;
    const edges = new Path2D();
    const image = this.scan(grid.shape, (place, column, row, right, up) => {
      if (outlined?.[place]) {
        const [left, top] = [x + column * dx, y + row * dy];
        if (column === 0 || !outlined[place - right]) edges.rect(left, top, 0, dy);
        if (column === columns - 1 || !outlined[place + right]) edges.rect(left + dx, top, 0, dy);
        if (row === 0 || !outlined[place + up]) edges.rect(left, top, dx, 0);
        if (row === rows - 1 || !outlined[place - up]) edges.rect(left, top + dy, dx, 0);
      }
      return colours[place];
    });
    Object.assign(context, { imageSmoothingEnabled: false, globalAlpha: opacity });
    context.drawImage(image, ...frame);
    Object.assign(context, { globalAlpha: 1, strokeStyle: overlay.outline, lineWidth: dx > 4 ? 2 : 1 });
    context.stroke(edges);
  }

  crosshair(context, voxel) {
    const [column, row] = this.cell(voxel.map((at) => at + 0.5));
    const [x, y] = [this.x + column * this.dx, this.y + row * this.dy];
    const gap = 0.7 * rem();
    context.fillStyle = "rgba(255, 255, 255, 0.35)";
    context.fillRect(this.x, y, Math.max(x - gap - this.x, 0), 1);
    context.fillRect(x + gap, y, Math.max(this.x + this.columns * this.dx - x - gap, 0), 1);
    context.fillRect(x, this.y, 1, Math.max(y - gap - this.y, 0));
    context.fillRect(x, y + gap, 1, Math.max(this.y + this.rows * this.dy - y - gap, 0));
  }
}
