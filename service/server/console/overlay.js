// The colour of each voxel, and the key to those colours.

import { COOL, EXPLORED, OVERLAP, PROVISIONAL, RULED_OUT, css, faded, gradient } from "./colours.js";
import { decode } from "./dom.js";
import { IS_CONFIRMED, IS_PROVISIONAL } from "./maps.js";

const DECREASE_Z = 3.1; // p = 0.001, uncorrected
const OPAQUE_Z = 5;
const RIM_OPACITY = 0.45;
const CORE_TIP = "Solid colour is a region's core, which keeps its shape. The faint rim was found with smoothing, and may lie beside the true region.";
const Z_TIP = "z is how far a voxel's response stands out from the noise. Noise alone often reaches 3 somewhere in the brain; a good response has 5 to 12.";

const shade = (scale, value, low, high) => scale[Math.round(255 * Math.min(Math.max((value - low) / (high - low), 0), 1))];
const ramp = (name, low, scale, high, tip = Z_TIP) => ({ name, low, high, background: gradient(scale), tip });

function fillActive({ colours, keys }, shown, tier) {
  let peak = 0;
  for (const { map } of shown) for (const { z } of map.active.values()) peak = Math.max(peak, z);
  const [low, high] = shown[0].map.range ?? [2, Math.max(6, 2 * Math.ceil(peak / 2))];
  const filled = new Set();
  const hasCores = tier === IS_CONFIRMED;
  let overlap = false;
  for (const { map, scale } of shown) {
    for (const [place, { z, tiers }] of map.active) {
      if (!(tiers & tier)) continue;
      overlap ||= filled.has(place);
      const colour = filled.has(place) ? OVERLAP : shade(scale, z, low, high);
      const isRim = hasCores && !(tiers & IS_PROVISIONAL);
      colours[place] = isRim ? faded(colour, RIM_OPACITY) : colour;
      filled.add(place);
    }
  }
  if (overlap) keys.push({ name: "overlap", background: css(OVERLAP), tip: "Confirmed in more than one of the contrasts." });
  const name = shown[0].map.scale;
  const tip = name ? "A reliable response is confirmed in every run." : `${Z_TIP} ${hasCores ? CORE_TIP : ""}`.trim();
  const painted = shown.filter(({ map }) => [...map.active.values()].some(({ tiers }) => tiers & tier));
  // One band for each contrast that has any colour.
  const bands = painted.map(({ scale }, i) => `${gradient(scale)} 0 ${(100 * i) / Math.max(painted.length - 1, 1)}% / 100% ${100 / painted.length}% no-repeat`);
  if (filled.size) keys.push({ name: name ?? "z", low, high, background: bands.join(", "), tip });
}

function outline(overlay, map, tiers, colour) {
  overlay.outlined = new Uint8Array(overlay.colours.length);
  for (const [place, voxel] of map.active) if (voxel.tiers & tiers) overlay.outlined[place] = 1;
  overlay.outline = colour;
}

/** What each layer adds to an overlay, for its one contrast. */
const LAYERS = {
  "ruled-out"({ colours, keys }, map) {
    const bits = decode(map.ruled_out_bits);
    for (let place = 0; place < colours.length; place++) if (bits[place >> 3] & (128 >> (place & 7))) colours[place] = RULED_OUT;
    keys.push({ name: "ruled out", background: "#5f8486", tip: `A response of ${map.least_effect_percent}% is ruled out here. Plain grey is undecided.` });
  },
  provisional(overlay, map) {
    outline(overlay, map, IS_PROVISIONAL | IS_CONFIRMED, PROVISIONAL);
    overlay.keys.push({ name: "provisional", border: PROVISIONAL, tip: "No evidence of activation. Even a run with no task usually shows some outlines." });
  },
  decreases({ colours, keys }, map, z) {
    if (!z?.signed) return;
    z.steps.forEach((steps, place) => {
      if (-steps * z.step > DECREASE_Z) colours[place] = shade(COOL, -steps * z.step, DECREASE_Z, 8);
    });
    keys.push(ramp("decrease", -DECREASE_Z, COOL, -8));
  },
  unthresholded(overlay, map, z) {
    z?.steps.forEach((steps, place) => {
      if (!steps || (steps < 0 && !z.signed)) return;
      const size = Math.abs(steps * z.step);
      overlay.colours[place] = faded(shade(steps > 0 ? EXPLORED : COOL, size, 0, 8), Math.min(size / OPAQUE_Z, 1) ** 2);
    });
    outline(overlay, map, IS_CONFIRMED, "#fff");
    if (z?.signed) overlay.keys.push(ramp("z", 0, COOL, -8));
    overlay.keys.push(ramp("z", 0, EXPLORED, 8), { name: "confirmed", border: "#fff", tip: "Only what is inside the white outline is confirmed." });
  },
};

let latest = { inputs: [] };

/** `colours` and `outlined` have an entry for each voxel of the grid. Null if there is no map. */
export function overlayOf({ grid, shown: wanted, z, layer, opinion }) {
  const shown = wanted.filter(({ map }) => map);
  if (!grid || !shown.length) return null;
  const inputs = [grid, z, layer, ...shown.flatMap(({ map, scale }) => [map, scale])];
  if (inputs.length === latest.inputs.length && inputs.every((input, i) => input === latest.inputs[i])) return latest;
  latest = { inputs, colours: new Uint32Array(grid.size), keys: [] };
  LAYERS[layer]?.(latest, shown[0].map, z);
  if (layer !== "unthresholded") fillActive(latest, shown, opinion ? IS_PROVISIONAL : IS_CONFIRMED);
  return latest;
}
