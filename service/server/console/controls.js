// Ending and extending the run in progress, and giving it another design.

import { canCorrect } from "./checks.js";
import { ask } from "./dialogs.js";
import { $, options } from "./dom.js";
import { request, runPath } from "./link.js";
import { act, known } from "./state.js";

const USUAL_EXTENSION_S = 60;
let askedAbout = null; // a run's id

export const inProgress = (run) => Boolean(run && known.connected && known.status.running && known.status.run === run.id);

function askAbout(run, dialog, submit) {
  askedAbout = run.id;
  ask(dialog, () => submit((part, body) => request(`${runPath(run.id)}/${part}`, body)));
}

export function askToEnd(run) {
  askAbout(run, "end-dialog", (post) => post("end", {}));
}

export function askToExtend(run) {
  const advice = run.alerts.findLast((alert) => alert.action === "extend" && !alert.acknowledged);
  $("seconds").value = Number((advice?.details.extend_s ?? USUAL_EXTENSION_S).toFixed(3));
  askAbout(run, "extend-dialog", async (post) => {
    await post("extend", { seconds: $("seconds").valueAsNumber });
    if (advice) act(`alerts/${encodeURIComponent(advice.id)}/acknowledge`, {});
  });
}

function askForDesign(run) {
  $("design").value = "";
  askAbout(run, "design-dialog", (post) => post("design", { protocol: $("design").value }));
}

export function showControls(run, earlier) {
  const running = !earlier && inProgress(run);
  const mapped = canCorrect(run) || (running && run.kind === "bold" && !known.status.catching_up);
  const buttons = {
    "end": [running, askToEnd],
    "extend": [running, askToExtend],
    "wrong-design": [mapped && (run.events.length || !running), askForDesign],
    "give-design": [mapped && running && !run.events.length, askForDesign],
  };
  for (const [id, [shown, open]] of Object.entries(buttons)) Object.assign($(id), { hidden: !shown, onclick: () => open(run) });
  const protocols = (known.status?.protocols ?? []).map((name) => [name, name]);
  options($("design"), [["", "Choose…"], ...protocols], $("design").value);
  $("design").disabled = false; // or the form could be sent with no choice
  // A question about one run must never be answered for the next.
  if (!running || run.id !== askedAbout) for (const id of ["end", "extend"]) $(`${id}-dialog`).close();
  if (!mapped || run.id !== askedAbout) $("design-dialog").close();
}
