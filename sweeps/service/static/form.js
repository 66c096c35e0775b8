// The form for a new sweep.

import { submit } from "./api.js";
import { byId, element, fillSelect, modelTitle } from "./dom.js";
import { assign } from "./grids.js";

const FIRST_MODEL = "fear";
const DEFAULT_CELLS = 128; // along each of the first two axes
const COSTLY_MODEL_CELLS = 32; // along those two axes, for a model that is noisy, large or uploaded
const MANY_STATES = 12; // a model with more counts as large
const FURTHER_AXIS_CELLS = 5; // along the third axis and later ones
const MAX_MENU_ENTRIES = 500; // with more quantities, an axis is chosen by typing its name
const MAX_LISTED = 40; // with more quantities, a search box filters the list

let models = [];
let examples = [];
let quantities = new Map(); // the parameters and initial values, by their keys in a grid
let settings = {}; // the keys of an example's grid that the form does not show, such as solver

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
const axisRows = () => [...byId("axes").children];
const control = (row, name) => row.querySelector(`[name=${name}]`);
const sweptKeys = () => axisRows().map((row) => control(row, "axis").value.replaceAll(" ", ""));
const chosenModel = () => models.find(({ name }) => name === byId("model").value);

function chooseModel(name) {
  const candidates = examples.filter(({ grid }) => grid.model === name);
  const example = candidates.find((candidate) => candidate.name === name) ?? candidates[0];
  fillForm(example?.grid ?? { model: name });
}

/** Fill the form from a grid. If that has no axes, the first two parameters are swept. */
export function fillForm({ model: modelName, grid: axes = {}, params = {}, initial = {}, ...rest }) {
  offerModels(modelName);
  const model = chosenModel();
  const entries = (defaults, given, isInitial) =>
    Object.entries(defaults).map(([name, defaultValue]) => {
      const title = Object.hasOwn(model.titles, name) ? model.titles[name] : name;
      const value = Object.hasOwn(given, name) ? given[name] : defaultValue;
      const key = isInitial ? `initial.${name}` : name;
      return [key, { key, name, initial: isInitial, title: isInitial ? `initial ${title}` : title, defaultValue, value }];
    });
  quantities = new Map([...entries(model.params, params, false), ...entries(model.states, initial, true)]);
  settings = rest;
  describeModel(model);
  byId("axes").replaceChildren();
  for (const [key, range] of Object.entries(axes)) addAxis(key, range);
  if (!axisRows().length) for (let i = 0; i < 2; i++) addAxis();
  listFixed();
}

function offerModels(chosen) {
  const names = models.map(({ name }) => name);
  const titles = names.map(modelTitle);
  const isShared = (title) => titles.indexOf(title) !== titles.lastIndexOf(title);
  fillSelect(byId("model"), names, chosen, titles.map((title, i) => (isShared(title) ? names[i] : title)));
  byId("model").value = chosen;
}

function describeModel({ description, warnings, needs_inputs_end }) {
  byId("about").textContent = description;
  byId("form-error").textContent = byId("filter").value = "";
  byId("filter").hidden = quantities.size <= MAX_LISTED;
  byId("warnings").hidden = !warnings.length;
  byId("warnings").firstChild.textContent = `${warnings.length} warning${warnings.length === 1 ? "" : "s"} about this file`;
  byId("warnings").lastChild.replaceChildren(...warnings.map((text) => element("li", {}, text)));
  byId("inputs-end").hidden = !needs_inputs_end;
  Object.assign(byId("inputs-end").firstElementChild, { required: needs_inputs_end, value: "" });
}

function matchingQuantities(text) {
  const wanted = text.toLowerCase().replaceAll(" ", "");
  return [...quantities.values()].filter(({ key, title }) => `${key} ${title.replaceAll(" ", "")}`.toLowerCase().includes(wanted));
}

function listFixed() {
  const matches = matchingQuantities(byId("filter").value);
  const field = (quantity) => {
    const input = numberInput("fixed", quantity.value, { disabled: sweptKeys().includes(quantity.key) });
    input.oninput = () => (quantity.value = input.valueAsNumber);
    return element("label", { title: quantity.title }, quantity.title, input);
  };
  byId("fixed").replaceChildren(...matches.slice(0, MAX_LISTED).map(field));
  const more = matches.length - MAX_LISTED;
  byId("unlisted").textContent = more > 0 ? `and ${more.toLocaleString("en")} more` : "";
}

/** The elements that choose an axis: a menu, or for many quantities a text box with suggestions. */
function axisPicker(key) {
  if (quantities.size <= MAX_MENU_ENTRIES) {
    const select = element("select", { name: "axis", ariaLabel: "Axis" });
    fillSelect(select, [...quantities.keys()], key, [...quantities.values()].map(({ title }) => title));
    return [select];
  }
  const list = element("datalist", { id: `suggestions-${Math.random()}` });
  const input = element("input", { name: "axis", ariaLabel: "Axis", value: key, required: true, autocomplete: "off" });
  input.setAttribute("list", list.id);
  const suggestions = () => matchingQuantities(input.value).slice(0, MAX_LISTED);
  input.oninput = () => list.replaceChildren(...suggestions().map(({ title, key }) => new Option(title, key)));
  return [input, list];
}

function addAxis(key = [...quantities.keys()].find((other) => !sweptKeys().includes(other)), range = null) {
  if (!key) return;
  const { name, noisy, states } = chosenModel();
  const isUploaded = modelTitle(name) !== name;
  const isCostly = noisy || isUploaded || Object.keys(states).length > MANY_STATES;
  const cells = axisRows().length >= 2 ? FURTHER_AXIS_CELLS : isCostly ? COSTLY_MODEL_CELLS : DEFAULT_CELLS;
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
    element("div", { className: "row" }, ...axisPicker(key), log, remove),
    element("div", { className: "range" }, ...ends),
  );
  control(row, "axis").onchange = () => setRange(row);
  remove.onclick = () => {
    row.remove();
    listFixed();
  };
  byId("axes").append(row);
  setRange(row, range);
}

/** Fill an axis's row from a range or the ends of a list, or else with a range around the current value. */
function setRange(row, given = null) {
  const { value } = quantities.get(sweptKeys()[axisRows().indexOf(row)]) ?? { value: 0 };
  const around = value ? [value / 2, value * 2].sort((a, b) => a - b) : [0, 1];
  const listed = Array.isArray(given) && { start: given[0], stop: given.at(-1), num: given.length };
  const { scale, ...numbers } = listed || given || { start: around[0], stop: around[1] };
  for (const [name, number] of Object.entries(numbers)) control(row, name).value = number;
  control(row, "log").checked = scale === "log";
  listFixed();
}

function readGrid() {
  const keys = sweptKeys();
  const unknown = keys.find((key) => !quantities.has(key));
  if (unknown) throw new Error(`The model has no "${unknown}". Type part of a name, and choose from the list.`);
  const twice = keys.find((key, i) => keys.indexOf(key) !== i);
  if (twice) throw new Error(`Two axes sweep ${twice}. Change or remove one.`);
  const grid = { ...settings, model: byId("model").value, grid: {} };
  if (chosenModel().needs_inputs_end) grid.inputs_end = byId("inputs-end").firstElementChild.valueAsNumber;
  axisRows().forEach((row, i) => {
    const [start, stop, num] = ["start", "stop", "num"].map((name) => control(row, name).valueAsNumber);
    const scale = control(row, "log").checked ? "log" : "linear";
    assign(grid, quantities.get(keys[i]), { start, stop, num, scale });
  });
  for (const quantity of quantities.values()) {
    if (!keys.includes(quantity.key) && quantity.value !== quantity.defaultValue) assign(grid, quantity, quantity.value);
  }
  return grid;
}
