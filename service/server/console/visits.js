// The list of visits, each with its runs and their reports.

import { $, element } from "./dom.js";
import { leave, request, runPath } from "./link.js";
import { date, runName, time } from "./names.js";

const TONES = { good: "good", doubtful: "warn", failed: "bad" };
const link = (href, text) => element("a", { href }, text);
const cell = (content, className = "") => element("td", { className }, content);

function runRow(run) {
  const hasEnded = run.state !== "running";
  const outcome = run.left_out ? "left out" : run.verdict ?? (hasEnded ? "" : "in progress");
  return element("tr", {},
    element("th", { scope: "row", dir: "auto" }, runName(run.id)),
    cell(run.protocol ?? ""),
    cell(time(run.started)),
    cell(outcome, TONES[outcome]),
    cell(link(`/#${encodeURIComponent(run.id)}`, "Maps")),
    cell(hasEnded ? link(`/api/${runPath(run.id)}/report`, "Report") : ""));
}

function visitSection(visit, place) {
  const about = [date(visit.started), visit.plan, place === 0 && "the current visit"];
  return element("section", {},
    element("h2", {}, about.filter(Boolean).join(" · ")),
    element("p", {}, link(`/api/visits/${encodeURIComponent(visit.id)}/report`, "The visit's report")),
    element("table", {}, element("tbody", {}, ...visit.runs.map(runRow))));
}

$("leave").onclick = leave;
try {
  const visits = await request("visits");
  const sections = visits.flatMap((visit, place) => (visit.runs.length ? [visitSection(visit, place)] : []));
  $("visits").replaceChildren(...(sections.length ? sections : ["No visit has had a run yet."]));
} catch ({ message }) {
  $("trouble").textContent = `The visits cannot be listed: ${message}`;
}
