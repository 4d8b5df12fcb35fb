// The run's state, its alerts and its figures, in words.

import { $, clock, count, element, fixed, rebuild } from "./dom.js";

const ACTIONS = {
  warn: "Warning", stop: "Can stop", extend: "Extend run", repeat: "Repeat run", reposition: "Reposition",
};
const ENDINGS = {
  silence: "the scanner fell silent", shutdown: "the service stopped", "next run": "the next run began",
  "geometry change": "the slices changed",
};
const label = (action) => (Object.hasOwn(ACTIONS, action) ? ACTIONS[action] : action);
const worded = (alert) => (alert.count > 1 ? `${alert.message} (${alert.count} times)` : alert.message);

/** One state, and for those in which a map must not be trusted, what to lay over it. */
export function stateOf({ connected, status, run, earlier }) {
  if (connected === false) {
    return ["lost", "No connection", "Not live", "The service does not answer. Trying again."];
  }
  if (!status) return ["connecting", "Connecting"];
  if (earlier) return ["earlier", "Earlier run"];
  if (!status.ready) return ["starting", "Starting", "Starting", "The service is getting ready."];
  if (!run) return ["waiting", "Ready", "Waiting for the scanner", ""];
  if (run.alerts.some((alert) => alert.rule === "failed")) {
    return ["failed", "Failed", "Not live", "The analysis has stopped."];
  }
  if (run.ended_by) {
    const cutShort = run.ended_by === "silence" && run.index + 1 < run.planned;
    return ["ended", cutShort ? "Ended early" : "Ended"];
  }
  if (status.silent_s > 1.5 * run.tr + 1.5) {
    return ["silent", "No volumes", "Not live", `Nothing from the scanner for ${Math.round(status.silent_s)} s.`];
  }
  return ["live", "Scanning"];
}

export function showState(view) {
  const [state, text, ...veil] = stateOf(view);
  const { run, status } = view;
  document.body.dataset.state = state;
  document.title = `${text} · boldstream`;
  $("state").textContent = text;
  $("veil").hidden = !veil.length;
  veil.forEach((line, i) => ($("veil").children[i].textContent = line));
  $("name").textContent = run?.run ?? "boldstream";
  const began = run && new Date(run.started).toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "short" });
  const about = run ? [run.kind === "bold" ? run.protocol : `${run.kind}: no map`, `TR ${Number(run.tr.toPrecision(4))} s`, began] : [];
  $("about").textContent = about.filter(Boolean).join(" · ");

  const now = run ? (run.index + 1) * run.tr : 0;
  const of = (done, planned) => (run.planned ? `${done} of ${planned}` : done);
  $("position").textContent = run
    ? `${of(clock(now), clock(run.planned * run.tr))}  ·  ${of(run.index + 1, run.planned)} volumes` : "";
  const current = (run?.events ?? []).filter((e) => e.onset < now && e.onset + e.duration > now - run.tr);
  let note = [...new Set(current.map((event) => event.trial_type))].join(", ") || (run?.events.length ? "rest" : "");
  if (run?.ended_by) note = ENDINGS[run.ended_by] ?? "";
  if (status?.announced.length && !status.running) note = "the next run is announced";
  $("condition").textContent = note;
}

export function showAlerts({ status, run, trouble }, acknowledge) {
  const open = status?.alerts ?? [];
  const newest = open.at(-1);
  const notice = trouble ?? (status?.refusal && `A message was refused. ${status.refusal}`);
  $("banner").dataset.action = trouble ? "warn" : newest?.action ?? "";
  $("action").textContent = trouble ? "Failed" : newest ? label(newest.action) : "No open alerts";
  $("message").textContent = trouble ?? (newest && worded(newest)) ?? notice ?? "";
  // Advice must not vanish behind a later warning.
  const advice = open.slice(0, -1).findLast((alert) => alert.action !== "warn");
  const when = newest?.index != null && run && newest.run === run.run ? `at ${clock((newest.index + 1) * run.tr)}` : "";
  const others = open.length > 1 ? `${open.length - 1} more${advice ? ` (${label(advice.action)})` : ""}` : "";
  $("more").textContent = [when, others].filter(Boolean).join(" · ");
  $("acknowledge").hidden = !newest;
  $("acknowledge").onclick = () => acknowledge(newest);

  const all = [...(run?.alerts ?? []), ...open.filter((alert) => alert.run === null)].slice(-200);
  rebuild($("alerts"), all.map((alert) => [alert.id, alert.acknowledged, alert.count]), () => all.toReversed().map((alert) => {
    const time = alert.index === null ? "" : `${clock((alert.index + 1) * run.tr)} `;
    const item = element("li", { className: alert.acknowledged ? "seen" : "" },
      element("strong", {}, `${time}${label(alert.action)} `), worded(alert));
    item.dataset.action = alert.action;
    if (!alert.acknowledged) item.prepend(element("button", { onclick: () => acknowledge(alert), title: "Acknowledge" }, "✓"));
    return item;
  }));
}

export function showFigures(run) {
  const q = run?.rows.at(-1)?.quality ?? {};
  const moved = q.filtered_displacement ?? q.framewise_displacement;
  const total = (read) => run?.rows.reduce((sum, row) => sum + read(row.quality), 0) ?? 0;
  const missing = total((each) => each.missing);
  const percent = (share) => (share == null ? "–" : Math.round(100 * share));
  const forecast = q.minutes_to_goal == null ? "–" : q.minutes_to_goal ? clock(60 * q.minutes_to_goal) : "met";
  const figures = [
    ["Movement", fixed(moved, 2), "mm", moved > run?.usable_fd_mm],
    ["From start", fixed(q.drift_mm, 1), "mm", q.drift_mm > 2],
    ["tSNR", fixed(q.tsnr, 0), ""],
    ["Usable", run ? clock(60 * (q.usable_minutes ?? 0)) : "–", q.usable_share ? `${percent(q.usable_share)}%` : "", q.usable_share && q.usable_share < 0.7],
    run?.goal_minutes ? [`To ${clock(60 * run.goal_minutes)} goal`, forecast, ""] : ["Signal drift", fixed(q.signal_drift, 1), "%"],
    ["Ghost", fixed(q.ghost_ratio == null ? null : 100 * q.ghost_ratio, 1), "%", q.ghost_ratio > 0.1],
    ["Task motion", fixed(q.task_motion, 2), "r"],
    ["Bad slices", run ? count(total((each) => each.spikes.length + each.dropouts.length)) : "–", ""],
    ["Missing", run ? count(missing) : "–", "vol.", missing > 0],
  ];
  rebuild($("figures"), figures, () => figures.map(([name, value, unit, high]) => element("div", {},
    element("dt", {}, name),
    element("dd", { className: high ? "high" : "" }, `${value} `, element("small", {}, unit)))));
}
