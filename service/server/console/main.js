// Holds what is known and what the viewer has chosen, and redraws from those alone.

import { drawCourse, drawParadigm, drawQuality } from "./charts.js";
import { COOL, GREY, HOT, TSNR } from "./colours.js";
import { $, bitmap, count, decode, fixed, options } from "./dom.js";
import { showFindings } from "./findings.js";
import { Grid } from "./grid.js";
import { Resource, listen, request, runPath } from "./link.js";
import { drawNetwork } from "./network.js";
import { drawMosaic, drawViews, onPointing } from "./slices.js";
import { showAlerts, showFigures, showState } from "./status.js";
import { drawSurface, readSurface } from "./surface.js";
import { showVisit } from "./visit.js";

const known = { connected: null, status: null, live: null, trouble: null, edits: 0 };
const chosen = {
  run: decodeURIComponent(location.hash.slice(1)), // empty for the live one
  contrast: "",
  detector: "",
  underlay: "epi",
  tab: "mosaic",
  radiological: localStorage.radiological === "true",
  place: null, // {voxel}, {mm, tier} or {region}; null follows the largest confirmed region
  placeIn: null,
};
const withLevels = (image) => ({ ...image, levels: decode(image.grey) });
const fetched = {
  runs: new Resource(refresh),
  earlier: new Resource(refresh, ({ run, events, rows }) => ({ ...run, events, rows })),
  grid: new Resource(refresh, (grid) => new Grid(grid)),
  map: new Resource(refresh),
  underlay: new Resource(refresh, withLevels),
  course: new Resource(refresh),
  surface: new Resource(refresh, readSurface),
  network: new Resource(refresh),
};

let scheduled = false;
function redraw() {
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
function refresh() {
  if (waiting || scheduled) return;
  const now = performance.now();
  rested = Math.max(rested, now) + GAP_MS;
  waiting = true;
  setTimeout(() => ((waiting = false), redraw()), rested - now - BURST * GAP_MS);
}

function draw() {
  const { status, connected, trouble } = known;
  const earlier = chosen.run !== "";
  const run = earlier ? fetched.earlier.want(runPath(chosen.run), known.edits) : known.live;
  showState({ connected, status, run, earlier });
  showAlerts({ status, run, trouble }, (alert) => act(`alerts/${encodeURIComponent(alert.id)}/acknowledge`, {}));
  showVisit(known, act);
  showFigures(run);
  showMenus(run);
  drawParadigm(run);
  drawQuality(run);
  drawMaps(run);
}

function showMenus(run) {
  const { status, live } = known;
  const names = (list) => (list ?? []).map((name) => [name, name]);
  options($("protocol"), [["", "Automatic protocol"], ...names(status?.protocols)], status?.chosen ?? "");
  const runs = fetched.runs.want(status?.ready && "runs", `${live?.id} ${status?.saved}`) ?? [];
  const dated = (each) => new Date(each.started).toLocaleString("en-GB", { dateStyle: "short", timeStyle: "short" });
  options($("runs"), [["", "Latest run"], ...runs.map((each) => [each.id, `${each.run} · ${dated(each)}`])], chosen.run);

  const menu = (id, pairs) => {
    options($(id), pairs, pairs.some(([key]) => key === chosen[id]) ? chosen[id] : pairs[0]?.[0] ?? "");
  };
  menu("contrast", names(run?.contrasts));
  const repeats = run && runs.some((each) => each.protocol === run.protocol && each.id !== run.id);
  menu("detector", [["", "confirmed"], ...names(status?.detectors), ...(repeats ? [["repeats", "across repeats"]] : [])]);
  menu("underlay", [["epi", "EPI"], ["tsnr", "tSNR"], ...(run?.anatomy ? [["t1", "T1"]] : [])]);
  $("radiological").checked = chosen.radiological;
}

function drawMaps(run) {
  const [contrast, detector, under] = ["contrast", "detector", "underlay"].map((id) => $(id).value);
  const path = (part, query) => run && run.reference_index !== null && runPath(run.id, part, query);
  const version = `${run?.index} ${run?.saved} ${run?.anatomy}`;
  // What is worked out in the background may be ready at any time.
  const slowVersion = `${version} ${known.status?.sidelines}`;
  const grid = fetched.grid.want(path("grid"));
  const part = detector === "repeats" ? "repeats" : detector ? "opinion" : "map";
  const map = fetched.map.want(contrast && path(part, { contrast, detector }), detector ? slowVersion : version);
  const image = fetched.underlay.want(under !== "epi" && path(under), under === "tsnr" ? version : "");

  const first = map?.regions.find((region) => detector || region.tier === "confirmed");
  const place = chosen.placeIn === run?.id ? chosen.place : first && { mm: first.peak_mm, tier: first.tier };
  showFindings({ run, map, error: fetched.map.error, contrast, choice: place }, choose);
  let scene = null;
  if (grid) {
    const mm = place?.mm ?? run.centres[place?.region];
    const cursor = place?.voxel ?? (mm ? grid.toVoxel(mm) : grid.centre);
    const overlay = map?.voxels && (map.overlay ??= { ...grid.overlay(map, detector ? 1 : 2), palette: detector ? COOL : HOT });
    const underlay = { ...(image ?? grid.reference), palette: image?.top ? TSNR : GREY };
    scene = { grid, cursor, overlay, underlay, radiological: chosen.radiological, ruledOut: $("ruled-out").checked };
  }
  drawViews(scene);
  showLegend(scene, map);

  const tier = detector ? "" : place?.tier ?? "";
  const query = place?.region ? { region: place.region } : scene && { contrast, tier, voxel: grid.place(scene.cursor) };
  const course = fetched.course.want(scene && path("course", query), version);
  drawCourse(run, course);
  const what = !course ? "" : course.voxels === 0 ? "outside the brain" : course.voxels > 1 ? `${count(course.voxels)} voxels` : "voxel at the crosshair";
  $("course-title").textContent = ["Time course", place?.region ?? what].filter(Boolean).join(" · ");
  const z = course?.z == null ? "" : ` · z ${fixed(course.z, 1)}`;
  $("cursor").textContent = scene ? `${grid.toMm(scene.cursor).map(Math.round).join(", ")} mm${z}` : "";

  for (const button of $("tabs").querySelectorAll("button")) {
    button.ariaPressed = String(button.dataset.tab === chosen.tab);
    $(button.dataset.tab).hidden = button.dataset.tab !== chosen.tab;
  }
  const tabs = {
    mosaic: () => drawMosaic(scene),
    surface: () => drawSurface(scene, fetched.surface.want(path("surface"), run?.anatomy), redraw),
    network: () => drawNetwork(fetched.network.want(path("connectivity"), slowVersion)),
  };
  $("tab-note").textContent = tabs[chosen.tab]() ?? "";
}

function showLegend(scene, map) {
  const { overlay, underlay } = scene ?? {};
  const [name, low, high, palette] = underlay?.top ? ["tSNR", 0, underlay.top, TSNR]
    : [map?.scale ?? `${map?.detector ?? "confirmed"}, z`, overlay?.low ?? 2, overlay?.high ?? 6, overlay?.palette ?? HOT];
  [$("scale-name").textContent, $("low").textContent, $("high").textContent] = [name, low, high];
  $("colours").getContext("2d").drawImage(bitmap(256, 1, (pixels) => pixels.set(palette)), 0, 0, 128, 1);
  $("outline").hidden = $("silent").hidden = $("detector").value !== "";
}

function choose(place) {
  Object.assign(chosen, { place, placeIn: chosen.run || known.live?.id });
  redraw();
}

async function act(path, body) {
  try {
    await request(path, body);
  } catch (error) {
    known.trouble = `That did not reach the service: ${error.message}`;
    setTimeout(() => (known.trouble = null), 5000);
  }
  setTimeout(() => (known.edits++, redraw()), 200);
}

for (const id of ["contrast", "detector", "underlay"]) {
  $(id).onchange = () => {
    chosen[id] = $(id).value;
    if (id === "contrast" && !chosen.place?.voxel) chosen.placeIn = null;
    redraw();
  };
}
$("protocol").onchange = () => act("next", { protocol: $("protocol").value || null });
$("runs").onchange = () => (location.hash = encodeURIComponent($("runs").value));
$("radiological").onchange = () => {
  localStorage.radiological = chosen.radiological = $("radiological").checked;
  redraw();
};
$("ruled-out").onchange = redraw;
$("tabs").onclick = ({ target }) => {
  chosen.tab = target.dataset.tab ?? chosen.tab;
  redraw();
};
addEventListener("hashchange", () => {
  chosen.run = decodeURIComponent(location.hash.slice(1));
  redraw();
});
addEventListener("resize", redraw);
onPointing((voxel) => choose({ voxel }));

listen(
  ({ status, run, from, rows, events }) => {
    const same = run && run.id === known.live?.id;
    // A run that begins takes over the screen.
    if (known.status && status.running && status.run !== known.status.run) location.hash = "";
    if (run) {
      const before = same ? known.live : { rows: [], events: [] };
      known.live = { ...run, rows: before.rows.slice(0, from).concat(rows), events: events ?? before.events };
    } else if (status.run === null) {
      known.live = null;
    }
    Object.assign(known, { status, connected: true });
    refresh();
  },
  () => {
    known.connected = false;
    redraw();
  },
);
