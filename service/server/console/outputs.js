// The outputs pane: the feedback value, the decoder's probabilities, and a lab's own numbers.

import { chart, conditionColours, leftOut, qualityPoints } from "./charts.js";
import { HUES } from "./colours.js";
import { $, element, rebuild } from "./dom.js";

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

export function showOutputs(run) {
  const shown = plots(run);
  rebuild($("outputs"), shown.map(({ title }) => title), () => shown.map(({ title, lines }, i) =>
    element("div", { className: lines.length > 3 ? "plot tall" : "plot" }, element("canvas", { id: `output-${i}`, role: "img", ariaLabel: title }))));
  const ofCondition = conditionColours(run);
  shown.forEach(({ title, prefix, lines }, i) => {
    const coloured = lines.map((line, n) => ({
      ...line,
      colour: !prefix ? "#e8ecf2" : (prefix === "decoder_" && ofCondition(line.name)) || HUES[n % HUES.length],
    }));
    const [index, latest] = lines[0].points.at(-1) ?? [];
    const heading = prefix ? title : `${title}: ${brief(index === run.index ? latest : null)}`;
    const isShare = title === "feedback" || prefix === "decoder_";
    chart(`output-${i}`, run, heading, coloured, { least: 1, marks: leftOut(run), fitted: !isShare });
  });
}
