// The image panel: what lies under the map, how it is shown, and the key.

import { DIM, GREY, TSNR, gradient } from "./colours.js";
import { $, decode, element, fixed, millimetres, options, rebuild, say, swatch } from "./dom.js";
import { resetDisplay } from "./gestures.js";
import { Resource } from "./link.js";
import { drawNetwork } from "./network.js";
import { overlayOf } from "./overlay.js";
import { drawMosaic, drawViews, mainAxis } from "./slices.js";
import { choose, chosen, imagePath, redraw, refresh } from "./state.js";
import { drawSurface, readSurface } from "./surface.js";

const WARNINGS = {
  provisional: "Exploring: outlines are not confirmed",
  decreases: "Exploring: blue is not confirmed",
  unthresholded: "Exploring: colour is not confirmed",
};
const SLICE_TABS = ["views", "large", "mosaic"];
const fetchedImage = new Resource(refresh, (image) => ({ ...image, levels: decode(image.grey) }));
const fetchedSurface = new Resource(refresh, readSurface);
const fetchedNetwork = new Resource(refresh);

function windowed(scale) {
  const [level, width] = [$("level").valueAsNumber, $("window").valueAsNumber];
  return scale.map((_, value) => scale[Math.min(Math.max(Math.round(128 + (256 * (value - level)) / width), 0), 255)]);
}

/** All that a view is drawn from. `volume` is an earlier volume, which is shown without the map. */
function sceneOf(run, maps, volume) {
  const kinds = [["epi", "EPI"], ["tsnr", "tSNR"], ...(run?.anatomy ? [["t1", "T1"]] : [])];
  const kind = kinds.some(([key]) => key === chosen.underlay) ? chosen.underlay : "epi";
  options($("underlay"), kinds, kind);
  const reviewing = chosen.volume !== null;
  const fetched = fetchedImage.want(kind !== "epi" && !reviewing && imagePath(run, kind), kind === "tsnr" ? maps.version : "");
  const { grid } = maps;
  const image = reviewing ? volume : fetched ?? grid?.reference;
  if (!grid || !image) return null;
  const faults = reviewing ? [...(volume.quality?.spikes ?? []), ...(volume.quality?.dropouts ?? [])] : [];
  const faulty = faults.map((number) => grid.sliceNumbers.indexOf(number));
  // Until the operator points elsewhere, the views go through the faulty slice.
  const cursor = faulty.length && !chosen.place && !chosen.playing ? maps.cursor.with(grid.sliceAxis, faulty[0]) : maps.cursor;
  return {
    grid,
    cursor,
    faulty,
    // Spikes and ghosts show best in the air around the head.
    box: reviewing ? grid.shape.map((side) => [0, side]) : grid.box,
    underlay: { ...image, palette: windowed(image.top ? TSNR : reviewing ? GREY : DIM), smooth: !reviewing },
    overlay: reviewing ? null : overlayOf(maps),
    crosshair: !reviewing || Boolean(chosen.place),
    opacity: $("opacity").valueAsNumber,
    zoom: $("zoom").valueAsNumber,
    centre: chosen.centre ?? cursor.map((at) => at + 0.5),
    radiological: $("radiological").checked,
  };
}

function showLegend(scene) {
  const { top, change_percent: change } = scene?.underlay ?? {};
  // The ends of the scale follow the window and level.
  const end = (sign) => $("level").valueAsNumber + (sign * $("window").valueAsNumber) / 2;
  const scale = (name, colours, value, tip) => ({ name, low: value(end(-1)), high: value(end(1)), background: gradient(colours), tip });
  const keys = [...(scene?.overlay?.keys ?? [])];
  if (top) keys.push(scale("tSNR", TSNR, (level) => fixed((top * level) / 256, 0), "The signal over its noise in time; usually 40 to 100 in the brain."));
  if (change) keys.push(scale("change", GREY, (level) => `${fixed((change * (level - 128)) / 128, 0)}%`, "The change from the volume before. A still head gives an even grain."));
  rebuild($("legend"), keys, () => keys.map(({ name, low, high, background, border, tip }) => {
    const mark = swatch(background ?? "", high === undefined ? "" : "ramp");
    if (border) mark.style.border = `1.5px solid ${border}`;
    const key = element("span", { tabIndex: 0 }, ...(high === undefined ? [mark, name] : [`${name} ${low}`, mark, high]));
    key.dataset.tip = tip;
    return key;
  }));
}

function showCursor(scene, { z: whole, atCursor }) {
  const place = scene?.grid.place(scene.cursor);
  const z = !scene?.overlay ? null : whole ? whole.steps[place] * whole.step : atCursor?.map.active.get(place).z;
  // The whole map's z comes in a byte, which ends near 16.
  const beyond = whole && Math.abs(whole.steps[place]) === 127 ? " or beyond" : "";
  say($("cursor"), scene ? millimetres(scene.grid.toMm(scene.cursor)) + (z ? ` · z ${fixed(z, 1)}${beyond}` : "") : "");
}

export function showViewer(run, maps, volume) {
  const reviewing = chosen.volume !== null;
  const tab = reviewing && !SLICE_TABS.includes(chosen.tab) ? "views" : chosen.tab;
  const exploring = maps.exploring && !reviewing && tab !== "network";
  $("images").dataset.mode = reviewing ? "review" : exploring ? "exploring" : "";
  $("exploring").hidden = !exploring;
  say($("exploring"), maps.layer === "decreases" && maps.z?.signed === false ? "An F contrast has no decreases"
    : WARNINGS[maps.layer] ?? (maps.layer === "repeats" ? "Exploring: across repeats" : "Second opinion: not confirmed"));
  for (const button of $("tabs").children) {
    button.ariaPressed = String(button.dataset.tab === tab);
    button.disabled = reviewing && !SLICE_TABS.includes(button.dataset.tab);
  }
  $("views").hidden = tab !== "views" && tab !== "large";
  for (const id of ["mosaic", "surface", "network"]) $(id).parentElement.hidden = id !== tab;

  const scene = sceneOf(run, maps, volume);
  showLegend(tab === "network" ? null : scene);
  showCursor(scene, maps);
  const main = maps.grid ? mainAxis(maps.grid) : 2;
  const draw = {
    views: () => drawViews(scene, main, Math.min(...(maps.grid?.shape ?? [])) < 3),
    large: () => drawViews(scene, chosen.plane ?? main, true),
    mosaic: () => drawMosaic(scene),
    surface: () => drawSurface(scene, fetchedSurface.want(imagePath(run, "surface"), run?.anatomy), redraw),
    network: () => drawNetwork(fetchedNetwork.want(imagePath(run, "connectivity"), maps.slowVersion)),
  };
  say($("tab-note"), draw[tab]() ?? "");
}

$("tabs").onclick = ({ target: { dataset: { tab } } }) => tab && choose({ tab });
$("underlay").onchange = () => choose({ underlay: $("underlay").value });
for (const id of ["zoom", "level", "window", "opacity"]) $(id).oninput = redraw;
$("reset").onclick = resetDisplay;
$("radiological").checked = localStorage.radiological === "true";
$("radiological").onchange = () => {
  localStorage.radiological = $("radiological").checked;
  redraw();
};
