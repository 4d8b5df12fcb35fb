// Connectivity among regions, as matrices.

import { $, fresh, rem, write } from "./dom.js";

const MEASURES = [
  ["correlation", "Correlation", () => 1],
  ["granger", "Granger, row to column", (values) => Math.max(0.1, ...values.flat())],
  ["edge_probability", "Edge probability", () => 1],
];

/** Returns a note to show beside the picture. */
export function drawNetwork(found) {
  const { context, width, height } = fresh($("network"));
  const unit = rem();
  if (!found?.regions) {
    const text = found?.pending ? "Working it out." : "This needs two named or confirmed regions, and some 30 volumes.";
    write(context, text, width / 2, height / 2, undefined, "center");
    return "";
  }
  const names = found.regions.map((name, i) => `${name.slice(0, 40)}  ${i + 1}`);
  const left = Math.max(...names.map((name) => context.measureText(name).width)) + unit;
  const column = (width - left) / MEASURES.length;
  const cell = Math.min((column - unit) / names.length, (height - 4 * unit) / names.length);
  const top = (height - cell * names.length) / 2 + 1.2 * unit;
  names.forEach((name, i) => write(context, name, left - 0.4 * unit, top + (i + 0.5) * cell, "#e8ecf2", "right"));
  MEASURES.forEach(([key, title, largest], m) => {
    const [values, x] = [found[key], left + m * column];
    write(context, title, x, top - 2 * unit, "#e8ecf2");
    if (!values) return void write(context, "Too few volumes.", x, top + cell / 2);
    const scale = largest(values);
    values.forEach((row, i) => {
      write(context, i + 1, x + (i + 0.5) * cell, top - 0.7 * unit, undefined, "center");
      row.forEach((value, j) => {
        const share = i === j ? 0 : Math.abs(value) / scale;
        context.fillStyle = `color-mix(in srgb, ${value < 0 ? "#56b4e9" : "#ffb020"} ${100 * share}%, #141922)`;
        context.fillRect(x + j * cell, top + i * cell, cell - 1, cell - 1);
        if (i === j || cell < 2.1 * unit) return;
        write(context, value.toFixed(2), x + (j + 0.5) * cell, top + (i + 0.5) * cell, share > 0.55 ? "#000" : "#fff", "center");
      });
    });
  });
  return `After ${found.index + 1} volumes. A direction is no better than chance if its source has the slower blood response.`;
}
