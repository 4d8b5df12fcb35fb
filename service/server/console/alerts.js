// The banner with the newest advice, and the list of the run's alerts.

import { remedyFor } from "./checks.js";
import { askToEnd, askToExtend, inProgress } from "./controls.js";
import { $, clock, element, rebuild, say } from "./dom.js";
import { runName } from "./names.js";
import { act, choose, known } from "./state.js";
import { reviewAlert } from "./timeline.js";

const ACTIONS = {
  warn: "Warning", stop: "Can stop", extend: "Extend run", repeat: "Repeat run", reposition: "Reposition",
};
// The rules whose cause can be seen in a volume.
const VISIBLE = ["motion", "position", "spikes", "dropout", "ghost", "unreadable"];
const WHILE_SCANNING = ["stop", "extend"];
const label = (action) => (Object.hasOwn(ACTIONS, action) ? ACTIONS[action] : action);
const worded = (alert) => (alert.count > 1 ? `${alert.message} (${alert.count} times)` : alert.message);
const acknowledge = (alert) => act(`alerts/${encodeURIComponent(alert.id)}/acknowledge`, {});
const link = (text, onclick) => element("button", { className: "link", onclick }, text);

/** The words and the work of a button that follows an alert up, if there is one. */
function response(run, alert) {
  if (!alert || !run?.alerts.some(({ id }) => id === alert.id)) return [];
  if (remedyFor(run, alert.rule).length) return remedyFor(run, alert.rule);
  if (alert.action === "stop" && inProgress(run)) return ["End run", () => askToEnd(run)];
  if (alert.action === "extend" && inProgress(run)) {
    return [`Extend by ${clock(alert.details.extend_s)}`, () => askToExtend(run)];
  }
  return VISIBLE.includes(alert.rule) && run.reference_index !== null ? ["Show volume", () => reviewAlert(alert)] : [];
}

/** What the scanner is doing, if the run on show does not say so: a heading, a tone and words. */
function noticeOf(status, present) {
  if (status?.scanning_after_end) return ["Warning", "warn", "The scanner is still running, but this run has been ended. Stop the scan on the scanner."];
  const [state, text, , detail] = present || [];
  if (state === "silent" || state === "failed") return [text, "warn", detail];
  return state === "live" ? [text, "", "It is going on while you look at this earlier run."] : [];
}

/** `present` is the state of the latest run, while another is on show. */
export function showAlerts(run, present) {
  const { status, trouble, live } = known;
  const isStale = (alert) => WHILE_SCANNING.includes(alert.action) && !status.running;
  const open = (status?.alerts ?? []).filter((alert) => !isStale(alert) && !(present && alert.run !== null && !status.running));
  const [heading, tone, notice] = noticeOf(status, present);
  const newest = tone ? undefined : open.at(-1);
  const refusal = status?.refusal && status.refusal_is_news ? `A message was refused. ${status.refusal}` : null;
  const whose = present && live && (newest ? newest.run !== null : notice) ? `The present run, ${runName(live.id)}: ` : "";
  const when = newest?.index != null && newest.run === live?.run ? `${clock((newest.index + 1) * live.tr)} · ` : "";
  $("banner").dataset.action = trouble ? "warn" : newest?.action ?? tone ?? "";
  say($("action"), trouble ? "Failed" : newest ? label(newest.action) : heading ?? "No open alerts");
  say($("message"), trouble ?? whose + ((newest && when + worded(newest)) ?? notice ?? refusal ?? ""));
  // Advice must not vanish behind a later warning.
  const advice = open.slice(0, -1).findLast((alert) => alert.action !== "warn");
  $("more").hidden = open.length < (newest ? 2 : 1);
  say($("more"), `${open.length - (newest ? 1 : 0)} more${advice ? ` (${label(advice.action)})` : ""}`);
  $("acknowledge").hidden = !newest;
  // The second click of a double click would close the next alert unread.
  $("acknowledge").onclick = ({ detail }) => detail > 1 || acknowledge(newest);
  const [words, respond] = response(run, newest);
  Object.assign($("respond"), { hidden: !respond, onclick: respond });
  say($("respond"), words ?? "");

  // A warning that has come again stands at its latest time.
  const own = (run?.alerts ?? []).toSorted((a, b) => a.index - b.index);
  const all = [...own, ...open.filter((alert) => alert.run === null && !present)].slice(-200);
  const canReview = run?.reference_index != null;
  say($("panes").lastElementChild, all.length ? `Alerts (${all.length})` : "Alerts");
  const key = all.map((alert) => [alert.id, alert.acknowledged, alert.count, alert.message]);
  rebuild($("alerts"), [key, canReview, status?.running], () => all.toReversed().map((alert) => {
    const time = alert.index === null ? "" : `${clock((alert.index + 1) * run.tr)} `;
    const head = element("div", { className: "bar" }, element("strong", {}, time + label(alert.action)));
    if (time && alert.index >= 0 && canReview) head.append(link("Show volume", () => reviewAlert(alert)));
    const isOver = alert.acknowledged || (WHILE_SCANNING.includes(alert.action) && !inProgress(run));
    if (!isOver) head.append(link("Acknowledge", () => acknowledge(alert)));
    const item = element("li", { className: isOver ? "seen" : "" }, head, worded(alert));
    item.dataset.action = alert.action;
    return item;
  }));
}

$("more").onclick = () => {
  location.hash = ""; // the open alerts are the latest run's
  choose({ pane: "history" });
};
