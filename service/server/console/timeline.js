// The trace of head movement, which is also the way back to any volume, and the film.

import { chart, leftOut, qualityPoints } from "./charts.js";
import { $, clock, decode, fixed, say } from "./dom.js";
import { request } from "./link.js";
import { choose, chosen, imagePath, redraw } from "./state.js";

const FRAME_MS = 125;
let [run, plot, timer] = [null, null, 0];
// The volume on screen stays there until the next has come, so that a film does not flicker.
let [frame, fetching] = [null, false];

const review = (index) => choose({ volume: Math.min(Math.max(index, 0), run.index), playing: false });

/** Shows the volume at which an alert was raised, with the views free to go to its faulty slice. */
export function reviewAlert({ index }) {
  $("change").checked = false;
  review(index);
  choose({ place: null, centre: null });
}

const leave = () => choose({ volume: null, playing: false });

async function fetchFrame(path, of, index) {
  fetching = true;
  const began = performance.now();
  try {
    const volume = await request(path);
    frame = { ...volume, path, of, levels: decode(volume.grey) };
  } catch (error) {
    frame = { path, of, index, error: error.message };
  }
  fetching = false;
  advanceIn(FRAME_MS - (performance.now() - began));
  redraw();
}

function advanceIn(milliseconds) {
  clearTimeout(timer);
  timer = setTimeout(() => {
    // The film stops at the newest volume, or when nobody can see it.
    if (!chosen.playing || fetching) return;
    if (document.hidden || chosen.volume >= run.index) choose({ playing: false });
    else choose({ volume: chosen.volume + 1 });
  }, milliseconds);
}

function describe({ index, error, acquired, quality }) {
  const moved = quality?.filtered_displacement ?? quality?.framewise_displacement;
  const slices = (fault, numbers) => numbers?.length && `${fault} in ${numbers.length} slice${numbers.length > 1 ? "s" : ""}`;
  const kind = error ?? (acquired ? "as acquired" : "motion-corrected, since the original was not kept");
  const notes = [moved > run.usable_fd_mm && `moved ${fixed(moved, 1)} mm`, slices("spike", quality?.spikes), slices("dropout", quality?.dropouts)];
  return [`Volume ${index + 1} at ${clock((index + 1) * run.tr)}, ${kind}`, ...notes].filter(Boolean).join(" · ");
}

/** The earlier volume to show, if one is chosen and has come. The words are always of that volume. */
export function wantVolume(shown) {
  run = shown;
  $("review").hidden = chosen.volume === null;
  if (chosen.volume === null) $("change").checked = false;
  if (chosen.volume === null) return (frame = null);
  const path = imagePath(run, "volume", { index: chosen.volume, show: $("change").checked ? "change" : "volume" });
  if (frame?.of !== run.id) frame = null;
  if (frame?.path !== path && !fetching) fetchFrame(path, run.id, chosen.volume);
  if (frame) frame.quality ??= run.rows.find((row) => row.quality.index === frame.index)?.quality;
  say($("review-note"), frame ? describe(frame) : "");
  say($("back"), run.ended_by ? "Back to the map" : "Back to live");
  return frame?.levels ? frame : null;
}

export function showTimeline() {
  const latest = run?.rows.at(-1)?.quality ?? {};
  const moved = latest.filtered_displacement ?? latest.framewise_displacement;
  const figures = [
    moved != null && !run.ended_by && `${fixed(moved, 2)} mm`,
    latest.usable_share != null && `${Math.round(100 * latest.usable_share)}% usable`,
    run?.goal_minutes && `${clock(60 * (latest.usable_minutes ?? 0))} of the ${clock(60 * run.goal_minutes)} goal`,
  ];
  say($("movement"), figures.filter(Boolean).join(" · "));
  $("movement").hidden = !figures.some(Boolean);
  $("movement").className = !run?.ended_by && moved > run?.usable_fd_mm ? "high" : "";
  $("play").disabled = run?.reference_index == null;
  say($("play"), chosen.playing ? "Pause" : "Play volumes");
  $("previous").hidden = $("next").hidden = chosen.volume === null;
  const place = Math.max(chosen.volume ?? run?.index ?? 0, 0) + 1;
  Object.assign($("fd"), {
    ariaValueMax: Math.max((run?.index ?? 0) + 1, 1),
    ariaValueNow: place,
    ariaValueText: chosen.volume === null ? "The map" : `Volume ${place}`,
  });

  const filtered = qualityPoints(run, (q) => q.filtered_displacement);
  const lines = [{ colour: filtered.length ? "#566379" : "#e8ecf2", points: qualityPoints(run, (q) => q.framewise_displacement) }];
  if (filtered.length) lines.push({ colour: "#e8ecf2", points: filtered });
  const limits = [{ colour: "#f2b134", value: run?.usable_fd_mm }];
  plot = chart("fd", run, "", lines, { least: 2 * (run?.usable_fd_mm || 0.5), marks: leftOut(run), limits, unit: " mm" });
  if (plot && chosen.volume !== null) {
    plot.context.fillStyle = "#c9a7ff";
    plot.context.fillRect(plot.x((chosen.volume + 0.5) * run.tr) - 1, plot.top, 2, plot.bottom - plot.top);
  }
}

const canReview = () => plot && run.reference_index !== null;
const stepBy = (volumes) => review((chosen.volume ?? run.index + 1) + volumes);

// A finger that scrolls the page must not leave the live map, so it has to tap or drag sideways.
$("fd").onclick = $("fd").onpointermove = ({ type, buttons, offsetX, pointerType, movementX, movementY }) => {
  const dragged = buttons & 1 && (pointerType === "mouse" || Math.abs(movementX) > Math.abs(movementY));
  if ((type === "click" || dragged) && canReview()) review(Math.floor((offsetX - plot.x(0)) / (plot.x(run.tr) - plot.x(0))));
};
$("fd").onkeydown = ({ key }) => {
  const by = { ArrowLeft: -1, ArrowRight: 1, ArrowDown: -1, ArrowUp: 1, PageDown: -10, PageUp: 10, Home: -Infinity, End: Infinity }[key];
  if (!by || !canReview()) return true;
  stepBy(by);
  return false;
};
$("previous").onclick = () => stepBy(-1);
$("next").onclick = () => stepBy(1);
$("play").onclick = () => {
  if (chosen.playing) return choose({ playing: false });
  review(chosen.volume === null || chosen.volume >= run.index ? 0 : chosen.volume);
  choose({ playing: true });
  advanceIn(FRAME_MS);
};
$("change").onchange = redraw;
$("back").onclick = leave;
addEventListener("keydown", ({ key }) => key === "Escape" && !document.querySelector("dialog[open]") && leave());
