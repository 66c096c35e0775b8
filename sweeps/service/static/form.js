// The form for a new sweep.

import { submit } from "./api.js";
import { byId, element, modelTitle, offer } from "./dom.js";
import { assign } from "./grids.js";

const FIRST_MODEL = "fear";
const CELLS = 128; // along each of the first two axes
const COSTLY_CELLS = 32; // of a model that is noisy, large, or new to the server
const MANY_STATES = 12;
const FURTHER_CELLS = 5;
const MOST_OFFERED = 500; // in a menu; more are typed
const MOST_LISTED = 40; // at once; more are searched for

let models = [];
let examples = [];
let quantities = new Map(); // what can be swept or fixed, by its key in a grid
let settings = {}; // of an example: what the form has no place for

export function startForm(offered, offeredExamples, onSubmitted) {
  [models, examples] = [offered, offeredExamples];
  byId("model").onchange = () => chooseModel(byId("model").value);
  byId("add-axis").onclick = () => addAxis();
  byId("filter").oninput = listFixed;
  byId("form").onsubmit = async (event) => {
    event.preventDefault();
    byId("form-error").textContent = "";
    byId("submit").disabled = true;
    try {
      await onSubmitted(await submit(readGrid(), byId("name").value));
    } catch (error) {
      byId("form-error").textContent = error.message;
    }
    byId("submit").disabled = false;
  };
  chooseModel(FIRST_MODEL);
}

export function addModel(model) {
  models = [...models.filter(({ name }) => name !== model.name), model];
  chooseModel(model.name);
}

const numberInput = (name, value, more = {}) =>
  element("input", { type: "number", step: "any", required: true, name, value, ...more });
const rows = () => [...byId("axes").children];
const part = (row, name) => row.querySelector(`[name=${name}]`);
const swept = () => rows().map((row) => part(row, "axis").value.replaceAll(" ", ""));
const chosenModel = () => models.find(({ name }) => name === byId("model").value);

function chooseModel(name) {
  const own = examples.filter(({ grid }) => grid.model === name);
  const example = own.find((each) => each.name === name) ?? own[0];
  fillForm(example?.grid ?? { model: name });
}

/** Show a grid. One without axes gets the first two parameters. */
export function fillForm({ model: name, grid: axes = {}, params = {}, initial = {}, ...rest }) {
  offerModels(name);
  const model = chosenModel();
  const entries = (defaults, given, isInitial) =>
    Object.entries(defaults).map(([own, usual]) => {
      const title = Object.hasOwn(model.titles, own) ? model.titles[own] : own;
      const value = Object.hasOwn(given, own) ? given[own] : usual;
      const key = isInitial ? `initial.${own}` : own;
      return [key, { key, name: own, initial: isInitial, title: isInitial ? `initial ${title}` : title, usual, value }];
    });
  quantities = new Map([...entries(model.params, params, false), ...entries(model.states, initial, true)]);
  settings = rest;
  describe(model);
  byId("axes").replaceChildren();
  for (const [key, range] of Object.entries(axes)) addAxis(key, range);
  if (!rows().length) for (let i = 0; i < 2; i++) addAxis();
  listFixed();
}

function offerModels(chosen) {
  const names = models.map(({ name }) => name);
  const titles = names.map(modelTitle);
  const isShared = (title) => titles.indexOf(title) !== titles.lastIndexOf(title);
  offer(byId("model"), names, chosen, titles.map((title, i) => (isShared(title) ? names[i] : title)));
  byId("model").value = chosen;
}

function describe({ description, warnings, needs_inputs_end }) {
  byId("about").textContent = description;
  byId("form-error").textContent = byId("filter").value = "";
  byId("filter").hidden = quantities.size <= MOST_LISTED;
  byId("warnings").hidden = !warnings.length;
  byId("warnings").firstChild.textContent = `${warnings.length} warning${warnings.length === 1 ? "" : "s"} about this file`;
  byId("warnings").lastChild.replaceChildren(...warnings.map((text) => element("li", {}, text)));
  byId("inputs-end").hidden = !needs_inputs_end;
  Object.assign(byId("inputs-end").firstElementChild, { required: needs_inputs_end, value: "" });
}

function matching(text) {
  const wanted = text.toLowerCase().replaceAll(" ", "");
  return [...quantities.values()].filter(({ key, title }) => `${key} ${title.replaceAll(" ", "")}`.toLowerCase().includes(wanted));
}

function listFixed() {
  const found = matching(byId("filter").value);
  const field = (quantity) => {
    const input = numberInput("fixed", quantity.value, { disabled: swept().includes(quantity.key) });
    input.oninput = () => (quantity.value = input.valueAsNumber);
    return element("label", { title: quantity.title }, quantity.title, input);
  };
  byId("fixed").replaceChildren(...found.slice(0, MOST_LISTED).map(field));
  const more = found.length - MOST_LISTED;
  byId("unlisted").textContent = more > 0 ? `and ${more.toLocaleString("en")} more` : "";
}

/** A menu of the quantities, or if they are too many a box that suggests them. */
function picker(key) {
  if (quantities.size <= MOST_OFFERED) {
    const select = element("select", { name: "axis", ariaLabel: "Axis" });
    offer(select, [...quantities.keys()], key, [...quantities.values()].map(({ title }) => title));
    return [select];
  }
  const list = element("datalist", { id: `suggestions-${Math.random()}` });
  const input = element("input", { name: "axis", ariaLabel: "Axis", value: key, required: true, autocomplete: "off" });
  input.setAttribute("list", list.id);
  input.oninput = () => list.replaceChildren(...matching(input.value).slice(0, MOST_LISTED).map((each) => new Option(each.title, each.key)));
  return [input, list];
}

function addAxis(key = [...quantities.keys()].find((each) => !swept().includes(each)), range = null) {
  if (!key) return;
  const { name, noisy, states } = chosenModel();
  const isCostly = noisy || Object.keys(states).length > MANY_STATES || modelTitle(name) !== name;
  const cells = rows().length >= 2 ? FURTHER_CELLS : isCostly ? COSTLY_CELLS : CELLS;
  const remove = element("button", { type: "button", className: "quiet", ariaLabel: "Remove this axis" }, "✕");
  const log = element("label", {}, element("input", { type: "checkbox", name: "log" }), "log");
  const ends = [
    element("label", {}, "from", numberInput("start", "")),
    element("label", {}, "to", numberInput("stop", "")),
    element("label", {}, "cells", numberInput("num", cells, { min: 1, step: 1 })),
  ];
  const row = element(
    "div",
    { className: "axis" },
    element("div", { className: "row" }, ...picker(key), log, remove),
    element("div", { className: "range" }, ...ends),
  );
  part(row, "axis").onchange = () => setRange(row);
  remove.onclick = () => {
    row.remove();
    listFixed();
  };
  byId("axes").append(row);
  setRange(row, range);
}

/** Show a range or the ends of a list, or else suggest a range around the value. */
function setRange(row, given = null) {
  const { value } = quantities.get(swept()[rows().indexOf(row)]) ?? { value: 0 };
  const around = value ? [value / 2, value * 2].sort((a, b) => a - b) : [0, 1];
  const listed = Array.isArray(given) && { start: given[0], stop: given.at(-1), num: given.length };
  const { scale, ...numbers } = listed || given || { start: around[0], stop: around[1] };
  for (const [name, number] of Object.entries(numbers)) part(row, name).value = number;
  part(row, "log").checked = scale === "log";
  listFixed();
}

function readGrid() {
  const keys = swept();
  const unknown = keys.find((key) => !quantities.has(key));
  if (unknown) throw new Error(`The model has no "${unknown}". Type part of a name, and choose from the list.`);
  const twice = keys.find((key, i) => keys.indexOf(key) !== i);
  if (twice) throw new Error(`Two axes sweep ${twice}. Change or remove one.`);
  const grid = { ...settings, model: byId("model").value, grid: {} };
  if (chosenModel().needs_inputs_end) grid.inputs_end = byId("inputs-end").firstElementChild.valueAsNumber;
  rows().forEach((row, i) => {
    const [start, stop, num] = ["start", "stop", "num"].map((name) => part(row, name).valueAsNumber);
    const scale = part(row, "log").checked ? "log" : "linear";
    assign(grid, quantities.get(keys[i]), { start, stop, num, scale });
  });
  for (const quantity of quantities.values()) {
    if (!keys.includes(quantity.key) && quantity.value !== quantity.usual) assign(grid, quantity, quantity.value);
  }
  return grid;
}
