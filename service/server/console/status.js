// The run's state and progress, in words.

import { $, clock, count, say } from "./dom.js";
import { date, runName, time } from "./names.js";
import { isOfEarlierVisit } from "./visit.js";

const ENDINGS = {
  silence: "the scanner fell silent", shutdown: "the service stopped", "next run": "the next run began",
  "geometry change": "the slices changed",
};

/** One state, and for those in which a map must not be trusted, what to lay over it. */
export function stateOf({ connected, status, run, earlier, missing }) {
  if (connected === false) {
    return ["lost", "No connection", "Not live", "The service does not answer. Trying again."];
  }
  if (!status) return ["connecting", "Connecting"];
  if (missing) return ["earlier", "Earlier run", "This run cannot be shown", `The service says: ${missing}. It may have been removed or renamed.`];
  if (earlier) return ["earlier", "Earlier run"];
  if (!status.ready) return ["starting", "Starting", "Starting", "The service is getting ready, and takes up any run that was interrupted."];
  if (!run) return ["waiting", "Ready", "Waiting for the scanner", "The map appears here when the run begins."];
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
  if (status.catching_up) {
    const { done, of } = status.catching_up;
    return ["live", "Scanning", "Catching up", `The maps are being made with the new design: ${count(done)} of ${count(of)} volumes.`];
  }
  return ["live", "Scanning"];
}

export function showState(view) {
  const [state, text, ...veil] = stateOf(view);
  const { run, status } = view;
  document.body.dataset.state = state;
  document.title = `${text} · boldstream`;
  say($("state"), text);
  // An earlier volume has its own notice, and may be what explains a silence.
  $("veil").hidden = !veil.length || (view.reviewing && state !== "lost");
  veil.forEach((line, i) => ($("veil").children[i].textContent = line));
  $("name").textContent = run ? runName(run.id) : "boldstream";
  const began = run && (run.ended_by ? date : time)(run.started);
  const about = run ? [run.kind === "bold" ? run.protocol : `${run.kind}: no map`, `TR ${Number(run.tr.toPrecision(4))} s`, began] : [];
  $("about").textContent = about.filter(Boolean).join(" · ");

  const now = run ? (run.index + 1) * run.tr : 0;
  const of = (done, planned) => (run.planned ? `${done} of ${planned}` : done);
  $("position").textContent = run
    ? `${of(clock(now), clock(run.planned * run.tr))}  ·  ${of(run.index + 1, run.planned)} volumes` : "";
  const current = (run?.events ?? []).filter((e) => e.onset < now && e.onset + e.duration > now - run.tr);
  let note = [...new Set(current.map((event) => event.trial_type))].join(", ") || (run?.events.length ? "rest" : "");
  if (run?.ran_out_s) note = "the design has run out";
  if (run?.ended_by) note = ENDINGS[run.ended_by] ?? "";
  if (isOfEarlierVisit(run, status?.visit)) note = "of an earlier visit";
  if (status?.announced.length && !status.running) note = "the next run is announced";
  $("condition").textContent = note;
}
