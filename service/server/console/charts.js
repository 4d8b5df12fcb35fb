// Traces over the run, all on one time axis.

import { hue } from "./colours.js";
import { $, clock, fresh, rem, write } from "./dom.js";

const span = (run) => Math.max(run.planned ?? 0, run.index + 1, 30) * run.tr;

/** A function from a condition's name to its colour. */
export function conditionColours(run) {
  const names = [...new Set(run.events.map((event) => event.trial_type))];
  return (name) => (names.includes(name) ? hue(names.indexOf(name)) : undefined);
}

export const qualityPoints = (run, read) =>
  (run?.rows ?? []).map(({ quality }) => [quality.index, read(quality)]).filter(([, value]) => Number.isFinite(value));

export const leftOut = (run) =>
  (run?.rows ?? []).map((row) => row.quality).filter((q) => q.excluded && q.excluded !== "settling").map((q) => q.index);

function paintEvents(context, run, x, top, height, alpha) {
  const colour = conditionColours(run);
  context.globalAlpha = alpha;
  for (const { onset, duration, trial_type } of run.events) {
    const [from, to] = [Math.max(onset, 0), Math.min(onset + duration, span(run))];
    context.fillStyle = colour(trial_type);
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

/** Draws the title, the key and the empty plot; returns the context and the plot's edges. */
export function paper(id, title, keys = []) {
  const { context, width, height } = fresh($(id));
  const unit = rem();
  let [at, line] = [write(context, title, 0, 0.6 * unit, "#e8ecf2") + 0.8 * unit, 0.6 * unit];
  for (const { name, colour } of keys.filter((key) => key.name)) {
    if (at + context.measureText(name).width > width && line < height / 4) [at, line] = [0, line + unit];
    at += write(context, name, at, line, colour) + 0.6 * unit;
  }
  const [left, right, top, bottom] = [(title ? 2.3 : 3.4) * unit, width - 2, title ? line + 0.8 * unit : 0.3 * unit, height - 1.1 * unit];
  context.fillStyle = "#0b0e13";
  context.fillRect(left, top, right - left, bottom - top);
  return { context, left, right, top, bottom, unit };
}

/** Labels a vertical axis that holds these values, and returns the height of a value. */
export function valueAxis({ context, left, top, bottom, unit }, values, least, signed, suffix = "") {
  const extreme = (sign) => roundUp(values.reduce((most, value) => Math.max(most, sign * value), least));
  const [high, low] = [extreme(1), signed ? -extreme(-1) : 0];
  write(context, high + suffix, left - 4, top + 0.35 * unit, undefined, "right");
  write(context, low, left - 4, bottom - 0.35 * unit, undefined, "right");
  return (value) => bottom - ((value - low) / (high - low)) * (bottom - top);
}

/** The same for numbers of any size, which may lie far from zero. */
function fittedAxis({ context, left, top, bottom, unit }, values) {
  const [least, most] = [Math.min, Math.max].map((pick) => values.reduce((a, b) => pick(a, b)));
  const step = 10 ** Math.floor(Math.log10(Math.max(most - least || Math.abs(most) || 1, 1e-9 * Math.abs(most), 1e-30)));
  const low = Math.floor(least / step) * step;
  const high = Math.max(Math.ceil(most / step) * step, low + step);
  for (const [value, y] of [[high, top + 0.35 * unit], [low, bottom - 0.35 * unit]]) {
    const text = String(Number(value.toPrecision(10)));
    // A long label is squeezed into the margin, or else goes inside the plot.
    const fits = context.measureText(text).width <= 1.3 * left;
    Object.assign(context, { fillStyle: "#9aa6b8", textAlign: fits ? "right" : "left" });
    context.fillText(text, fits ? left - 3 : left + 4, y, fits ? left - 3 : undefined);
  }
  return (value) => bottom - ((value - low) / (high - low)) * (bottom - top);
}

/** A `paper` with the run's time axis, `x`; null if there is no run. */
export function frame(id, run, title, keys) {
  const plot = paper(id, title, keys);
  if (!run) return null;
  const { context, left, right, bottom, unit } = plot;
  const x = (seconds) => left + (seconds / span(run)) * (right - left);
  const tick = [15, 30, 60, 120, 300, 600, 1800].find((step) => span(run) / step <= 7) ?? span(run) / 5;
  for (let time = 0; x(time) < right - unit; time += tick) {
    write(context, clock(time), x(time), bottom + 0.65 * unit, undefined, "center");
  }
  return { ...plot, x };
}

/** A line has `points` of [index, value]; a gap in the indices breaks it. Returns the `frame`. */
export function chart(id, run, title, lines, { least, signed = false, fitted = false, limits = [], marks = [], unit: suffix }) {
  const plot = frame(id, run, title, [...lines, ...limits]);
  if (!plot) return null;
  const { context, x, left, right, top, bottom, unit } = plot;
  const values = lines.flatMap(({ points }) => points.map(([, value]) => value));
  const y = fitted ? fittedAxis(plot, values) : valueAxis(plot, values, least, signed, suffix);
  paintEvents(context, run, x, top, bottom - top, 0.13);
  context.fillStyle = "#ff6b4a";
  for (const index of marks) context.fillRect(x((index + 0.5) * run.tr) - 1, top, 2, 0.4 * unit);
  for (const { value, colour } of limits.filter((limit) => limit.value && y(limit.value) >= top)) {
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
    // A value with none beside it, such as one for each block, would be no line at all.
    context.fillStyle = colour;
    points.forEach(([index, value], i) => {
      const alone = points[i - 1]?.[0] !== index - 1 && points[i + 1]?.[0] !== index + 1;
      if (alone) context.fillRect(x((index + 0.5) * run.tr) - 1.5, y(value) - 1.5, 3, 3);
    });
  }
  return plot;
}
