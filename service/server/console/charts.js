// Traces over the run, all on one time axis.

import { GREY, HUES } from "./colours.js";
import { $, bitmap, clock, decode, fresh, rem, write } from "./dom.js";

const DEGREES = 180 / Math.PI;
const span = (run) => Math.max(run.planned ?? 0, run.index + 1, 30) * run.tr;

function paintEvents(context, run, x, top, height, alpha) {
  const names = [...new Set(run.events.map((event) => event.trial_type))];
  context.globalAlpha = alpha;
  for (const { onset, duration, trial_type } of run.events) {
    const [from, to] = [Math.max(onset, 0), Math.min(onset + duration, span(run))];
    context.fillStyle = HUES[names.indexOf(trial_type) % HUES.length];
    if (from <= to) context.fillRect(x(from), top, Math.max(x(to) - x(from), 1), height);
  }
  context.globalAlpha = 1;
}

export function drawParadigm(run) {
  const { context, width, height } = fresh($("paradigm"));
  context.fillStyle = "#2a3342";
  context.fillRect(0, 0, width, height);
  if (!run) return;
  const x = (seconds) => (seconds / span(run)) * width;
  const now = x((run.index + 1) * run.tr);
  context.fillStyle = "#566379";
  context.fillRect(0, 0, now, height);
  paintEvents(context, run, x, 0, height, 0.9);
  context.fillStyle = "rgba(11, 14, 19, 0.65)";
  context.fillRect(now, 0, width, height);
  context.fillStyle = "#fff";
  context.fillRect(Math.min(now, width - 3), 0, 3, height);
}

function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return Number((power * [1, 1.5, 2, 3, 4, 5, 6, 8, 10].find((step) => step * power >= value)).toPrecision(2));
}

/** Title, key and time axis; returns the context and the plot's geometry. */
function frame(id, run, title, keys = []) {
  const { context, width, height } = fresh($(id));
  const unit = rem();
  const [left, right, top, bottom] = [2.3 * unit, width - 2, 1.4 * unit, height - 1.1 * unit];
  let at = write(context, title, 0, 0.6 * unit, "#e8ecf2") + 0.8 * unit;
  for (const { name, colour } of keys) if (name) at += write(context, name, at, 0.6 * unit, colour) + 0.6 * unit;
  context.fillStyle = "#0b0e13";
  context.fillRect(left, top, right - left, bottom - top);
  if (!run) return null;
  const x = (seconds) => left + (seconds / span(run)) * (right - left);
  const tick = [15, 30, 60, 120, 300, 600, 1800].find((step) => span(run) / step <= 7) ?? span(run) / 5;
  for (let time = 0; x(time) < right - unit; time += tick) {
    write(context, clock(time), x(time), bottom + 0.65 * unit, undefined, "center");
  }
  return { context, x, left, right, top, bottom, unit };
}

/** A line has `points` of [index, value]; a gap in the indices breaks it. */
function chart(id, run, title, lines, { least, signed = false, limits = [], marks = [] }) {
  const plot = frame(id, run, title, [...lines, ...limits]);
  if (!plot) return;
  const { context, x, left, right, top, bottom, unit } = plot;
  const extreme = (sign) => lines.reduce(
    (most, { points }) => points.reduce((so, [, value]) => Math.max(so, sign * value), most), least);
  const [high, low] = [roundUp(extreme(1)), signed ? -roundUp(extreme(-1)) : 0];
  const y = (value) => bottom - ((value - low) / (high - low)) * (bottom - top);
  paintEvents(context, run, x, top, bottom - top, 0.13);
  write(context, high, left - 4, top + 0.35 * unit, undefined, "right");
  write(context, low, left - 4, bottom - 0.35 * unit, undefined, "right");
  context.fillStyle = "#ff6b4a";
  for (const index of marks) context.fillRect(x((index + 0.5) * run.tr) - 1, top, 2, 0.4 * unit);
  for (const { value, colour } of limits.filter((limit) => limit.value && limit.value <= high)) {
    context.fillStyle = colour;
    for (let at = left; at < right - 4; at += 8) context.fillRect(at, y(value), 4, 1);
  }
  for (const { points, colour, dash = [], weight = 1.3 } of lines) {
    Object.assign(context, { strokeStyle: colour, lineWidth: weight, lineJoin: "round" });
    context.setLineDash(dash);
    context.beginPath();
    points.forEach(([index, value], i) => {
      context[points[i - 1]?.[0] === index - 1 ? "lineTo" : "moveTo"](x((index + 0.5) * run.tr), y(value));
    });
    context.stroke();
  }
}

export function drawQuality(run) {
  const figures = (run?.rows ?? []).map((row) => row.quality);
  const points = (read) => figures.map((q) => [q.index, read(q)]).filter(([, value]) => Number.isFinite(value));
  const motion = ["x", "y", "z", "", "", ""].map((name, i) => ({
    name,
    colour: HUES[i % 3],
    dash: i < 3 ? [] : [2, 3],
    points: points((q) => q.motion?.[i] * (i < 3 ? 1 : DEGREES)),
  }));
  chart("motion", run, "Motion (mm; dotted, degrees)", motion, { least: 0.5, signed: true });

  const filtered = points((q) => q.filtered_displacement);
  const displacement = [{ colour: filtered.length ? "#566379" : "#e8ecf2", points: points((q) => q.framewise_displacement) }];
  if (filtered.length) displacement.push({ name: "filtered", colour: "#e8ecf2", points: filtered });
  const marks = figures.filter((q) => q.excluded && q.excluded !== "settling").map((q) => q.index);
  chart("fd", run, "FD (mm)", displacement, {
    least: 1,
    marks,
    limits: [
      { name: "usable below", colour: "#f2b134", value: run?.usable_fd_mm },
      { name: "left out above", colour: "#ff6b4a", value: run?.censor_fd_mm },
    ],
  });

  const dvars = points((q) => q.dvars);
  const recent = dvars.slice(-32).map(([, value]) => value).sort((a, b) => a - b);
  const limit = run?.censor_dvars && Math.max(run.censor_dvars * (recent[recent.length >> 1] ?? 0), 10);
  chart("dvars", run, "DVARS (brain = 1000)", [{ colour: "#e8ecf2", points: dvars }], {
    least: 1.1 * (limit || 10),
    marks,
    limits: [{ name: "left out above", colour: "#ff6b4a", value: limit }],
  });
  drawCarpet(run);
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

export function drawCourse(run, course) {
  const points = (values = []) => values.map((value, i) => [course.indices[i], value]);
  const lines = [{ name: "measured", colour: "#e8ecf2", points: points(course?.signal) }];
  if (run?.events.length) lines.push({ name: "model", colour: "#ffb020", weight: 2, points: points(course?.model) });
  chart("course", run, "Change (%)", lines, { least: 0.5, signed: true });
}
