// Listens to the service, and draws each part of the page in turn.

import { showAlerts } from "./alerts.js";
import { drawParadigm } from "./charts.js";
import { isBeingCorrected, showChecks } from "./checks.js";
import { showControls } from "./controls.js";
import { $, options } from "./dom.js";
import { showFindings } from "./findings.js";
import { resetDisplay } from "./gestures.js";
import { Resource, listen, runPath } from "./link.js";
import { wantMaps } from "./maps.js";
import { date, particulars, runName } from "./names.js";
import { showNaming } from "./naming.js";
import { hasOutputs, showOutputs } from "./outputs.js";
import { showQuality } from "./quality.js";
import { showResponse } from "./response.js";
import { hearAlerts, hearState } from "./sound.js";
import { act, choose, chosen, drawWith, forgetRun, known, redraw, refresh } from "./state.js";
import { showState, stateOf } from "./status.js";
import { showTimeline, wantVolume } from "./timeline.js";
import { showViewer } from "./viewer.js";
import { showVisit } from "./visit.js";
import "./popups.js";

const savedRuns = new Resource(refresh);
const earlierRun = new Resource(refresh, ({ run, events, rows }) => ({ ...run, events, rows }));
let onScreen = null;

drawWith(() => {
  const { status, connected, live } = known;
  const earlier = chosen.run !== "";
  const run = earlier ? earlierRun.want(runPath(chosen.run), `${known.edits} ${status?.saved}`) : live;
  const identity = run && `${run.id} ${run.started} ${run.revision ?? 0}`;
  if (identity !== onScreen) {
    forgetRun();
    resetDisplay();
  }
  onScreen = identity;
  const runs = savedRuns.want(status?.ready && "runs", `${live?.id} ${status?.saved}`) ?? [];

  // Words come first, since they decide how much room the pictures have.
  const missing = earlier && !run && earlierRun.error;
  showState({ connected, status, run, earlier, missing, reviewing: chosen.volume !== null });
  const present = stateOf({ connected, status, run: live });
  hearState(present[0]);
  showAlerts(run, earlier && chosen.run !== live?.id && present);
  showVisit(known, act, chosen.run);
  showMenus(runs);
  showControls(run, earlier);
  showPanes(run);
  // Until the maps have caught up with a new design, they are those of the wrong one.
  const mapped = isBeingCorrected(run) ? { ...run, contrasts: [], pooled: [], regions: [], catchingUp: true } : run;
  const maps = wantMaps(mapped, runs);
  showFindings(mapped, maps);
  showChecks(run);
  showNaming(run, maps);
  showViewer(run, maps, wantVolume(run));
  showTimeline();
  drawParadigm(run);
  showResponse(run, maps);
  if (chosen.pane === "quality") showQuality(run);
  if (!$("outputs").hidden) showOutputs(run);
});

function showMenus(runs) {
  const { protocols = [], chosen: next } = known.status ?? {};
  options($("protocol"), [["", "Next run: automatic"], ...protocols.map((name) => [name, `Next run: ${name}`])], next ?? "");
  options($("runs"), [["", "Latest run"], ...runs.map((each) => [each.id, `${runName(each.id)} · ${particulars(each, date)}`])], chosen.run);
  $("latest").hidden = chosen.run === "";
}

function showPanes(run) {
  $("outputs-button").hidden = !hasOutputs(run);
  for (const button of $("panes").children) {
    const open = button.dataset.pane === chosen.pane && !button.hidden;
    button.ariaExpanded = String(open);
    $(button.dataset.pane).hidden = !open;
  }
}

$("panes").onclick = ({ target: { dataset: { pane } } }) => pane && choose({ pane: pane === chosen.pane ? null : pane });
$("protocol").onchange = () => act("next", { protocol: $("protocol").value || null });
$("runs").onchange = () => {
  chosen.run = $("runs").value;
  location.hash = encodeURIComponent(chosen.run);
};
$("latest").onclick = () => (location.hash = "");
addEventListener("hashchange", () => choose({ run: runName(location.hash.slice(1)) }));
addEventListener("resize", redraw);

listen(
  ({ status, run, from, rows, events }) => {
    const same = run && run.id === known.live?.id;
    // A run that begins takes over the screen.
    if (known.status && status.running && status.run !== known.status.run) location.hash = "";
    if (run) {
      const before = same ? known.live : { rows: [], events: [] };
      known.live = { ...run, rows: before.rows.slice(0, from).concat(rows), events: events ?? before.events };
    } else if (status.run === null) {
      known.live = null;
    }
    if (known.status) hearAlerts(known.status.alerts, status.alerts);
    Object.assign(known, { status, connected: true });
    refresh();
  },
  () => {
    known.connected = false;
    redraw();
  },
);
