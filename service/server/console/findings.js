// What the maps say: a verdict, and a table with one row for each region.

import { gradient } from "./colours.js";
import { $, count, element, fixed, millimetres, rebuild, say, swatch } from "./dom.js";
import { IS_CONFIRMED } from "./maps.js";
import { choose, chosen, known } from "./state.js";
import { isOfEarlierVisit } from "./visit.js";

const LISTED_AT_FIRST = 5; // for each contrast
const percent = (value) => (value == null ? "–" : `${fixed(value, 1)}%`);
const capital = (text) => text[0].toUpperCase() + text.slice(1);
const voxels = (number) => `${count(number)} voxel${number === 1 ? "" : "s"}`;
const UNREADY = { waiting: "Too early to tell", calibrating: "Calibrating" };
let scrolledTo = null;

function laterality({ laterality: found }) {
  if (!found) return null;
  const words = { left: "mainly left", right: "mainly right", unclear: "laterality unclear" }[found.side] ?? found.side;
  const tip = `Laterality is ${fixed(found.index, 2)} (95% interval ${fixed(found.low, 2)} to ${fixed(found.high, 2)}). `
    + "It runs from 1, all left, to -1, all right. Language is usually above 0.2.";
  return { words, tip };
}

function verdict(run, { shown, opinion, pooled }) {
  if (!run && chosen.run) return ["", ""];
  if (!run && !known.status?.ready) return ["", "If a scan is running, let it go on. Its volumes wait for the service."];
  if (!run) return ["No run yet", "Choose the next run's protocol at the top, and start the scanner."];
  if (run.kind !== "bold") return ["No map", "This is not a BOLD series, so it gets quality figures only."];
  if (run.catchingUp) return ["Catching up", "The maps are being made again."];
  if (!run.events.length) return ["No task", "This run has no design, so it gets quality figures only."];
  const maps = shown.map(({ map }) => map);
  if (!maps.length || run.reference_index === null) return [UNREADY.waiting, "The first volumes are coming in."];
  if (maps.includes(null)) return ["", shown.find(({ error }) => error)?.error ?? ""];
  const [map] = maps;
  const age = run.index - map.index;
  const after = `After ${map.index + 1} volumes${pooled ? " of this run" : ""}${age > 2 ? ` (${age} ago)` : ""}.`;
  if (map.verdict) return [map.verdict, map.note];
  if (map.pending) return ["Working it out", map.note];
  if (opinion) return [`${voxels(map.provisional)} by ${map.detector}`, `${after} ${map.note}`];
  if (maps.every(({ state }) => state !== "ready")) return [UNREADY[map.state], after];
  const confirmed = new Set(maps.flatMap(({ active }) => [...active].filter(([, { tiers }]) => tiers & IS_CONFIRMED).map(([place]) => place)));
  const which = shown.length < run.contrasts.length ? ` for ${shown.map(({ contrast }) => contrast).join(", ")}` : "";
  const found = `${confirmed.size ? voxels(confirmed.size) : "Nothing"} confirmed${which}`;
  if (maps.length > 1) return [found, `${after} No colour does not mean no response.`];
  if (!map.ruled_out && map.on_ruling_out) return [found, `${after} ${map.on_ruling_out}`];
  const share = (number) => `${Math.round((100 * number) / map.brain)}%`;
  return [found, `${after} A response of ${map.least_effect_percent}% is ruled out in ${share(map.ruled_out)} of the brain; `
    + `${share(map.brain - map.ruled_out - map.confirmed)} is undecided. ${map.on_ruling_out ?? ""}`.trim()];
}

/** A provisional region that holds confirmed voxels is that confirmed region, and gets no row. */
function regionsOf(map, { grid, layer, opinion }) {
  if (opinion) return map.regions;
  const isApart = ({ peak_mm }) => !grid.reaches(grid.toVoxel(peak_mm),
    (place) => map.active.has(place), (place) => map.active.get(place).tiers & IS_CONFIRMED);
  const apart = layer === "provisional" ? (map.apart ??= map.regions.filter((each) => each.tier === "provisional" && isApart(each))) : [];
  return [...map.regions.filter(({ tier }) => tier === "confirmed"), ...apart];
}

function regionRow(region, contrast, { grid, opinion }) {
  const { tier, peak_mm, template_mm, label } = region;
  const side = grid.side(grid.toVoxel(region.centroid_mm));
  const [name, ...also] = label?.split("; ") ?? [`${side ? `${side} side, ` : ""}at ${millimetres(peak_mm)}`];
  const notes = [tier === "provisional" && "not confirmed", also.length && `and ${also.join(" and ")}`];
  return {
    kind: opinion ? "explored" : tier,
    choice: { mm: peak_mm, tier, contrast },
    title: `Peak at ${millimetres(peak_mm)}${template_mm ? `; in the template, ${millimetres(template_mm)}` : ""}`,
    name: capital(name),
    note: notes.filter(Boolean).join("; "),
    cells: [count(region.voxels), fixed(region.peak_z, 1), percent(region.percent_change), fixed(tier === "confirmed" ? region.p_corrected : null, 3)],
  };
}

function foundRows(maps) {
  return maps.shown.filter(({ map }) => map && maps.grid).flatMap(({ contrast, scale, query, map }) => {
    const regions = regionsOf(map, maps);
    const isListed = (region) => chosen.allRegions || regions.filter(({ tier }) => tier === region.tier).indexOf(region) < LISTED_AT_FIRST;
    const rows = regions.filter(isListed).map((region) => regionRow(region, contrast, maps));
    if (rows.length < regions.length) rows.push({ more: `Show ${regions.length - rows.length} smaller` });
    const side = laterality(map);
    const state = UNREADY[map.state]?.toLowerCase() ?? (map.confirmed ? side?.words : "nothing confirmed");
    const note = [!maps.opinion && state, maps.pooled && !query.runs && "this run only"].filter(Boolean).join(" · ");
    const headed = maps.shown.length > 1 || side || (maps.pooled && !query.runs);
    return headed ? [{ heading: contrast, background: gradient(scale), note, tip: side?.tip }, ...rows] : rows;
  });
}

/** The regions that were named beforehand, with the figures of the first contrast on show. */
function namedRows(run, { shown, pooled }) {
  const signals = run?.rows.at(-1)?.quality.regions ?? {};
  const contrast = shown[0]?.contrast;
  const rows = (run?.regions ?? []).filter((name) => Object.hasOwn(signals, name)).map((name) => {
    const { voxels: size, percent_change, contrasts } = signals[name];
    // With several contrasts on show, a region is told by the one that it follows best.
    const best = shown.map((each) => each.contrast).reduce((a, b) => ((contrasts[b]?.z ?? -Infinity) > (contrasts[a]?.z ?? -Infinity) ? b : a), contrast);
    const effect = contrasts[best];
    return {
      kind: "named",
      choice: { region: name },
      name,
      note: [shown.length > 1 && effect && best, !run.ended_by && `now ${percent(percent_change)}`].filter(Boolean).join(" · "),
      cells: [effect ? `${count(effect.confirmed)} of ${count(size)}` : count(size), fixed(effect?.z, 1), percent(effect?.effect_percent), ""],
    };
  });
  return rows.length ? [{ heading: "Named regions", note: pooled ? "this run only" : "" }, ...rows] : [];
}

function tableRow(row, columns, selected) {
  if (row.heading) {
    const note = element("span", {}, row.note ? ` · ${row.note}` : "");
    if (row.tip) Object.assign(note, { tabIndex: 0 }).dataset.tip = row.tip;
    return element("tr", {}, element("th", { colSpan: columns },
      row.background ? swatch(row.background) : "", element("strong", {}, row.heading), note));
  }
  const pick = () => choose(row.more ? { allRegions: true } : { place: row.choice, centre: null, pane: "response", volume: null, playing: false });
  // A click comes too late for a mouse: the next volume may replace the row while the button is down.
  const handlers = { onpointerdown: ({ pointerType }) => pointerType === "mouse" && pick(), onclick: pick };
  if (row.more) return element("tr", handlers, element("td", { colSpan: columns }, element("button", { className: "link" }, row.more)));
  return element("tr", { ...handlers, className: `${row.kind}${selected ? " chosen" : ""}`, title: row.title ?? "" },
    element("td", {}, element("button", { ariaCurrent: String(selected) }, row.name), element("small", {}, row.note)),
    ...row.cells.slice(0, columns - 1).map((text) => element("td", {}, text)));
}

export function showFindings(run, maps) {
  const [found, basis] = verdict(run, maps);
  say($("verdict"), found);
  say($("basis"), basis);
  $("verdict").hidden = !found;
  // After `analyze --after`, the only maps are the pooled ones.
  const pooled = maps.pooled || (run?.after.length && !run.pooled.length && !maps.opinion);
  const isPast = isOfEarlierVisit(run, known.status?.visit);
  const scope = pooled ? `${isPast ? "Pooled" : "The visit so far"}: ${run.after.length + 1} runs` : run?.pooled.length ? "This run" : "";
  say($("findings-title"), [maps.opinion ? "Second opinion" : "Activation", isPast && "An earlier visit", scope].filter(Boolean).join(" · "));
  $("set-up").hidden = Boolean(run) || chosen.run !== "" || !known.status?.ready;
  $("report").hidden = !run?.saved;
  if (run) $("report").href = `/api/runs/${encodeURIComponent(run.id)}/report`;
  const rows = [...foundRows(maps), ...namedRows(run, maps)];
  $("regions").hidden = !rows.length;
  $("p").hidden = !run?.saved;
  const isChosen = (row) => JSON.stringify(row.choice) === JSON.stringify(maps.place);
  rebuild($("regions").tBodies[0], [rows, maps.place, run?.saved], () => rows.map((row) => tableRow(row, run.saved ? 5 : 4, isChosen(row))));
  // Opening the response shortens the table, which must not hide the row that was chosen.
  if (scrolledTo !== chosen.place) $("regions").querySelector(".chosen")?.scrollIntoView({ block: "nearest" });
  scrolledTo = chosen.place;
}
