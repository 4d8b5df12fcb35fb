// What the map says: a verdict and the table of regions.

import { $, count, element, fixed, rebuild } from "./dom.js";

const LISTED = { confirmed: 30, provisional: 10 };
const percent = (value) => (value == null ? "–" : `${fixed(value, 1)}%`);

function verdict(run, map, error) {
  if (!run) return ["", ""];
  if (!run.contrasts.length) return ["No task", "This run has no events, so it gets quality figures only."];
  if (!map) return ["", error ?? ""];
  const age = run.index - map.index;
  const volume = `After ${map.index + 1} volumes${age > 2 ? ` (${age} ago)` : ""}`;
  if (map.verdict) return [map.verdict, map.note];
  if (map.detector) {
    if (map.pending) return ["Working it out", map.note];
    return [`${count(map.provisional)} voxels by ${map.detector}`, `${volume}. ${map.note}`];
  }
  if (map.state === "waiting") return ["Too early to tell", "The contrast cannot be estimated yet."];
  const provisional = `${count(map.provisional)} provisional`;
  if (map.state === "calibrating") return ["Calibrating", `${volume} · ${provisional}`];
  const found = map.confirmed ? `${count(map.confirmed)} voxels confirmed` : "Nothing confirmed";
  const share = (voxels) => `${Math.round((100 * voxels) / map.brain)}%`;
  const rest = `A response of ${map.least_effect_percent}% is ruled out in ${share(map.ruled_out)} of the brain; `
    + `${share(map.brain - map.ruled_out - map.confirmed)} is undecided.`;
  return [found, `${volume}. ${rest}`];
}

/** A row's `choice` is {region} for a named one, or {mm, tier} for one of the map's. */
function rows(run, map, contrast) {
  const signals = run?.rows.at(-1)?.quality.regions ?? {};
  const named = (run?.regions ?? []).filter((name) => signals[name]).map((name) => {
    const { voxels, percent_change, contrasts } = signals[name];
    const effect = contrasts[contrast];
    const size = effect ? `${count(effect.confirmed)} of ${count(voxels)}` : count(voxels);
    return {
      kind: "named",
      choice: { region: name },
      title: "Confirmed voxels; z and change of the region's mean signal; that signal in the latest volume",
      cells: [name, size, fixed(effect?.z, 1), percent(effect?.effect_percent), `now ${percent(percent_change)}`, ""],
    };
  });
  const found = Object.entries(LISTED).flatMap(([tier, most]) =>
    (map?.regions ?? []).filter((region) => region.tier === tier).slice(0, most).map((region) => ({
      kind: tier,
      choice: { mm: region.peak_mm, tier },
      title: region.template_mm && `Template: ${region.template_mm.map(Math.round).join(", ")} mm`,
      cells: [
        map.detector ?? tier,
        count(region.voxels),
        fixed(region.peak_z, 1),
        percent(region.percent_change),
        region.peak_mm.map(Math.round).join(", "),
        tier === "confirmed" ? fixed(region.p_corrected, 3) : "–",
      ],
    })));
  return [...named, ...found];
}

export function showFindings({ run, map, error, contrast, choice }, choose) {
  [$("verdict").textContent, $("basis").textContent] = verdict(run, map, error);
  $("report").hidden = !run?.saved;
  if (run) $("report").href = `/api/runs/${encodeURIComponent(run.id)}/report`;
  const table = rows(run, map, contrast);
  rebuild($("regions").tBodies[0], [table, choice], () => table.map((row) => element("tr", {
    className: row.kind,
    title: row.title ?? "",
    tabIndex: 0,
    ariaSelected: String(JSON.stringify(row.choice) === JSON.stringify(choice)),
    // Not on click: the next volume may replace the row before the button is let go.
    onpointerdown: () => choose(row.choice),
    onkeydown: ({ key }) => key === "Enter" && choose(row.choice),
  }, ...row.cells.map((text) => element("td", {}, text)))));
}
