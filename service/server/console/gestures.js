// What mouse, fingers and keys do to the slices.

import { $ } from "./dom.js";
import { VIEWS, tiles } from "./slices.js";
import { choose, chosen, redraw } from "./state.js";

const PAN_KEY_PX = 40;

// The sliders under Display hold these values, and keep them within their limits.
function adjust(id, change) {
  $(id).value = change($(id).valueAsNumber);
  redraw();
}

export function resetDisplay() {
  for (const id of ["zoom", "level", "window", "opacity"]) $(id).value = $(id).defaultValue;
  choose({ centre: null });
}

function pan(tile, x, y) {
  const [column, row] = tile.cell(tile.middle);
  tile.middle = tile.position(column - x / tile.dx, row - y / tile.dy);
  choose({ centre: tile.middle });
}

function step({ scene: { grid, cursor } }, axis, by) {
  const from = chosen.place?.voxel ?? cursor; // a key may repeat before the next frame
  choose({ place: { voxel: grid.clamp(from.with(axis, from[axis] + by)) }, centre: null });
}

function enlarge(tile) {
  choose({ tab: chosen.tab === "large" ? "views" : "large", plane: tile.axis });
}

function onKey(tile, { key, shiftKey, ctrlKey, metaKey, altKey }) {
  if (ctrlKey || metaKey || altKey) return true;
  const arrow = { ArrowRight: [1, 0], ArrowLeft: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] }[key];
  if (arrow && shiftKey) pan(tile, -PAN_KEY_PX * arrow[0], PAN_KEY_PX * arrow[1]);
  else if (arrow?.[0]) step(tile, tile.u, tile.mirrored ? -arrow[0] : arrow[0]);
  else if (arrow) step(tile, tile.v, arrow[1]);
  else if (key === "PageUp" || key === "PageDown") step(tile, tile.axis, key === "PageUp" ? 1 : -1);
  else if (key === "+" || key === "=") adjust("zoom", (zoom) => zoom * 1.25);
  else if (key === "-") adjust("zoom", (zoom) => zoom / 1.25);
  else if (key === "0") resetDisplay();
  else if (key === "Enter") enlarge(tile);
  else return true;
  return false;
}

for (const id of [...VIEWS, "mosaic"]) {
  const canvas = $(id);
  const withTile = (handle) => (event) => !tiles.get(canvas)?.length || handle(tiles.get(canvas)[0], event);
  const held = new Map(); // by pointer, where it was last
  let pinch = null; // the zoom for each pixel between two fingers
  let untouched = {};
  const apart = () => [...held.values()].reduce((a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]));

  const point = ({ offsetX, offsetY }) => {
    const tile = tiles.get(canvas).find((each) => each.voxelAt(offsetX, offsetY));
    if (!tile) return;
    // A zoomed image must hold still under the pointer.
    const centre = tile.scene.zoom > 1 ? tile.middle : null;
    choose({ place: { voxel: tile.voxelAt(offsetX, offsetY) }, centre });
  };
  canvas.onpointerdown = withTile((_, event) => {
    canvas.setPointerCapture(event.pointerId);
    held.set(event.pointerId, [event.clientX, event.clientY]);
    if (held.size === 1) [pinch, untouched] = [null, { place: chosen.place, centre: chosen.centre }];
    if (held.size === 2) {
      pinch = $("zoom").valueAsNumber / Math.max(apart(), 1);
      choose(untouched); // the first finger was not pointing
    } else if (event.buttons === 1 && !event.shiftKey) point(event);
  });
  canvas.onpointermove = withTile((tile, event) => {
    const before = held.get(event.pointerId);
    if (!before) return;
    const [x, y] = [event.clientX - before[0], event.clientY - before[1]];
    held.set(event.pointerId, [event.clientX, event.clientY]);
    if (held.size === 2) {
      adjust("zoom", () => pinch * apart());
      pan(tile, x / 2, y / 2);
    } else if (event.buttons & 2) {
      adjust("window", (width) => width + x);
      adjust("level", (level) => level + y);
    } else if (event.buttons & 4 || event.shiftKey) pan(tile, x, y);
    else if (pinch === null) point(event);
  });
  canvas.onpointerup = canvas.onpointercancel = ({ pointerId }) => held.delete(pointerId);
  canvas.onwheel = withTile((tile, { ctrlKey, deltaY }) => {
    if (ctrlKey) adjust("zoom", (zoom) => zoom * 1.1 ** -Math.sign(deltaY));
    else step(tile, tile.axis, -Math.sign(deltaY));
    return false;
  });
  canvas.oncontextmenu = () => false;
  canvas.ondblclick = withTile(enlarge);
  canvas.onkeydown = withTile(onKey);
}
