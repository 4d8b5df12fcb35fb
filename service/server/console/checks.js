// Whether the run can be believed: its verdict, the response to each block, and the remedies.

import { ask } from "./dialogs.js";
import { $, clock, element, rebuild, say } from "./dom.js";
import { request, runPath } from "./link.js";
import { act, known } from "./state.js";

const TALLEST = 1.6; // times the usual response
const LEVELS = { good: "Good", doubtful: "Doubtful", failed: "Failed" };

/** Whether the run's maps are being made again. */
export function isBeingCorrected(run) {
  const { status } = known;
  if (!run || !status) return false;
  return status.correcting.includes(run.id) || Boolean(status.catching_up && status.run === run.id);
}

/** A run in progress can be corrected, and so can a finished one of the current visit. */
export function canCorrect(run) {
  const { status, connected } = known;
  if (!run || !connected || run.kind !== "bold" || run.reference_index === null) return false;
  const isRunning = status.running && status.run === run.id;
  const isOfTheVisit = status.visit.runs.some(({ id }) => id === run.id);
  return (isRunning || isOfTheVisit) && !isBeingCorrected(run);
}

const correctionPath = (run) => `${runPath(run.id)}/correction`;

/** The words and the work of the remedy for a rule's alert, if there is one. */
export function remedyFor(run, rule) {
  const remedy = canCorrect(run) && run.remedies.find((each) => each.rule === rule);
  return remedy ? [remedy.label, () => act(correctionPath(run), remedy.correction)] : [];
}

function readSpans(text) {
  return text.split(/[,;]/).filter((part) => part.trim()).map((part) => {
    const match = /^\s*([\d.]+)\s*(?:-|–|to)\s*([\d.]+)\s*s?\s*$/.exec(part);
    if (!match) throw new Error(`write “${part.trim()}” in seconds, such as 120-180`);
    return [Number(match[1]), Number(match[2])];
  });
}

function askForCorrection(run) {
  $("shift").value = run.correction.shift_s;
  $("ignore").value = run.correction.ignore.map((span) => span.join("-")).join(", ");
  ask("correction-dialog", () => request(correctionPath(run), {
    shift_s: $("shift").valueAsNumber || 0,
    ignore: readSpans($("ignore").value),
  }));
}

function bar(className, title, from, to, seconds) {
  const item = element("li", { className, title, ariaLabel: title });
  item.style.left = `${(100 * Math.max(from, 0)) / seconds}%`;
  item.style.width = `${(100 * (Math.min(to, seconds) - Math.max(from, 0))) / seconds}%`;
  return item;
}

function blockBar({ onset, duration, condition, size, missed }, seconds) {
  const share = `${Math.round(100 * Math.max(size, 0))}% of the usual response`;
  const title = `${condition || "Events"} at ${clock(onset)}: ${missed ? "missed" : share}`;
  const item = bar(missed ? "missed" : "", title, onset, onset + duration, seconds);
  item.style.height = `${(100 * Math.min(Math.max(size, 0), TALLEST)) / TALLEST}%`;
  return item;
}

function showStrip(run) {
  const blocks = run?.response.blocks ?? [];
  $("blocks").hidden = !blocks.length;
  if (!blocks.length) return;
  const seconds = Math.max(run.planned ?? 0, run.index + 1) * run.tr;
  const { ignore } = run.correction;
  rebuild($("strip"), [blocks, ignore, seconds], () => [
    ...ignore.map(([from, to]) => bar("ignored", `Left out from ${clock(from)}`, from, to, seconds)),
    ...blocks.map((block) => blockBar(block, seconds)),
  ]);
}

function showVerdict(run) {
  const verdict = run?.verdict;
  const box = $("run-verdict");
  box.hidden = !verdict;
  box.dataset.level = verdict?.level ?? "";
  const isLeftOut = known.status?.visit.runs.some(({ id, left_out }) => left_out && id === run?.id);
  const heading = verdict && `${isLeftOut ? "Left out of the visit. " : ""}${LEVELS[verdict.level]}. `;
  rebuild(box, [heading, verdict], () => (verdict ? [element("strong", {}, heading), verdict.reasons.join(" ")] : []));
}

export function showChecks(run) {
  const shown = isBeingCorrected(run) ? null : run;
  showVerdict(shown);
  showStrip(shown);
  const isTold = shown?.verdict?.reasons.includes(shown.timing);
  const lines = shown ? [...shown.changes, !isTold && shown.timing] : [];
  say($("timing"), lines.filter(Boolean).join(" "));

  const remedies = canCorrect(run) ? run.remedies : [];
  rebuild($("remedies"), [run?.id, remedies], () => remedies.map(({ rule }) => {
    const [label, onclick] = remedyFor(run, rule);
    return element("button", { className: "primary", onclick }, label);
  }));
  $("wrong-timing").hidden = !canCorrect(run) || !run.events.length;
  $("wrong-timing").onclick = () => askForCorrection(run);
}
