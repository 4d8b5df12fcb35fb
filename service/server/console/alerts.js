// The banner with the newest advice, and the list of the run's alerts.

import { remedyFor } from "./checks.js";
import { askToEnd, askToExtend, inProgress } from "./controls.js";
import { $, clock, element, rebuild, say } from "./dom.js";
import { act, choose, known } from "./state.js";
import { reviewAlert } from "./timeline.js";

const ACTIONS = {
  warn: "Warning", stop: "Can stop", extend: "Extend run", repeat: "Repeat run", reposition: "Reposition",
};
// The rules whose cause can be seen in a volume.
const VISIBLE = ["motion", "position", "spikes", "dropout", "ghost", "unreadable"];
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

export function showAlerts(run) {
  const { status, trouble, live } = known;
  const open = status?.alerts ?? [];
  const newest = open.at(-1);
  const refusal = status?.refusal && `A message was refused. ${status.refusal}`;
  const when = newest?.index != null && newest.run === live?.run ? `${clock((newest.index + 1) * live.tr)} · ` : "";
  $("banner").dataset.action = trouble ? "warn" : newest?.action ?? "";
  say($("action"), trouble ? "Failed" : newest ? label(newest.action) : "No open alerts");
  say($("message"), trouble ?? (newest && when + worded(newest)) ?? refusal ?? "");
  // Advice must not vanish behind a later warning.
  const advice = open.slice(0, -1).findLast((alert) => alert.action !== "warn");
  $("more").hidden = open.length < 2;
  say($("more"), `${open.length - 1} more${advice ? ` (${label(advice.action)})` : ""}`);
  $("acknowledge").hidden = !newest;
  $("acknowledge").onclick = () => acknowledge(newest);
  const [words, respond] = response(run, newest);
  Object.assign($("respond"), { hidden: !respond, onclick: respond });
  say($("respond"), words ?? "");

  const all = [...(run?.alerts ?? []), ...open.filter((alert) => alert.run === null)].slice(-200);
  const canReview = run?.reference_index != null;
  say($("panes").lastElementChild, all.length ? `Alerts (${all.length})` : "Alerts");
  const key = all.map((alert) => [alert.id, alert.acknowledged, alert.count, alert.message]);
  rebuild($("alerts"), [key, canReview], () => all.toReversed().map((alert) => {
    const time = alert.index === null ? "" : `${clock((alert.index + 1) * run.tr)} `;
    const head = element("div", { className: "bar" }, element("strong", {}, time + label(alert.action)));
    if (time && alert.index >= 0 && canReview) head.append(link("Show volume", () => reviewAlert(alert)));
    if (!alert.acknowledged) head.append(link("Acknowledge", () => acknowledge(alert)));
    const item = element("li", { className: alert.acknowledged ? "seen" : "" }, head, worded(alert));
    item.dataset.action = alert.action;
    return item;
  }));
}

$("more").onclick = () => choose({ pane: "history" });
