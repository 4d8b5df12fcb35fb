// The response pane: the time course at the crosshair, and its mean over each condition's trials.

import { chart, conditionColours, paper, valueAxis } from "./charts.js";
import { $, count, millimetres, say, write } from "./dom.js";
import { Resource } from "./link.js";
import { chosen, imagePath, refresh } from "./state.js";

const fetched = new Resource(refresh);

function drawCourse(run, course) {
  const points = (values = []) => values.map((value, i) => [course.indices[i], value]);
  const lines = [{ name: "measured", colour: "#e8ecf2", points: points(course?.signal) }];
  if (run?.events.length) lines.push({ name: "model", colour: "#ffb020", weight: 2, points: points(course?.model) });
  chart("course", run, "Change (%)", lines, { least: 0.5, signed: true });
}

function drawAverages(run, averages) {
  const colour = conditionColours(run);
  const keys = averages.map(({ condition, trials }) => ({ name: `${condition} (${trials})`, colour: colour(condition) }));
  const plot = paper("average", "Mean of trials (%)", keys);
  $("average").ariaLabel = `Mean response to ${keys.map(({ name }) => name).join(", ") || "each condition"}`;
  if (!averages.length) return;
  const { context, left, right, top, bottom, unit } = plot;
  const edges = averages.flatMap(({ mean, error }) => mean.flatMap((value, i) => [value + error[i], value - error[i]]));
  const y = valueAxis(plot, edges, 0.5, true);
  const [first, last] = [averages[0].times[0], Math.max(...averages.map(({ times }) => times.at(-1)))];
  const x = (seconds) => left + ((seconds - first) / (last - first)) * (right - left);
  for (let time = 0; x(time) < right - unit; time += last > 25 ? 10 : 5) write(context, `${time} s`, x(time), bottom + 0.65 * unit, undefined, "center");
  context.fillStyle = "#2a3342";
  context.fillRect(left, y(0), right - left, 1);
  context.fillRect(x(0), top, 1, bottom - top);
  averages.forEach(({ condition, duration, times, mean, error }, row) => {
    Object.assign(context, { fillStyle: colour(condition), strokeStyle: colour(condition), lineWidth: 2, lineCap: "round" });
    context.fillRect(x(0), bottom - 2 - 2 * row, Math.max(x(Math.min(duration, last)) - x(0), 2), 1.5);
    const [line, band] = [new Path2D(), new Path2D()];
    for (let i = 1; i < times.length; i++) {
      if (mean[i - 1] === null || mean[i] === null) continue;
      line.moveTo(x(times[i - 1]), y(mean[i - 1]));
      line.lineTo(x(times[i]), y(mean[i]));
      if (error[i - 1] === null || error[i] === null) continue;
      [[i - 1, 1], [i, 1], [i, -1], [i - 1, -1]].forEach(([at, sign], corner) => {
        band[corner ? "lineTo" : "moveTo"](x(times[at]), y(mean[at] + sign * error[at]));
      });
    }
    context.stroke(line);
    context.globalAlpha = 0.2;
    context.fill(band);
    context.globalAlpha = 1;
  });
}

/** A row of the table stands for its region, and a click in the map for one voxel. */
export function showResponse(run, { grid, shown, place, label, cursor, opinion, pooled, version }) {
  if (chosen.pane !== "response") return void fetched.want(null);
  const own = shown.find(({ contrast }) => contrast === place?.contrast) ?? shown[0];
  const query = place?.region ? { region: place.region } : grid && { ...own?.query, tier: opinion ? "" : place?.tier ?? "", voxel: grid.place(cursor) };
  const course = fetched.want(grid && imagePath(run, "course", query), version);
  const what = !course ? "" : course.voxels === 0 ? "outside the brain" : course.voxels > 1 ? `${count(course.voxels)} voxels` : "one voxel";
  say($("course-title"), [pooled ? "This run" : "Time course", shown.length > 1 && place?.contrast, place?.region ?? label ?? (place?.mm && `at ${millimetres(place.mm)}`), !place?.region && what].filter(Boolean).join(" · "));
  $("average").parentElement.hidden = !run?.events.length;
  drawCourse(run, course);
  if (run?.events.length) drawAverages(run, course?.averages ?? []);
}
