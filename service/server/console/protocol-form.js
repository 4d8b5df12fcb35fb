// The fields of one protocol: what they hold, and how they are shown and read.

import { $, element, rebuild } from "./dom.js";
import { joined, parts, usualName } from "./map-name.js";

const BLOCK_FIELDS = { name: "Condition", onsets: "Starts at", duration: "Lasts", every: "Again every", count: "Blocks in all" };
const NUMBERS = { tr: "the TR", volumes: "the number of volumes", goal_minutes: "the still minutes" };
const QUESTIONS = { events_unit: "What are the file's times in?", events_run: "Which of the file's runs is this?" };
const UNITS = { ms: "milliseconds" };

/** Something typed that cannot be sent. */
export class Slip extends Error {}

function number(text, what, whole = false) {
  if (!text.trim()) return null;
  if (!(whole ? /^\d{1,9}$/ : /^(\d+[.,]?\d*|[.,]\d+)(e-\d+)?$/).test(text.trim())) {
    throw new Slip(`Give ${what} as a ${whole ? "whole " : ""}number, not "${text}".`);
  }
  return Number(text.replace(",", "."));
}

function readBlock(row) {
  const name = row.kept === row.name ? row.name : row.name.trim().normalize();
  if (!name) throw new Slip("Give each condition a name.");
  const words = row.onsets.split(/,?\s+|;/).filter(Boolean);
  const unclear = words.find((word) => /^\d+,\d+$/.test(word));
  if (unclear) throw new Slip(`Is "${unclear}" one time or two? Write a decimal point, or a space between times.`);
  const onsets = words.flatMap((word) => word.split(",")).filter(Boolean).map((word) => number(word, `the start of "${name}"`));
  const duration = number(row.duration, `the length of "${name}"`);
  const every = number(row.every, `the time between the starts of "${name}"`);
  const count = number(row.count, `the blocks of "${name}"`, true);
  if (!onsets.length || duration === null) throw new Slip(`Say when "${name}" starts, and how long it lasts.`);
  if (every === null && count === 1) return { name, onsets, duration };
  if (!every !== !count || every === 0) throw new Slip(`To repeat "${name}", fill in both "Again every" and "Blocks in all".`);
  return { name, onsets, duration, every, count };
}

const button = (text, ariaLabel, onclick) => element("button", { type: "button", ariaLabel, onclick }, text);

/**
 * A map refers to a typed condition by its row, so that it follows a change of name, and to one
 * from a timing file by its name.
 */
export class Fields {
  #uploads = []; #fromFiles = []; #asked = new Map(); #note = ""; #replaced = null;

  constructor(opened, atlas, changed) {
    const { form } = opened;
    Object.assign(this, { opened, changed, series: form.series, expected: [...new Set(form.expected)], keepFiles: form.keep_files });
    this.answers = { events_unit: form.events_unit, events_run: form.events_run };
    this.blocks = form.blocks.map((block) => ({
      name: block.name, kept: block.name, onsets: block.onsets.join(", "),
      duration: `${block.duration}`, every: `${block.every ?? ""}`, count: `${block.count ?? ""}`,
    }));
    const refer = (name) => this.blocks.find((row) => row.name === name) ?? name;
    this.maps = form.contrasts.map((map) => ({ ...map, more: map.more.map(refer), less: map.less.map(refer) }));
    for (const map of this.maps) {
      if (!map.expression && map.name === usualName(map)) map.name = "";
      map.parts = parts(map.name, this.blocks);
    }
    $("notes").value = opened.notes;
    for (const id of Object.keys(NUMBERS)) $(id).value = form[id] ?? "";
    $("series").value = form.series.join(", ");
    $("series").oninput = () => (this.series = $("series").value.split(",").map((each) => each.trim()).filter(Boolean));
    $("region").replaceChildren(new Option("Choose a region", ""), ...[...opened.regions, ...atlas].map((name) => new Option(name, name)));
    $("region-picker").hidden = $("region").length < 2;
    $("no-atlas").hidden = atlas.length > 0;
    $("add-block").onclick = () => this.#addBlock();
    $("add-map").onclick = () => this.#addMap();
    $("add-region").onclick = () => this.#addRegion();
    $("remove-files").onclick = () => this.#removeFiles();
    for (const id of ["blocks", "maps", "questions", "expected"]) $(id).replaceChildren();
    this.#show();
  }

  /** The form to send. Throws a Slip. */
  read() {
    const blocks = this.blocks.map(readBlock);
    const named = (each) => (typeof each === "string" ? each : blocks[this.blocks.indexOf(each)].name);
    const contrasts = this.maps.map(({ name, more, less, expression }) => {
      if (!(expression || more.length || less.length)) throw new Slip("Tick a condition for each map.");
      const sides = { more: more.map(named), less: less.map(named) };
      return { name: name.trim() || usualName(sides), ...sides, expression };
    });
    const numbers = Object.entries(NUMBERS).map(([id, what]) => [id, number($(id).value, what, id === "volumes")]);
    const [series, expected] = [this.series, this.#withPicked];
    return { ...Object.fromEntries(numbers), ...this.answers, series, expected, blocks, contrasts, keep_files: this.keepFiles, uploads: this.#uploads, notes: $("notes").value };
  }

  /** All that has been entered, to tell whether it has changed. */
  get state() {
    const typed = ["name", "notes", "series", ...Object.keys(NUMBERS)].map((id) => $(id).value);
    return JSON.stringify([typed, this.blocks, this.maps, this.#withPicked, this.answers, this.keepFiles, this.#uploads]);
  }

  /** These files take the place of all the timing so far, which comes back if they are removed. */
  useFiles(uploads) {
    const { blocks, maps, keepFiles, answers } = this;
    if (!this.#uploads.length) this.#replaced = { blocks, maps, keepFiles, answers };
    const byName = (conditions) => conditions.map((each) => each.name ?? each);
    // Maps that an earlier file removed get another chance with this one.
    const dropped = this.#replaced.maps.filter((map) => !maps.some((each) => each === map || each.copyOf === map));
    const copy = (map) => ({ ...map, parts: parts(map.name, []), more: byName(map.more), less: byName(map.less) });
    this.maps = [...dropped, ...maps].map((map) => (this.#replaced.maps.includes(map) ? { ...copy(map), copyOf: map } : map));
    this.blocks = [];
    this.#setFiles(uploads);
    this.#update("remove-files");
  }

  #removeFiles() {
    const wasSaved = this.keepFiles;
    this.#setFiles([]);
    if (!wasSaved) {
      const { blocks, maps } = this.#replaced;
      const added = this.maps.filter((map) => !map.copyOf);
      Object.assign(this, this.#replaced, { blocks: [...blocks, ...this.blocks], maps: [...maps, ...added] });
    }
    this.#update("pick");
  }

  #setFiles(uploads) {
    this.#uploads = uploads;
    this.#fromFiles = [];
    this.#note = "";
    this.keepFiles = false;
    this.answers = { events_unit: null, events_run: null };
    this.#asked.clear();
  }

  /** Takes in what the service found. Returns true if that changed the form. */
  learn({ conditions, question }) {
    if (question?.setting === "tr") {
      $("more").open = true;
    } else if (question && `${this.#asked.get(question.setting)}` !== `${question.choices}`) {
      this.#asked.delete(question.setting);
      this.#asked.set(question.setting, question.choices);
    }
    const before = this.maps.length;
    if (conditions) {
      this.#fromFiles = this.#fileNames.length ? conditions.filter((name) => !this.blocks.some((row) => row.name.trim() === name)) : [];
      if (this.#uploads.length) this.#dropMaps((each) => typeof each === "string" && !conditions.includes(each));
    }
    this.#show();
    return this.maps.length !== before;
  }

  // A region counts once it is picked, in case the button is forgotten.
  get #withPicked() {
    const region = $("region").value;
    const name = this.opened.regions.includes(region) ? region : $("side").value + region;
    return region ? [...new Set([...this.expected, name])] : this.expected;
  }

  get #fileNames() {
    return this.keepFiles ? this.opened.timing_files : this.#uploads.map((upload) => upload.name);
  }

  // A map that lost one of its conditions would compare something else under its old name.
  #dropMaps(isGone) {
    const gone = this.maps.filter((map) => [...map.more, ...map.less].some(isGone));
    this.maps = this.maps.filter((map) => !gone.includes(map));
    const names = gone.map((map) => map.name || usualName(map));
    if (names.length) this.#note = `Removed with their conditions: ${names.join(", ")}. `;
  }

  #addBlock() {
    this.blocks.push({ name: this.blocks.length ? "" : "task", onsets: "", duration: "", every: "", count: "" });
    this.#update();
    $("blocks").lastChild.querySelector("input").select();
  }

  #addMap() {
    this.maps.push({ name: "", parts: [], more: [], less: [] });
    this.#note = "";
    this.#update();
    $("maps").lastChild.querySelector("input").focus();
  }

  #addRegion() {
    if (!$("region").value) return $("region").focus();
    this.expected = this.#withPicked;
    $("region").value = "";
    this.#update();
  }

  #update(focus) {
    this.#show();
    if (focus) $(focus).focus();
    this.changed();
  }

  #show() {
    const files = this.#fileNames, task = files.length + this.blocks.length > 0;
    const unit = this.opened.unit === "volumes" ? "volumes, counted from 0" : "seconds from the start of the first volume";
    $("timing-hint").textContent = this.blocks.length
      ? `Times are in ${unit}. Leave out the rest periods.`
      : task ? "" : "There is no task, so there is no map, unless the stimulus computer sends the timing.";
    $("files").hidden = !files.length;
    $("file-names").textContent = `From ${files.join(", ")}`;
    $("goal-label").hidden = task && !$("goal_minutes").value;
    $("maps-section").hidden = !task && !this.maps.length;
    $("regions-section").hidden = !task && !this.expected.length;
    $("maps-hint").textContent = this.#note + (this.maps.length
      ? "Where the second list has no tick, the map compares with rest."
      : "There is one map, of the whole task against rest.");
    this.#keep($("blocks"), this.blocks, (row) => this.#blockRow(row));
    this.#keep($("maps"), this.maps, (map) => this.#mapRow(map));
    this.#showTicks();
    this.#showQuestions();
    this.#keep($("expected"), this.expected, (name) => element("li", {}, name,
      button("Remove", `Remove ${name}`, () => {
        this.expected = this.expected.filter((other) => other !== name);
        this.#update("region");
      })));
  }

  /** Gives each item one node for as long as it exists, so that the focus is not lost. */
  #keep(parent, items, make) {
    for (const node of [...parent.children]) if (!items.includes(node.item)) node.remove();
    if ([...parent.children].some((node, place) => node.item !== items[place])) parent.replaceChildren();
    for (const item of items.slice(parent.children.length)) parent.append(Object.assign(make(item), { item }));
  }

  #input(item, key, label, properties = {}) {
    const oninput = (event) => {
      item[key] = event.target.value;
      if (item.parts) item.parts = parts(item.name, this.blocks);
      this.#showTicks();
    };
    return element("label", {}, label, element("input", { value: item[key], dir: "auto", oninput, ...properties }));
  }

  #blockRow(row) {
    const inputs = Object.entries(BLOCK_FIELDS).map(([key, label]) =>
      this.#input(row, key, label, key === "name" ? { maxLength: 200 } : key === "onsets" ? {} : { inputMode: "decimal" }));
    return element("div", { className: "block", role: "group", ariaLabel: "A condition" }, ...inputs,
      button("Remove", "Remove this condition", () => {
        this.blocks = this.blocks.filter((other) => other !== row);
        this.#dropMaps((each) => each === row);
        this.#update("add-block");
      }));
  }

  #mapRow(map) {
    const middle = map.expression ? [element("p", {}, map.expression)] : [element("fieldset"), element("fieldset")];
    return element("div", { className: "map", role: "group", ariaLabel: "A map" },
      this.#input(map, "name", "Map", { maxLength: 200, placeholder: "its name" }), ...middle,
      button("Remove", "Remove this map", () => {
        this.maps = this.maps.filter((other) => other !== map);
        this.#update("add-map");
      }));
  }

  #showTicks() {
    for (const node of $("maps").children) {
      const map = node.item;
      const field = node.querySelector("input");
      const showName = () => (field.placeholder = map.more.length + map.less.length ? usualName(map) : "its name");
      map.name = joined(map.parts);
      if (field.value !== map.name) field.value = map.name;
      showName();
      const conditions = [...new Set([...this.blocks, ...this.#fromFiles, ...map.more, ...map.less])];
      const names = conditions.map((each) => each.name ?? each);
      node.querySelectorAll("fieldset").forEach((list, i, lists) => {
        const [side, opposite] = i ? ["less", "more"] : ["more", "less"];
        const tick = (each, n) => element("input", {
          type: "checkbox", checked: map[side].includes(each),
          oninput: (event) => {
            for (const key of [side, opposite]) map[key] = map[key].filter((other) => other !== each);
            if (event.target.checked) map[side].push(each);
            lists[1 - i].querySelectorAll("input")[n].checked = false;
            showName();
          },
        });
        rebuild(list, [names, this.blocks.length], () => [
          element("legend", {}, i ? "than during" : "More active during"),
          ...conditions.map((each, n) => element("label", {}, tick(each, n), names[n] || "(no name yet)")),
        ]);
      });
    }
  }

  #showQuestions() {
    for (const [setting, answer] of Object.entries(this.answers)) {
      if (answer !== null && !this.#asked.has(setting)) this.#asked.set(setting, [answer]);
    }
    this.#keep($("questions"), [...this.#asked.values()], (choices) => {
      const [setting] = [...this.#asked].find(([, each]) => each === choices);
      const oninput = (event) => (this.answers[setting] = choices[event.target.selectedIndex - 1] ?? null);
      const select = element("select", { oninput }, new Option("Choose", ""), ...choices.map((each) => new Option(UNITS[each] ?? each)));
      select.selectedIndex = choices.indexOf(this.answers[setting]) + 1;
      return element("label", {}, QUESTIONS[setting], select);
    });
  }
}
