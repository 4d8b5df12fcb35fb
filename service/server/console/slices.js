// The three linked views and the mosaic.

import { OUTLINE, RULED_OUT } from "./colours.js";
import { $, bitmap, fresh, rem, write } from "./dom.js";

const VIEWS = { sagittal: 0, coronal: 1, axial: 2 };
const ENDS = [["L", "R"], ["P", "A"], ["I", "S"]];
const MOST_TILES = 40;
const tiles = new Map(); // by canvas, what was last drawn where

/** A slice across `axis`, fitted into a rectangle. Columns run along `u`, and rows up `v`. */
class Tile {
  constructor(scene, axis, slice, [left, top, width, height], scale) {
    const { box, sizes } = scene.grid;
    const [u, v] = [0, 1, 2].filter((other) => other !== axis);
    const [columns, rows] = [u, v].map((along) => box[along][1] - box[along][0]);
    scale ??= Math.min(width / columns / sizes[u], height / rows / sizes[v]);
    const [dx, dy] = [scale * sizes[u], scale * sizes[v]];
    const [x, y] = [left + (width - columns * dx) / 2, top + (height - rows * dy) / 2];
    // A sagittal view faces left.
    const mirrored = u === 0 ? scene.radiological : true;
    Object.assign(this, { scene, axis, slice, u, v, columns, rows, dx, dy, x, y, mirrored, scale });
    this.ends = mirrored ? ENDS[u].toReversed() : ENDS[u];
  }

  /** The grid position of a point, given in columns and rows from the top left corner. */
  position(column, row) {
    const { box } = this.scene.grid;
    const position = [0, 0, 0].with(this.axis, this.slice + 0.5);
    position[this.u] = this.mirrored ? box[this.u][1] - column : box[this.u][0] + column;
    position[this.v] = box[this.v][1] - row;
    return position;
  }

  voxelAt(x, y) {
    const [column, row] = [(x - this.x) / this.dx, (y - this.y) / this.dy];
    const inside = column >= 0 && column < this.columns && row >= 0 && row < this.rows;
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
    const { grid, underlay, overlay } = this.scene;
    const { x, y, dx, dy } = this;
    const frame = [x, y, this.columns * dx, this.rows * dy];
    context.imageSmoothingEnabled = true;
    context.drawImage(this.scan(underlay.shape, (at) => underlay.palette[underlay.levels[at]]), ...frame);
    if (!overlay) return;
    const { levels, outlined, isRuledOut, palette } = overlay;
    const edges = new Path2D();
    const empty = (place) => !outlined[place] && !levels[place];
    const colours = this.scan(grid.shape, (place, column, row, right, up) => {
      if (outlined[place]) {
        const [left, top] = [x + column * dx, y + row * dy];
        if (empty(place - right)) edges.rect(left, top, 0, dy);
        if (empty(place + right)) edges.rect(left + dx, top, 0, dy);
        if (empty(place + up)) edges.rect(left, top, dx, 0);
        if (empty(place - up)) edges.rect(left, top + dy, dx, 0);
      }
      if (levels[place]) return palette[levels[place]];
      return this.scene.ruledOut && isRuledOut(place) ? RULED_OUT : 0;
    });
    context.imageSmoothingEnabled = false;
    context.drawImage(colours, ...frame);
    context.strokeStyle = OUTLINE;
    context.lineWidth = dx > 3 ? 1 : 0.6;
    context.stroke(edges);
  }

  crosshair(context, voxel) {
    const { box } = this.scene.grid;
    const column = this.mirrored ? box[this.u][1] - voxel[this.u] - 0.5 : voxel[this.u] - box[this.u][0] + 0.5;
    const [x, y] = [this.x + column * this.dx, this.y + (box[this.v][1] - voxel[this.v] - 0.5) * this.dy];
    const gap = 0.5 * rem();
    context.fillStyle = "rgba(255, 255, 255, 0.45)";
    context.fillRect(this.x, y, Math.max(x - gap - this.x, 0), 1);
    context.fillRect(x + gap, y, Math.max(this.x + this.columns * this.dx - x - gap, 0), 1);
    context.fillRect(x, this.y, 1, Math.max(y - gap - this.y, 0));
    context.fillRect(x, y + gap, 1, Math.max(this.y + this.rows * this.dy - y - gap, 0));
  }
}

function markSides(canvas, { context, width, height }, tile) {
  const inset = 0.65 * rem();
  context.font = `bold ${1.1 * rem()}px system-ui, sans-serif`;
  write(context, tile.ends[0], inset, height / 2, "#fff", "center");
  write(context, tile.ends[1], width - inset, height / 2, "#fff", "center");
  context.font = `${0.8 * rem()}px system-ui, sans-serif`;
  [canvas.dataset.left, canvas.dataset.right] = tile.ends;
}

/** `scene` has the grid, underlay, overlay, cursor and radiological; null clears the views. */
export function drawViews(scene) {
  const margin = 1.25 * rem();
  const frame = (id) => [margin, margin, $(id).clientWidth - 2 * margin, $(id).clientHeight - 2 * margin];
  const scale = scene && Math.min(...Object.entries(VIEWS).map(([id, axis]) => new Tile(scene, axis, 0, frame(id)).scale));
  for (const [id, axis] of Object.entries(VIEWS)) {
    const paper = fresh($(id));
    tiles.set($(id), []);
    if (!scene || scale <= 0) continue;
    const tile = new Tile(scene, axis, scene.cursor[axis], frame(id), scale);
    tiles.set($(id), [tile]);
    tile.draw(paper.context);
    tile.crosshair(paper.context, scene.cursor);
    markSides($(id), paper, tile);
    write(paper.context, ENDS[tile.v][1], paper.width / 2, margin / 2, undefined, "center");
  }
}

export function drawMosaic(scene) {
  const canvas = $("mosaic");
  const paper = fresh(canvas);
  tiles.set(canvas, []);
  if (!scene || !paper.width) return;
  const axis = scene.grid.sliceAxis;
  const [start, stop] = scene.grid.box[axis];
  const step = Math.ceil((stop - start) / MOST_TILES);
  const total = Math.ceil((stop - start) / step);
  const margin = 1.3 * rem();
  const cell = (columns) => [(paper.width - 2 * margin) / columns, paper.height / Math.ceil(total / columns)];
  const size = (columns) => new Tile(scene, axis, 0, [0, 0, ...cell(columns)]).scale;
  const columns = Array.from({ length: total }, (_, i) => i + 1).reduce((a, b) => (size(b) > size(a) ? b : a));
  const [width, height] = cell(columns);
  for (let i = 0; i < total; i++) {
    const frame = [margin + (i % columns) * width, Math.floor(i / columns) * height, width, height];
    const tile = new Tile(scene, axis, start + i * step, frame);
    tiles.get(canvas).push(tile);
    tile.draw(paper.context);
    if (Math.floor((scene.cursor[axis] - start) / step) === i) {
      paper.context.strokeStyle = "#566379";
      paper.context.lineWidth = 1;
      paper.context.strokeRect(frame[0] + 0.5, frame[1] + 0.5, width - 1, height - 1);
    }
  }
  markSides(canvas, paper, tiles.get(canvas)[0]);
}

/** Calls `moved` with the voxel that is pointed at, or stepped to by wheel or arrow keys. */
export function onPointing(moved) {
  for (const id of [...Object.keys(VIEWS), "mosaic"]) {
    const canvas = $(id);
    const step = (axis, by) => {
      const { cursor, grid } = tiles.get(canvas)[0].scene;
      moved(grid.clamp(cursor.with(axis, cursor[axis] + by)));
    };
    canvas.onpointerdown = canvas.onpointermove = (event) => {
      if (!(event.buttons & 1)) return;
      const voxel = tiles.get(canvas)?.map((tile) => tile.voxelAt(event.offsetX, event.offsetY)).find(Boolean);
      if (voxel) moved(voxel);
    };
    canvas.onwheel = (event) => {
      const tile = tiles.get(canvas)?.[0];
      if (tile) step(tile.axis, -Math.sign(event.deltaY));
      return false;
    };
    canvas.onkeydown = ({ key }) => {
      const tile = tiles.get(canvas)?.[0];
      if (!tile) return;
      const right = tile.mirrored ? -1 : 1;
      const moves = { ArrowRight: [tile.u, right], ArrowLeft: [tile.u, -right], ArrowUp: [tile.v, 1], ArrowDown: [tile.v, -1] };
      if (moves[key]) step(...moves[key]);
    };
  }
}
