// Keeping a confirmed region, or a sphere, under a name for the next run.

import { ask, attempt } from "./dialogs.js";
import { $, count, element, millimetres } from "./dom.js";
import { request } from "./link.js";
import { runName } from "./names.js";

async function listKept() {
  const kept = await request("regions");
  const remove = (name) => attempt($("kept-dialog"), () => request("regions/remove", { name }).then(listKept));
  $("kept-list").replaceChildren(...kept.map(({ name, run, voxels }) => element("li", {},
    element("span", {}, element("strong", {}, name), ` · ${count(voxels)} voxels, from ${runName(run)}`),
    element("button", { type: "button", ariaLabel: `Remove ${name}`, onclick: () => remove(name) }, "Remove"))));
}

function showKept() {
  $("kept-list").replaceChildren();
  ask("kept-dialog");
  attempt($("kept-dialog"), listKept);
}

/** The place is fixed when the dialog opens, although the map goes on changing behind it. */
function askToKeep(run, { grid, cursor, atCursor }) {
  const mm = grid.toMm(cursor);
  $("keep-name").value = "";
  $("keep-found-name").textContent = atCursor ? `The confirmed region of ${atCursor.contrast} at the crosshair` : "No confirmed region is at the crosshair";
  $("keep-sphere-name").textContent = `A sphere around ${millimetres(mm)}`;
  $("keep-found").disabled = !atCursor;
  $(atCursor ? "keep-found" : "keep-sphere").checked = true;
  showRadius();
  ask("keep-dialog", async () => {
    const where = $("keep-found").checked
      ? { ...atCursor.query, voxel: grid.place(cursor) }
      : { centre_mm: mm, radius_mm: $("keep-radius").valueAsNumber };
    await request("regions", { name: $("keep-name").value.trim(), run: run.id, ...where });
    $("keep-dialog").close();
    showKept();
  });
}

function showRadius() {
  $("keep-radius").disabled = $("keep-radius").parentElement.hidden = !$("keep-sphere").checked;
}

export function showNaming(run, maps) {
  Object.assign($("keep"), { hidden: !maps.grid, onclick: () => askToKeep(run, maps) });
}

$("keep-found").onchange = $("keep-sphere").onchange = showRadius;
$("kept").onclick = showKept;
