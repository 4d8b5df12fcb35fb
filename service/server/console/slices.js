// The three linked views and the mosaic.

import { $, fresh, rem, write } from "./dom.js";
import { ENDS, Tile } from "./tile.js";

export const VIEWS = ["sagittal", "coronal", "axial"]; // by the axis that each looks along
export const tiles = new Map(); // by canvas, what was last drawn where
const MARGIN = 1.7; // rem

/** The letters stand `inset` from the edges, in margins that no zoomed image enters. */
function markSides(canvas, { context, width, height }, tile, inset = 0) {
  const from = inset + (MARGIN * rem()) / 2;
  context.save();
  if (tile.u === 0) context.font = `bold ${1.35 * rem()}px system-ui, sans-serif`;
  tile.ends.forEach((letter, end) => {
    write(context, letter, end ? width - from : from, height / 2, tile.u === 0 ? "#fff" : undefined, "center");
  });
  context.restore();
  [canvas.dataset.left, canvas.dataset.right] = tile.ends;
}

function caption(context, text, x, y) {
  const width = context.measureText(text).width + 0.6 * rem();
  context.fillStyle = "#000";
  context.fillRect(x - width / 2, y - 0.6 * rem(), width, 1.2 * rem());
  write(context, text, x, y, "#fff", "center");
}

/** The axis across which the image is largest: axial, unless this is a slab in another plane. */
export function mainAxis({ box, sizes }) {
  const extents = box.map(([start, stop], axis) => (stop - start) * sizes[axis]);
  const thinnest = extents.indexOf(Math.min(...extents));
  return extents[thinnest] < 0.6 * extents[2] ? thinnest : 2;
}

/** `scene` is as in viewer.js; null clears the views. With `single`, only the main one shows. */
export function drawViews(scene, main, single) {
  $("views").classList.toggle("single", single);
  VIEWS.forEach((id, axis) => {
    $(id).parentElement.classList.toggle("main", axis === main);
    $(id).parentElement.hidden = single && axis !== main;
  });
  const margin = MARGIN * rem();
  VIEWS.forEach((id, axis) => {
    const canvas = $(id);
    const paper = fresh(canvas);
    const { context, width, height } = paper;
    tiles.set(canvas, []);
    if (!scene || Math.min(width, height) <= 2 * margin) return;
    const frame = [margin, 0.75 * margin, width - 2 * margin, height - (axis === 0 ? 1.6 : 1) * margin];
    const tile = new Tile(scene, axis, scene.cursor[axis], frame, scene.zoom);
    tiles.set(canvas, [tile]);
    context.save();
    context.beginPath();
    context.rect(...frame);
    context.clip();
    tile.draw(context);
    if (scene.crosshair) tile.crosshair(context, scene.cursor);
    context.restore();
    markSides(canvas, paper, tile, Math.max(tile.x - margin, 0));
    if (scene.grid.sidesKnown) write(context, ENDS[tile.v][1], width / 2, Math.max(tile.y, frame[1]) - 0.33 * margin, undefined, "center");
    // A sagittal slice looks the same on both sides of the head, and a zoomed one may show only one.
    const cropped = axis !== 0 && tile.columns * tile.dx > frame[2] + 1;
    const side = (canvas.dataset.side = ((axis === 0 || cropped) && scene.grid.side(tile.middle.map(Math.floor))) || "");
    context.font = `bold ${rem()}px system-ui, sans-serif`;
    if (side) caption(context, `${cropped ? "Zoomed on" : "Through"} the ${side} side`, width / 2, height - 0.7 * rem());
  });
}

export function drawMosaic(scene) {
  const canvas = $("mosaic");
  const paper = fresh(canvas);
  const { context } = paper;
  tiles.set(canvas, []);
  if (!scene || !paper.width) return;
  const axis = scene.grid.sliceAxis;
  const [start, stop] = scene.box[axis];
  const total = stop - start;
  const margin = MARGIN * rem();
  const cell = (columns) => [(paper.width - 2 * margin) / columns, paper.height / Math.ceil(total / columns)];
  const size = (columns) => new Tile(scene, axis, 0, [0, 0, ...cell(columns)]).scale;
  const columns = Array.from({ length: total }, (_, i) => i + 1).reduce((a, b) => (size(b) > size(a) ? b : a));
  const [width, height] = cell(columns);
  for (let i = 0; i < total; i++) {
    const [left, top] = [margin + (i % columns) * width, Math.floor(i / columns) * height];
    const tile = new Tile(scene, axis, start + i, [left, top, width - 1, height - 1], scene.zoom);
    tiles.get(canvas).push(tile);
    context.save();
    context.beginPath();
    context.rect(...tile.frame);
    context.clip();
    tile.draw(context);
    const side = axis === 0 && scene.grid.side([tile.slice]);
    if (side) caption(context, side, left + width / 2, top + 0.7 * rem());
    const faulty = scene.faulty.includes(tile.slice);
    if (faulty || scene.cursor[axis] === tile.slice) {
      Object.assign(context, { strokeStyle: faulty ? "#f2b134" : "#566379", lineWidth: faulty ? 2 : 1 });
      const [across, down] = [Math.min(tile.columns * tile.dx, width - 1), Math.min(tile.rows * tile.dy, height - 1)];
      context.strokeRect(Math.max(tile.x, left) + 1, Math.max(tile.y, top) + 1, across - 2, down - 2);
    }
    context.restore();
  }
  const [first] = tiles.get(canvas);
  markSides(canvas, paper, first);
  const zoomedOn = axis !== 0 && first.columns * first.dx > width && scene.grid.side(first.middle.map(Math.floor));
  return zoomedOn ? `Zoomed on the ${zoomedOn} side` : "";
}
