// A design: a row for each condition, with its blocks and the response that they should give.

import { clock, element } from "./dom.js";

function shape(tag, attributes, children = []) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export function draw(node, drawing) {
  node.hidden = !drawing;
  if (!drawing) return;
  const { seconds } = drawing;
  const [rows, responses] = [drawing.events, drawing.responses].map((each) => new Map(Object.entries(each)));
  const cells = [...rows].flatMap(([name, events]) => {
    const blocks = events.map(([onset, duration]) =>
      shape("rect", { x: onset, y: 0, width: Math.max(duration, seconds / 400), height: 1 }));
    const response = responses.get(name) ?? [];
    const low = Math.min(0, ...response);
    const points = response.map((value, i) => `${((i + 0.5) * seconds) / response.length},${0.92 - (0.84 * (value - low)) / (1 - low)}`);
    const frame = { viewBox: `0 0 ${seconds} 1`, preserveAspectRatio: "none" };
    return [element("span", { title: name }, name), shape("svg", frame, [...blocks, shape("polyline", { points: points.join(" ") })])];
  });
  const ticks = [0, 0.25, 0.5, 0.75, 1].map((part) => element("span", {}, clock(part * seconds)));
  node.replaceChildren(...cells, element("div", { className: "axis" }, ...ticks));
  node.style.setProperty("--row", `${Math.max(1.2, Math.min(4, 16 / rows.size))}rem`);
  node.setAttribute("aria-label", [...rows].map(([name, events]) => `${name}: ${events.length} times`).join("; "));
}
