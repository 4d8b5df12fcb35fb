// The visit's strip: the plan's steps, what to do next, and the operator's decisions.

import { $, element, rebuild } from "./dom.js";
import { particulars, runName, time } from "./names.js";

const minutes = (value) => `${value < 10 ? value.toFixed(1) : Math.round(value)} min`;
const button = (text, onclick) => element("button", { onclick }, text);

function chip(state, title, name, ...rest) {
  const item = element("li", { title: title ?? "" }, element("strong", {}, name), ...rest);
  item.dataset.progress = state;
  return item;
}

function stepChip(step, decide) {
  const state = step.state === "done" ? "done" : step.decision ?? step.state;
  const choices = state === "done" || state === "running" ? []
    : step.decision ? [["Undo", null]]
    : [...(state === "repeat" ? [["Accept", "accepted"]] : []), ["Skip", "skipped"]];
  return chip(state, step.reason, step.name, element("span", {}, state),
    ...choices.map(([text, decision]) => button(text, () => decide({ step: step.name, decision }))));
}

function runItem(run, choose) {
  const box = element("input", { type: "checkbox", checked: !run.left_out });
  box.onclick = (event) => {
    event.preventDefault(); // the tick follows the service's answer
    choose({ run: run.id, left_out: !run.left_out });
  };
  const verdict = run.verdict && run.verdict !== "good" && run.verdict;
  const note = run.left_out ? "left out" : [verdict, run.reason ?? run.state].filter(Boolean).join(" · ");
  const item = element("li", {}, element("label", {}, box, element("strong", {}, ` ${runName(run.id)}`),
    ` · ${particulars(run)} · ${note}`));
  if (!run.left_out && (run.kept_apart || run.pool_anyway)) {
    const words = run.pool_anyway ? "Pooled by your choice. Undo" : `Not pooled. ${run.kept_apart} Pool it anyway`;
    const onclick = () => choose({ run: run.id, pool_anyway: !run.pool_anyway });
    item.append(element("p", {}, element("button", { className: "link", onclick }, words)));
  }
  return item;
}

/** Whether a run ended before the current visit began. */
export const isOfEarlierVisit = (run, visit) =>
  Boolean(run?.ended_by && visit && run.started <= visit.started && !visit.runs.some(({ id }) => id === run.id));

/** The operator's choice overrules the plan, so the strip must not say otherwise. */
function adviceOf({ visit, chosen, running }) {
  if (running || !chosen || !visit.steps.length || chosen === visit.next_protocol) return visit.advice;
  return `You chose ${chosen} for the next run. ${visit.next_protocol ? `The plan has ${visit.next_protocol}.` : "The plan needs no more."}`;
}

/** `act` posts a body to a path of the API. `earlier` is the id of an earlier run on show. */
export function showVisit({ status, connected }, act, earlier) {
  const visit = status?.visit;
  const plans = status?.plans ?? [];
  const isOfAnother = earlier && !visit?.runs.some(({ id }) => id === earlier);
  $("visit").hidden = !visit || isOfAnother || (!plans.length && !visit.steps.length && visit.runs.length < 2);
  $("new-visit").hidden = status?.running || isOfAnother || (!visit?.runs.length && !plans.length && !status?.previous_visit);
  $("visit-report").hidden = !visit?.runs.length;
  if (!visit) return;
  $("visit-report").href = `/api/visits/${encodeURIComponent(visit.id)}/report`;
  // Each request names its visit, so that a late click cannot change the next subject's.
  const post = (part) => (body) => act(`visits/${encodeURIComponent(visit.id)}/${part}`, body);

  const steps = visit.steps.map(({ name, state, decision, reason }) => [name, state, decision, reason]);
  rebuild($("visit-steps"), [visit.id, steps], () => visit.steps.map((step) => stepChip(step, post("steps"))));
  const runs = visit.runs.map((run) => ({ ...run, usable_minutes: null }));
  rebuild($("visit-runs"), [visit.id, runs], () => visit.runs.map((run) => runItem(run, post("runs"))));

  $("visit").dataset.out = visit.can_come_out && connected;
  $("visit-advice").textContent = (connected && adviceOf(status)) || "This visit";
  $("visit-left").hidden = !visit.minutes_left;
  $("visit-left").textContent = visit.minutes_left ? `about ${minutes(visit.minutes_left)} left` : "";
  const count = `${visit.runs.length} run${visit.runs.length === 1 ? "" : "s"}`;
  const leftOut = visit.runs.filter((run) => run.left_out).length;
  $("visit-count").textContent = `${count}${leftOut ? `, ${leftOut} left out` : ""} · ${minutes(visit.usable_minutes)} usable`;
  $("visit-count").parentElement.hidden = !visit.runs.length;

  $("undo-visit").hidden = !status.previous_visit;
  $("undo-visit").textContent = `Undo: go on with the visit of ${time(status.previous_visit)}`;
  $("undo-visit").onclick = () => {
    $("new-visit").open = false;
    post("undo")({});
  };
  rebuild($("new-visit-plans"), plans, () => [...plans, null].map((plan) =>
    button(plan ?? (plans.length ? "No plan" : "Begin"), () => {
      $("new-visit").open = false;
      act("visits", { plan });
    })));
}
