// The quality pane: the latest figures, and their traces.

import { chart, frame, leftOut, qualityPoints } from "./charts.js";
import { GREY, HUES } from "./colours.js";
import { $, bitmap, clock, count, decode, element, fixed, rebuild } from "./dom.js";

const DEGREES = 180 / Math.PI;
const TIPS = {
  "Movement": "How far the head moved since the last volume. It is usually under 0.2 mm.",
  "From start": "How far the head is from where it began. It is usually under 1 mm; over 3 mm, reposition.",
  "tSNR": "The signal over its noise in time, in a typical voxel. It is usually 40 to 100 with 3 mm voxels; under 15 is poor.",
  "Usable": "The scan time with little movement and no faulty slice, and its share of the run. It is usually over 90%.",
  "To the goal": "How much more scanning gives the usable time that the protocol asks for. With a still subject, it is the goal less the time so far.",
  "Signal drift": "How much the brain's mean signal has changed since the start. It is usually within 2%, and the model takes it out.",
  "Ghost": "The brightness of the head's faint copy in the air, compared with the brain. It is usually under 5%; over 10% is a scanner fault.",
  "Task motion": "How closely the head's movement follows the task, from 0 to 1. It is usually under 0.5; over 0.7, movement can pass for activation.",
  "Bad slices": "How many slices have had a spike or lost their signal. There are usually none.",
  "Missing": "How many volumes never arrived from the scanner. There are usually none.",
};

function showFigures(run) {
  const q = run?.rows.at(-1)?.quality ?? {};
  const moved = q.filtered_displacement ?? q.framewise_displacement;
  const total = (read) => run?.rows.reduce((sum, row) => sum + read(row.quality), 0) ?? 0;
  const missing = total((each) => each.missing);
  const forecast = q.minutes_to_goal == null ? "–" : q.minutes_to_goal ? clock(60 * q.minutes_to_goal) : "met";
  const figures = [
    ["Movement", fixed(moved, 2), "mm", moved > run?.usable_fd_mm],
    ["From start", fixed(q.drift_mm, 1), "mm", q.drift_mm > 2],
    ["tSNR", fixed(q.tsnr, 0), ""],
    ["Usable", run ? clock(60 * (q.usable_minutes ?? 0)) : "–", q.usable_share ? `${fixed(100 * q.usable_share, 0)}%` : "", q.usable_share && q.usable_share < 0.7],
    run?.goal_minutes ? ["To the goal", forecast, ""] : ["Signal drift", fixed(q.signal_drift, 1), "%"],
    ["Ghost", fixed(q.ghost_ratio == null ? null : Math.max(100 * q.ghost_ratio, 0), 1), "%", q.ghost_ratio > 0.1],
    ["Task motion", fixed(q.task_motion, 2), "r"],
    ["Bad slices", run ? count(total((each) => each.spikes.length + each.dropouts.length)) : "–", ""],
    ["Missing", run ? count(missing) : "–", "vol.", missing > 0],
  ];
  // Only the values are replaced, so that a tooltip stays open.
  rebuild($("figures"), figures.map(([name]) => name), () => figures.map(([name]) => {
    const figure = element("div", { tabIndex: 0 }, element("dt", {}, name), element("dd"));
    figure.dataset.tip = TIPS[name];
    return figure;
  }));
  $("figures").querySelectorAll("dd").forEach((cell, i) => {
    const [, value, unit, high] = figures[i];
    cell.className = high ? "high" : "";
    cell.replaceChildren(`${value} `, element("small", {}, unit));
  });
}

function drawCarpet(run) {
  const plot = frame("carpet", run, "Carpet (voxels by time, ±3%)");
  const rows = run?.rows.filter((row) => row.carpet) ?? [];
  if (!plot || !rows.length) return;
  const columns = rows.map((row) => (row.levels ??= decode(row.carpet)));
  const [width, height] = [run.index + 1, columns[0].length];
  const image = bitmap(width, height, (pixels) => {
    for (let y = 0; y < height; y++) {
      const mean = columns.reduce((sum, column) => sum + column[y], 0) / columns.length;
      columns.forEach((column, i) => {
        const level = Math.min(Math.max(128 + 2.13 * (column[y] - mean), 0), 255);
        pixels[(height - 1 - y) * width + rows[i].quality.index] = GREY[Math.round(level)];
      });
    }
  });
  const { context, x, left, top, bottom } = plot;
  context.imageSmoothingEnabled = width > x(width * run.tr) - left;
  context.drawImage(image, left, top, x(width * run.tr) - left, bottom - top);
}

export function showQuality(run) {
  showFigures(run);
  const motion = ["x", "y", "z", "", "", ""].map((name, i) => ({
    name,
    colour: HUES[i % 3],
    dash: i < 3 ? [] : [2, 3],
    points: qualityPoints(run, (q) => q.motion?.[i] * (i < 3 ? 1 : DEGREES)),
  }));
  chart("motion", run, "Position (mm; dotted, degrees)", motion, { least: 0.5, signed: true });

  const dvars = qualityPoints(run, (q) => q.dvars);
  const recent = dvars.slice(-32).map(([, value]) => value).sort((a, b) => a - b);
  const limit = run?.censor_dvars && Math.max(run.censor_dvars * (recent[recent.length >> 1] ?? 0), 10);
  chart("dvars", run, "DVARS (brain = 1000)", [{ colour: "#e8ecf2", points: dvars }], {
    least: 1.1 * (limit || 10),
    marks: leftOut(run),
    limits: [{ name: "left out above", colour: "#ff6b4a", value: limit }],
  });
  drawCarpet(run);
}
