// The outputs pane: the feedback value, the decoder's probabilities, and a lab's own numbers.

import { chart, conditionColours, frame, leftOut, qualityPoints } from "./charts.js";
import { hue } from "./colours.js";
import { $, element, rebuild, write } from "./dom.js";

// Outputs that share a unit share a plot. The report groups them in the same way.
const FAMILIES = [["decoder_", "Decoder"], ["percent_change_", "Regions (%)"]];

export const hasOutputs = (run) => !!run?.rows.some(({ quality }) => Object.values(quality.outputs ?? {}).some(Number.isFinite));

const brief = (value) => (value == null ? "–" : String(Number(value.toPrecision(Math.abs(value) < 100 ? 3 : 6))));

function plots(run) {
  const names = new Set();
  for (const { quality } of run.rows) for (const name of Object.keys(quality.outputs ?? {})) names.add(name);
  names.delete("feedback_held"); // a flag, and the held value shows as a level stretch
  const found = new Map();
  for (const name of names) {
    const [prefix, title] = FAMILIES.find(([prefix]) => name.startsWith(prefix)) ?? ["", name];
    const points = qualityPoints(run, (quality) => quality.outputs?.[name]);
    if (!found.has(prefix || name)) found.set(prefix || name, { title, prefix, lines: [] });
    found.get(prefix || name).lines.push({ name: prefix && name.slice(prefix.length), points });
  }
  const rank = ({ title, prefix }) => (title === "feedback" ? 0 : prefix === "percent_change_" ? 2 : 1);
  return [...found.values()].filter(({ lines }) => lines.some(({ points }) => points.length)).sort((a, b) => rank(a) - rank(b));
}

/** Many probabilities would be a tangle of lines, so each gets a strip, underlined during its events. */
function drawStrips(id, run, lines) {
  const { context, x, left, right, top, bottom } = frame(id, run, "Decoder (brighter is likelier)");
  const height = (bottom - top) / lines.length;
  lines.forEach(({ name, points }, row) => {
    const y = top + row * height;
    context.fillStyle = "#2f7fb8";
    for (const [index, share] of points) {
      context.globalAlpha = Math.min(Math.max(share, 0), 1);
      context.fillRect(x(index * run.tr), y, x(run.tr) - left, height - 2);
    }
    context.globalAlpha = 1;
    context.fillStyle = "#e8ecf2";
    for (const { onset, duration } of run.events.filter((event) => event.trial_type === name)) {
      const from = x(Math.max(onset, 0));
      context.fillRect(from, y + height - 2, Math.max(x(onset + duration) - from, 1), 1);
    }
    write(context, name, right - 3, y + height / 2 - 1, "#e8ecf2", "right");
  });
}

export function showOutputs(run) {
  const shown = plots(run);
  rebuild($("outputs"), shown.map(({ title }) => title), () => shown.map(({ title, lines }, i) =>
    element("div", { className: lines.length > 3 ? "plot tall" : "plot" }, element("canvas", { id: `output-${i}`, role: "img", ariaLabel: title }))));
  const ofCondition = conditionColours(run);
  shown.forEach(({ title, prefix, lines }, i) => {
    if (prefix === "decoder_" && lines.length > 3) return drawStrips(`output-${i}`, run, lines);
    const coloured = lines.map((line, n) => ({
      ...line,
      colour: !prefix ? "#e8ecf2" : (prefix === "decoder_" && ofCondition(line.name)) || hue(n),
    }));
    const [index, latest] = lines[0].points.at(-1) ?? [];
    const heading = prefix ? title : `${title}: ${brief(index === run.index ? latest : null)}`;
    const isShare = title === "feedback" || prefix === "decoder_";
    chart(`output-${i}`, run, heading, coloured, { least: 1, marks: leftOut(run), fitted: !isShare });
  });
}
