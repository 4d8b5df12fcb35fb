// The brain in 3-D, as shaded points, which needs no WebGL.

import { pixel } from "./colours.js";
import { $, bitmap, decode, fresh, rem, write } from "./dom.js";

const DEPTH = 12; // mm below the surface from which activation shows through
const SIDES = [["R", "L"], ["A", "P"], ["S", "I"]];
const SEEN_FROM = [["the right", "the left"], ["the front", "behind"], ["above", "below"]];
const TURNS = { ArrowLeft: [-24, 0], ArrowRight: [24, 0], ArrowUp: [0, -24], ArrowDown: [0, 24] };
const view = { turn: 0.9, tilt: 0.45 };

/** `points` are RAS+ mm from `centre`, `spacing` apart, with outward `normals`. */
export function readSurface(surface) {
  return { ...surface, points: decode(surface.points, Float32Array), normals: decode(surface.normals, Int8Array) };
}

/** For each point, the voxels at some depths below it. */
function beneath({ points, normals, centre, to_voxels }, grid) {
  const steps = DEPTH / 2 + 1;
  const places = new Int32Array((points.length / 3) * steps);
  for (let i = 0, n = 0; i < points.length; i += 3) {
    for (let depth = 0; depth <= DEPTH; depth += 2) {
      const [x, y, z] = [0, 1, 2].map((a) => centre[a] + points[i + a] - (depth * normals[i + a]) / 127);
      const voxel = to_voxels.map(([a, b, c, d]) => Math.round(a * x + b * y + c * z + d));
      places[n++] = voxel.every((at, a) => at >= 0 && at < grid.shape[a]) ? grid.place(voxel) : -1;
    }
  }
  return { places, steps };
}

/** Returns a note to show beside the picture. */
export function drawSurface(scene, surface, redraw) {
  const canvas = $("surface");
  const { context, width, height: whole } = fresh(canvas);
  const height = whole - 1.5 * rem(); // leaves room for the note
  const turn = (x, y) => {
    view.turn += x / 120;
    view.tilt = Math.min(Math.max(view.tilt + y / 120, -1.57), 1.57);
    redraw();
    return false;
  };
  canvas.onpointerdown = canvas.onpointermove = ({ type, buttons, clientX, clientY }) => {
    if (type === "pointermove" && buttons & 1 && view.held) turn(clientX - view.held[0], clientY - view.held[1]);
    view.held = [clientX, clientY];
  };
  canvas.onkeydown = ({ key }) => !TURNS[key] || turn(...TURNS[key]);
  if (!scene || !surface || !width) return "";
  const { points, normals, radius, spacing } = surface;
  const { places, steps } = (surface.beneath ??= beneath(surface, scene.grid));
  // Unturned, the head is seen from behind, as a solid is: no mirroring.
  const [c, s, ct, st] = [Math.cos(view.turn), Math.sin(view.turn), Math.cos(view.tilt), Math.sin(view.tilt)];
  const [right, up, toward] = [[c, -s, 0], [st * s, st * c, ct], [-ct * s, -ct * c, st]];
  const side = Math.ceil((2 * radius) / spacing) + 4;
  const along = (axis, values, i) => axis[0] * values[i] + axis[1] * values[i + 1] + axis[2] * values[i + 2];
  const image = bitmap(side, side, (pixels) => {
    const nearest = new Float32Array(side * side).fill(-Infinity);
    for (let i = 0; i < points.length; i += 3) {
      const facing = along(toward, normals, i) / 127;
      if (facing < -0.2) continue;
      const depth = along(toward, points, i);
      const light = Math.max(0.12 + 0.6 * facing + (0.15 * along(up, normals, i)) / 127 + (0.2 * depth) / radius, 0.08);
      let tint = 0; // the most opaque colour beneath, and of those the lightest
      for (let k = 0; scene.overlay && k < steps; k++) {
        tint = Math.max(tint, scene.overlay.colours[places[(i / 3) * steps + k]] ?? 0);
      }
      const share = (scene.opacity * (tint >>> 24)) / 255;
      const mixed = (shift) => share * ((tint >> shift) & 255) * (0.4 + 0.7 * light) + (1 - share) * 224 * light;
      const colour = pixel(...[0, 8, 16].map((shift) => Math.min(mixed(shift), 255)));
      const corner = Math.floor(side / 2 - along(up, points, i) / spacing - 0.5) * side
        + Math.floor(side / 2 + along(right, points, i) / spacing - 0.5);
      for (const at of [corner, corner + 1, corner + side, corner + side + 1]) {
        if (depth > nearest[at]) [nearest[at], pixels[at]] = [depth, colour];
      }
    }
  });
  const size = Math.min(width, height);
  context.drawImage(image, (width - size) / 2, (height - size) / 2, size, size);
  context.font = `bold ${1.1 * rem()}px system-ui, sans-serif`;
  SIDES.forEach((ends, axis) => ends.forEach((letter, end) => {
    const reach = (end ? -1 : 1) * (size / 2 - 0.7 * rem());
    if (Math.abs(toward[axis]) < 0.75) {
      const length = Math.hypot(right[axis], up[axis]);
      write(context, scene.grid.sidesKnown ? letter : "?", width / 2 + (reach * right[axis]) / length, height / 2 - (reach * up[axis]) / length, "#fff", "center");
    }
  }));
  const from = SEEN_FROM.flatMap((ends, axis) => (Math.abs(toward[axis]) > 0.5 ? ends[Number(toward[axis] < 0)] : []));
  return `Seen from ${from.join(" and ")}. Shape from the ${surface.source}; activation to ${DEPTH} mm deep. Drag to turn.`;
}
