// Which maps are on screen: the controls that choose them, and their fetching.

import { CONFIRMED, EXPLORED, gradient } from "./colours.js";
import { $, decode, element, options, rebuild, swatch } from "./dom.js";
import { Grid } from "./grid.js";
import { Resource } from "./link.js";
import { choose, chosen, imagePath, known, refresh } from "./state.js";

const SHOWN_AT_FIRST = 3;
const OWN_LAYERS = { "ruled-out": "With ruled out" };
const EXPLORING_LAYERS = { provisional: "With provisional", decreases: "With decreases", unthresholded: "Unthresholded" };
const DETECTORS = {
  bonferroni: "Each voxel, strict (Bonferroni)", fdr: "Each voxel, false discovery rate", rft: "Smoothed, random field theory",
  mrf: "Markov random field", ffm: "Fuzzy feature model", cfcm: "Fuzzy clustering", wcfcm: "Weighted fuzzy clustering",
};
export const [IS_PROVISIONAL, IS_CONFIRMED] = [1, 2];

/** Adds `active`, which gives each active voxel's tiers and z by its place in the grid. */
function readMap(map) {
  const active = new Map();
  if (map.voxels) {
    const [z, tiers] = [decode(map.z, Float32Array), decode(map.tiers)];
    decode(map.voxels, Uint32Array).forEach((place, i) => active.set(place, { z: z[i], tiers: tiers[i] }));
  }
  return { ...map, active };
}

const fetchedGrid = new Resource(refresh, (grid) => new Grid(grid));
const fetchedMaps = CONFIRMED.map(() => new Resource(refresh, readMap));
const fetchedZ = new Resource(refresh, (image) => ({ ...image, steps: decode(image.steps, Int8Array) }));

function showLayers(run, runs) {
  const repeats = run && runs.some((each) => each.protocol === run.protocol && each.id !== run.id);
  const opinions = (known.status?.detectors ?? []).map((name) => [name, DETECTORS[name] ?? name]);
  if (repeats) opinions.push(["repeats", "Across repeats"]);
  else if (chosen.layer === "repeats" && run) chosen.layer = "";
  const shown = opinions.filter(([name]) => name === chosen.layer);
  options($("opinion"), [["", "None"], ...opinions], shown.length ? chosen.layer : "");
  const listed = (pairs) => pairs.map(([value, text]) => new Option(text, value));
  rebuild($("layer"), shown, () => [
    ...listed([["", "Confirmed"], ...Object.entries(OWN_LAYERS)]),
    element("optgroup", { label: "Explore" }, ...listed([...Object.entries(EXPLORING_LAYERS), ...shown])),
  ]);
  if ($("layer").value !== chosen.layer) $("layer").value = chosen.layer;
  return run?.contrasts.length ? chosen.layer : "";
}

/** Several contrasts can be shown only as confirmed maps. Returns those on show, with their scales. */
function showContrasts(all, layer, opinion) {
  const picked = (chosen.contrasts ?? []).filter((name) => all.includes(name));
  const names = (picked.length ? picked : all.slice(0, all.length > SHOWN_AT_FIRST ? 1 : all.length)).slice(0, layer ? 1 : Infinity);
  const scale = (name) => (opinion || layer === "unthresholded" ? EXPLORED : CONFIRMED[layer ? 0 : (all.length > CONFIRMED.length ? names : all).indexOf(name)]);
  const toggle = (name) => {
    const others = names.filter((other) => other !== name);
    const contrasts = layer || !others.length ? [name] : names.includes(name) ? others : [...others, name].slice(-CONFIRMED.length);
    choose({ contrasts, place: chosen.place?.contrast ? null : chosen.place });
  };
  rebuild($("contrasts"), [all, names, layer], () => all.map((name) => element("button",
    { ariaPressed: String(names.includes(name)), onclick: () => toggle(name) },
    swatch(names.includes(name) ? gradient(scale(name)) : ""), name)));
  return names.map((contrast) => ({ contrast, scale: scale(contrast) }));
}

/** The maps to show, as far as they have come, and where the crosshair is in them. */
export function wantMaps(run, runs) {
  const layer = showLayers(run, runs);
  const opinion = Boolean(layer) && !(layer in OWN_LAYERS || layer in EXPLORING_LAYERS);
  const pooled = Boolean(run?.pooled.length) && chosen.pooled && !opinion;
  const reviewing = chosen.volume !== null;
  $("scope").hidden = !run?.pooled.length || reviewing;
  for (const button of $("scope").children) {
    button.ariaPressed = String((button.value === "pooled") === pooled);
    button.disabled = opinion && button.value === "pooled";
  }
  $("contrasts").hidden = reviewing;
  $("layer").hidden = reviewing || !run?.contrasts.length;

  const version = `${run?.index} ${run?.saved} ${run?.anatomy} ${run?.after}`;
  // What is worked out in the background may be ready at any time.
  const slowVersion = `${version} ${known.status?.sidelines}`;
  const shown = showContrasts(run?.contrasts ?? [], layer, opinion).map(({ contrast, scale }, i) => {
    const query = pooled && run.pooled.includes(contrast) ? { contrast, runs: "pooled" } : { contrast };
    const path = layer === "repeats" ? imagePath(run, "repeats", query)
      : opinion ? imagePath(run, "opinion", { ...query, detector: layer })
      : imagePath(run, "map", layer === "ruled-out" || layer === "provisional" ? query : { ...query, only: "confirmed" });
    const map = fetchedMaps[i].want(path, opinion ? slowVersion : version);
    return { contrast, scale, query, map, error: fetchedMaps[i].error };
  });
  for (const unused of fetchedMaps.slice(shown.length)) unused.want(null);
  const wholeZ = (layer === "decreases" || layer === "unthresholded") && !reviewing;
  const z = fetchedZ.want(wholeZ && imagePath(run, "z", shown[0].query), version);
  const grid = fetchedGrid.want(imagePath(run, "grid"));
  if (grid) grid.sidesKnown = run.sides_known !== false;
  const maps = { grid, shown, z, layer, opinion, pooled, version, slowVersion, exploring: opinion || layer in EXPLORING_LAYERS };
  return grid ? { ...maps, ...locate(run, maps) } : maps;
}

/** The region that was chosen by its peak. The peak may have moved within it since. */
function regionAt(place, grid, shown, opinion) {
  const map = place?.mm && shown.find(({ contrast }) => contrast === place.contrast)?.map;
  if (!map) return null;
  const regions = map.regions.filter(({ tier }) => tier === place.tier);
  const byPeak = new Map(regions.map((region) => [grid.place(grid.toVoxel(region.peak_mm)), region]));
  const start = grid.toVoxel(place.mm);
  const tier = place.tier === "confirmed" && !opinion ? IS_CONFIRMED : IS_PROVISIONAL;
  let found = byPeak.get(grid.place(start));
  if (!found) grid.reaches(start, (at) => map.active.get(at)?.tiers & tier, (at) => (found = byPeak.get(at)));
  return found;
}

/** `atCursor` is the contrast, if any, that is confirmed at the crosshair. */
function locate(run, { grid, shown, opinion }) {
  const largest = shown.flatMap(({ contrast, map }) => (map?.regions ?? [])
    .filter(({ tier }) => opinion || tier === "confirmed")
    .map(({ peak_mm, tier }) => ({ mm: peak_mm, tier, contrast })))[0];
  const region = regionAt(chosen.place ?? largest, grid, shown, opinion);
  if (region && chosen.place) chosen.place.mm = region.peak_mm;
  const place = chosen.place ?? largest;
  const mm = place?.mm ?? run.centres[place?.region];
  const cursor = place?.voxel ?? (mm ? grid.toVoxel(mm) : grid.centre);
  const confirmed = shown.filter(({ map }) => !opinion && map?.active.get(grid.place(cursor))?.tiers & IS_CONFIRMED);
  return { place, label: region?.label?.split("; ")[0], cursor, atCursor: confirmed.find(({ contrast }) => contrast === place?.contrast) ?? confirmed[0] };
}

$("layer").onchange = $("opinion").onchange = ({ target }) => choose({ layer: target.value, place: chosen.place?.tier === "provisional" ? null : chosen.place });
$("scope").onclick = ({ target }) => target.value && choose({ pooled: target.value === "pooled" });
