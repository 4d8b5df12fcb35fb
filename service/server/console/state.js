// What is known and what the operator has chosen. The page is drawn from these alone.

import { request, runPath } from "./link.js";
import { runName } from "./names.js";

export const known = { connected: null, status: null, live: null, trouble: null, edits: 0 };

/** The choices that belong to one run, and are dropped when another is shown. */
const ofRun = () => ({
  contrasts: null, // names; null shows the first few
  pooled: true,
  place: null, // {voxel}, {mm, tier, contrast} or {region}; null follows the largest region
  allRegions: false,
  volume: null, // an earlier volume to show in place of the map
  playing: false,
  plane: null, // the axis across the largest view; null suits the run's shape
  centre: null, // of the zoomed views, in voxels; null is the crosshair
});

export const chosen = {
  run: runName(location.hash.slice(1)), // empty for the latest one
  layer: "",
  underlay: "epi",
  tab: "views",
  pane: null,
  ...ofRun(),
};

export const forgetRun = () => Object.assign(chosen, ofRun());

export function choose(changes) {
  Object.assign(chosen, changes);
  redraw();
}

/** A path under a run. It changes when the run gets a new design, which drops what was fetched. */
export function imagePath(run, part, query = {}) {
  if (!run || run.reference_index === null) return null;
  return runPath(run.id, part, { ...query, revision: run.revision ?? 0 });
}

/** Posts to the API, and shows a failure in the banner. */
export async function act(path, body) {
  try {
    await request(path, body);
  } catch (error) {
    known.trouble = `That did not work: ${error.message}`;
    setTimeout(() => (known.trouble = null), 5000);
  }
  setTimeout(() => (known.edits++, redraw()), 200);
}

let [draw, scheduled] = [null, false];
export const drawWith = (callback) => (draw = callback);

export function redraw() {
  if (scheduled) return;
  scheduled = true;
  // A hidden tab gets no frames, but its title should still tell the state.
  (document.hidden ? setTimeout : requestAnimationFrame)(() => {
    scheduled = false;
    draw();
  });
}

// News is drawn at once, but a flood of it only so often: the service may share this machine.
const [GAP_MS, BURST] = [300, 3];
let [rested, waiting] = [0, false];
export function refresh() {
  if (waiting || scheduled) return;
  const now = performance.now();
  rested = Math.max(rested, now) + GAP_MS;
  waiting = true;
  setTimeout(() => ((waiting = false), redraw()), rested - now - BURST * GAP_MS);
}
