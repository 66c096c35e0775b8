// The form for a new sweep.

import { get, submit } from "./api.js";
import { byId, element, offer } from "./dom.js";
import { assign } from "./grids.js";

const CELLS = 128; // along each of the first two axes
const FURTHER_CELLS = 5;

let models = [];
let quantities = new Map(); // what can be swept or fixed, by the name that the form shows

export async function startForm(onSubmitted) {
  models = await get("api/models");
  offer(byId("model"), models.map(({ name }) => name));
  byId("model").onchange = chooseModel;
  byId("add-axis").onclick = addAxis;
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
  chooseModel();
}

const numberInput = (name, value, more = {}) =>
  element("input", { type: "number", step: "any", required: true, name, value, ...more });
const rows = () => [...byId("axes").children];
const part = (row, name) => row.querySelector(`[name=${name}]`);
const swept = () => rows().map((row) => part(row, "axis").value);

function chooseModel() {
  const model = models.find(({ name }) => name === byId("model").value);
  const entries = (values, initial) =>
    Object.entries(values).map(([name, value]) => [
      initial ? `initial.${name}` : name,
      { name, initial, value, input: numberInput("fixed", value) },
    ]);
  quantities = new Map([...entries(model.params, false), ...entries(model.states, true)]);
  byId("about").textContent = model.description;
  byId("fixed").replaceChildren(...[...quantities].map(([key, { input }]) => element("label", {}, key, input)));
  byId("axes").replaceChildren();
  addAxis();
  addAxis();
}

function addAxis() {
  const free = [...quantities.keys()].find((key) => !swept().includes(key));
  if (!free) return;
  const select = element("select", { name: "axis", ariaLabel: "Axis" });
  const remove = element("button", { type: "button", className: "quiet", ariaLabel: "Remove this axis" }, "✕");
  const log = element("label", {}, element("input", { type: "checkbox", name: "log" }), "log");
  const range = [
    element("label", {}, "from", numberInput("start", "")),
    element("label", {}, "to", numberInput("stop", "")),
    element("label", {}, "cells", numberInput("num", rows().length < 2 ? CELLS : FURTHER_CELLS, { min: 1, step: 1 })),
  ];
  const row = element(
    "div",
    { className: "axis" },
    element("div", { className: "row" }, select, log, remove),
    element("div", { className: "range" }, ...range),
  );
  offer(select, [...quantities.keys()], free);
  select.onchange = () => suggestRange(row);
  remove.onclick = () => {
    row.remove();
    lockSwept();
  };
  byId("axes").append(row);
  suggestRange(row);
}

function suggestRange(row) {
  const { value } = quantities.get(part(row, "axis").value);
  const ends = value === 0 ? [0, 1] : [value / 2, value * 2].sort((a, b) => a - b);
  [part(row, "start").value, part(row, "stop").value] = ends;
  lockSwept();
}

function lockSwept() {
  for (const [key, { input }] of quantities) input.disabled = swept().includes(key);
}

function readGrid() {
  const twice = swept().find((key, i, keys) => keys.indexOf(key) !== i);
  if (twice) throw new Error(`Two axes sweep ${twice}. Change or remove one.`);
  const grid = { model: byId("model").value, grid: {} };
  for (const row of rows()) {
    const [start, stop, num] = ["start", "stop", "num"].map((name) => part(row, name).valueAsNumber);
    const scale = part(row, "log").checked ? "log" : "linear";
    assign(grid, quantities.get(part(row, "axis").value), { start, stop, num, scale });
  }
  for (const quantity of quantities.values()) {
    const { disabled, valueAsNumber } = quantity.input;
    if (!disabled && valueAsNumber !== quantity.value) assign(grid, quantity, valueAsNumber);
  }
  return grid;
}
