// The page on which protocols are made: choosing one, checking it as it is typed, and saving it.

import { $, element } from "./dom.js";
import { leave, request } from "./link.js";
import { draw } from "./protocol-drawing.js";
import { Fields, Slip } from "./protocol-form.js";

const PAUSE = 300; // ms after a keystroke
const MOST_BYTES = 2 * 2 ** 20;
const ASKS = {
  events_unit: "The timing file does not say what its times are in. Choose that under the file's name.",
  events_run: "The timing file holds several runs. Choose one under the file's name.",
  tr: "The timing counts volumes, so fill in the TR under More settings.",
};

let atlas = [], fields = null, untouched = "", checked = "", timer, busy = false, isPresent = () => false;

const sentence = (text) => `${/^\S*\.\w/.test(text) ? text[0] : text[0].toUpperCase()}${text.slice(1)}`.replace(/([^.?])$/, "$1.");
const said = (error) => sentence(error.message);
const isUnsaved = () => fields !== null && fields.state !== untouched;
const draft = (rename) => ({ name: $("name").value, origin: fields.opened.origin, form: fields.read(), rename });
const dated = (stamp) => stamp.replace(/ (\d\d)(\d\d)(\d\d)/, " at $1:$2:$3");
const mayLeave = () => !isUnsaved() || confirm("Leave this protocol without saving it?");

/** Runs an action, and shows its failure in the node of this id. */
async function attempt(id, action) {
  $(id).textContent = "";
  try {
    await action();
  } catch (error) {
    $(id).textContent = said(error);
    $(id).scrollIntoView({ block: "nearest" });
  }
}

function view(editing) {
  $("start").hidden = editing;
  $("form").hidden = $("back").hidden = !editing;
}

async function list() {
  const found = await request("protocols");
  const choice = (text, origin) =>
    element("button", { dir: "auto", onclick: () => attempt("trouble", () => open(origin).then(() => $("name").focus())) }, text);
  [atlas, fields] = [found.regions, null];
  $("yours").hidden = !found.protocols.length;
  $("saved-list").replaceChildren(...found.protocols.map((protocol) => choice(protocol, { protocol })));
  const removed = Object.entries(found.removed);
  $("removed").hidden = !removed.length;
  $("removed-list").replaceChildren(...removed.map(([protocol, earlier]) => choice(protocol, { protocol, earlier })));
  isPresent = (name) => found.protocols.includes(name);
  $("paradigm-list").replaceChildren(...found.paradigms.map((paradigm) => choice(paradigm, { paradigm })), choice("Something else", {}));
  $("folder").textContent = `Protocols are kept in ${found.folder}`;
  view(false);
}

async function open(origin) {
  const opened = await request("protocols/open", origin);
  $("name").value = origin.protocol ?? origin.paradigm ?? "";
  const present = isPresent(origin.protocol) ? [new Option("The present one", "")] : [];
  $("version").replaceChildren(...present, ...opened.earlier.map((stamp) => new Option(`Until ${dated(stamp)}`, stamp)));
  $("version").value = origin.earlier ?? "";
  $("version-label").hidden = !opened.earlier.length;
  $("remove").hidden = !present.length;
  $("saved").textContent = $("trouble").textContent = "";
  fields = new Fields(opened, atlas, changed);
  [untouched, checked] = [fields.state, ""];
  draw($("drawing"), null);
  for (const id of ["verdict", "length", "text"]) $(id).replaceChildren();
  view(true);
  changed();
}

function changed() {
  const { protocol, earlier } = fields.opened.origin, ready = protocol !== null && !earlier && !isUnsaved();
  const isRenamed = isPresent(protocol) && protocol !== $("name").value;
  [$("save").hidden, $("use").hidden] = [ready, !ready];
  $("save").textContent = isRenamed ? "Save as a new protocol" : earlier ? "Bring this version back" : "Save";
  $("rename").hidden = !isRenamed;
  $("trouble").textContent = "";
  if (!ready) $("saved").textContent = "";
  $("refusal").textContent = fields.opened.read_only ? sentence(fields.opened.read_only) : "";
  clearTimeout(timer);
  timer = setTimeout(check, checked ? PAUSE : 0);
}

/** One check is under way at a time, and only one of the present form is shown. */
async function check() {
  if (busy || !fields || fields.state === checked) return;
  const [asked, state] = [fields, fields.state];
  let found;
  busy = true;
  try {
    found = await request("protocols/check", draft());
  } catch (error) {
    found = { problem: said(error), unsent: true, doubts: [], slip: error instanceof Slip };
  }
  busy = false;
  if (fields !== asked || fields.state !== state) return check();
  checked = state;
  if (fields.learn(found)) return changed();
  show(found);
}

function show({ problem, question, doubts, drawing, text, unsent, slip }) {
  const line = (className, words) => element("p", { className }, sentence(words));
  const lines = problem ? [line(slip || question ? "warn" : "bad", ASKS[question?.setting] ?? problem)] : [];
  lines.push(...doubts.map((doubt) => line("warn", doubt)));
  if (!problem) lines.push(doubts.length ? line("", "It can be used, if that is what you mean") : line("good", "This protocol can be used"));
  $("verdict").replaceChildren(...lines);
  $("drawing").classList.toggle("stale", Boolean(problem));
  if (unsent) return;
  draw($("drawing"), drawing);
  $("length").textContent = drawing ? "Shaded: the task. Line: the response to expect. Time is in minutes." : "";
  $("text").textContent = text;
}

async function save(rename = false) {
  if ($("save").hidden || $("save").ariaBusy) return;
  if (!$("name").value.trim()) {
    $("name").focus();
    throw new Slip("Give the protocol a name.");
  }
  $("save").ariaBusy = "true";
  $("fields").inert = true; // the saved protocol is about to fill them
  try {
    const saved = await request("protocols", draft(rename));
    isPresent = (name) => name === saved.protocol;
    await open(saved);
  } catch (error) {
    throw $("verdict").textContent.includes(said(error)) ? new Slip("Not saved. Mend that first.") : error;
  } finally {
    $("save").ariaBusy = null;
    $("fields").inert = false;
  }
  $("saved").textContent = "Saved.";
  $("use").focus();
}

async function upload(files) {
  if (!files.length) return;
  if (files.reduce((sum, file) => sum + file.size, 0) > MOST_BYTES) throw new Slip("That is too large for a timing file. Is it the right one?");
  const encoded = (file) => new Promise((resolve, reject) => {
    const onload = ({ target }) => resolve({ name: file.name, content: target.result.split("base64,")[1] ?? "" });
    const onerror = () => reject(new Slip(`${file.name} cannot be read. Give files, and not a folder.`));
    Object.assign(new FileReader(), { onload, onerror }).readAsDataURL(file);
  });
  const uploads = await Promise.all(files.map(encoded));
  const { conditions, question, problem } = await request("protocols/check", { origin: fields?.opened.origin, form: { uploads } });
  if (!conditions && !question) throw new Slip(`${sentence(problem)} Nothing has been changed.`);
  if (!fields) await open({});
  fields.useFiles(uploads);
}

function onDrag(event) {
  if (!event.dataTransfer.types.includes("Files")) return;
  event.preventDefault();
  document.body.classList.toggle("dropping", event.type === "dragover");
  if (event.type === "drop") attempt("trouble", () => upload([...event.dataTransfer.files]));
}

$("form").oninput = changed;
$("form").onsubmit = (event) => {
  event.preventDefault();
  attempt("refusal", save);
};
$("use").onclick = () => attempt("refusal", async () => {
  await request("next", { protocol: fields.opened.origin.protocol });
  leave();
});
$("leave").onclick = leave;
$("back").onclick = () => {
  if (mayLeave()) attempt("trouble", list);
};
$("rename").onclick = () => attempt("refusal", () => save(true));
$("remove").onclick = () => mayLeave() && attempt("trouble", async () => {
  await request("protocols/remove", fields.opened.origin);
  await list();
  $("removed").open = true;
});
$("version").oninput = (event) => {
  const { protocol, earlier } = fields.opened.origin;
  const wanted = $("version").value || null;
  event.stopPropagation();
  $("version").value = earlier ?? "";
  if (mayLeave()) attempt("trouble", () => open({ protocol, earlier: wanted }));
};
$("pick").onclick = () => $("file").click();
$("file").onchange = () => attempt("trouble", () => upload([...$("file").files]).finally(() => ($("file").value = "")));
for (const type of ["dragover", "dragleave", "drop"]) addEventListener(type, onDrag);
addEventListener("beforeunload", (event) => isUnsaved() && event.preventDefault());
attempt("trouble", list);
