// One result: the choice of field and slice, the map, its legend, and what the pointer does there.

import { get, getSlice, latestOnly } from "./api.js";
import { closeBox, openBox } from "./box.js";
import { closeCell, openCell, warmUp } from "./cell.js";
import { updateCurves } from "./curves.js";
import { byId, element, fillSelect, formatNumber, legendEntry } from "./dom.js";
import { finerGrid } from "./grids.js";
import { MapView } from "./map.js";
import { Axis, digitsFor } from "./scales.js";

export class Viewer {
  constructor(onSubmitted) {
    this.onSubmitted = onSubmitted;
    this.nextSignal = latestOnly();
    this.map = new MapView({
      describe: (cell) => this.describe(cell).map((line, i) => element(i ? "div" : "b", {}, line)),
      onPick: (cell) => this.inspect(cell),
      onBox: (box) => this.offerBox(box),
    });
    byId("state").onchange = () => this.load();
    byId("field").onchange = () => {
      const { angles } = this.layout;
      if (byId("field").value === "winding" && !angles.includes(byId("state").value)) byId("state").value = angles[0];
      this.load();
    };
    byId("x-axis").onchange = byId("y-axis").onchange = () => this.changeAxes();
    byId("curves").onchange = () => this.refreshCurves();
  }

  /** Show a job's result, or what has been added to it. Resolves to whether that worked. */
  async show(job) {
    if (job?.id !== this.job?.id) this.reset();
    this.job = job;
    return job ? this.load() : true;
  }

  reset() {
    this.nextSignal();
    this.layout = null;
    this.map.clear();
    byId("viewer").hidden = true;
    byId("curves").checked = false;
    updateCurves(this.map);
    closeCell();
    closeBox();
  }

  async load() {
    const signal = this.nextSignal();
    const { id, error } = this.job;
    try {
      if (!this.layout) this.setUpControls(await get(`explorer/${id}/layout`, signal));
      if (this.layout) await this.loadSlice(signal);
      byId("result-error").textContent = error ?? "";
    } catch (failure) {
      if (!signal.aborted) byId("result-error").textContent = error ?? failure.message;
      return false;
    }
    return true;
  }

  async loadSlice(signal) {
    const field = this.layout.fields.find(({ name }) => name === byId("field").value);
    byId("field").title = field.meaning;
    byId("state").parentNode.hidden = !field.per_state;
    const [query, at] = [this.sliceQuery(), [...this.at]];
    const slice = await getSlice(this.job.id, { ...query, field: field.name, state: byId("state").value }, signal);
    this.drawn = { at, axes: this.shown }; // the controls may be ahead of the map while it loads
    drawLegend(slice);
    byId("glossary").textContent = field.name === "regime" ? this.layout.glossary : "";
    this.map.show(slice, ...this.shown);
    if (this.map.picked && this.inspected !== this.describe(this.map.picked, false).join()) {
      this.inspect(this.map.picked); // another slice or a new verdict lies under the picked cell
    }
  }

  /** The layout is null until the job has written something. */
  setUpControls(layout) {
    this.layout = layout;
    if (!layout) return;
    this.axes = layout.axes.map((axis) => new Axis(axis));
    this.at = this.axes.map(() => 0); // the index at which each axis is fixed while it is not shown
    const longest = [...this.axes].sort((a, b) => b.size - a.size).slice(0, 2);
    this.shown = this.axes.filter((axis) => longest.includes(axis));
    fillSelect(byId("field"), layout.fields.map(({ name }) => name), "regime");
    fillSelect(byId("state"), layout.states, layout.states[0], layout.titles);
    this.setUpAxes();
    byId("viewer").hidden = false;
    warmUp(this.job.id, this.axes.map(({ size }) => size >> 1));
  }

  setUpAxes() {
    ["x-axis", "y-axis"].forEach((id, i) => {
      fillSelect(byId(id), this.axes.map(({ dim }) => dim), undefined, this.axes.map(({ title }) => title));
      byId(id).value = this.shown[i]?.dim;
      byId(id).parentNode.hidden = this.axes.length < 3;
    });
    byId("curves").parentNode.hidden = !this.axes.length;
    const others = this.axes.filter((axis) => !this.shown.includes(axis));
    const thinned = this.axes.filter(({ stride }) => stride > 1);
    byId("sliders").replaceChildren(
      ...others.map((axis) => this.slider(axis)),
      ...thinned.map(({ symbol, stride }) => element("span", { className: "note" }, `1 in ${stride} values of ${symbol} shown`)),
    );
  }

  slider(axis) {
    const index = this.axes.indexOf(axis);
    const input = element("input", { type: "range", max: axis.size - 1, value: this.at[index], ariaLabel: axis.title });
    const output = element("output", {}, axis.describe(this.at[index]));
    input.oninput = () => {
      this.at[index] = input.valueAsNumber;
      output.textContent = axis.describe(this.at[index]);
      this.clearBox();
      updateCurves(this.map);
      this.load();
    };
    input.onchange = () => this.refreshCurves();
    return element("label", { title: axis.title }, input, output);
  }

  /** Follow a new choice of the x and y axes. Choosing the same one for both swaps them. */
  changeAxes() {
    const [x, y] = ["x-axis", "y-axis"].map((id) => this.axes.find(({ dim }) => dim === byId(id).value));
    this.shown = x === y ? [...this.shown].reverse() : [x, y];
    this.map.clear();
    closeCell();
    closeBox();
    this.setUpAxes();
    this.refreshCurves();
    this.load();
  }

  /** The slice on show as the server names it: the indices of a cell in it, and the numbers of its axes. */
  sliceQuery() {
    return { at: this.at.join(), axes: this.shown.map((axis) => this.axes.indexOf(axis)).join() };
  }

  refreshCurves() {
    updateCurves(this.map, `explorer/${this.job.id}/curves?${new URLSearchParams(this.sliceQuery())}`, ...this.shown);
  }

  /** The index along every axis of a cell of the map as it is drawn. */
  indices(cell) {
    return this.axes.map((axis, i) => cell[this.drawn.axes.indexOf(axis)] ?? this.drawn.at[i]);
  }

  /** Lines of text: a cell's parameters, label and reason, and the value of the field. */
  describe(cell, withField = true) {
    const { slice } = this.map;
    const flat = cell[1] * slice.width + cell[0];
    const where = this.indices(cell).map((index, i) => this.axes[i].describe(index));
    const lines = [where.join(", ") || "The only cell", slice.regimes[slice.regime[flat]], slice.reasons[slice.reason[flat]]];
    if (withField && slice.title) {
      const isNumber = slice.ticks || Math.abs(slice.value?.[flat]) === Infinity;
      lines.push(`${slice.title}: ${isNumber ? formatNumber(slice.value[flat], 6) : slice.classes[slice.shade[flat]]}`);
    }
    return lines.filter(Boolean);
  }

  inspect(cell) {
    const lines = this.describe(cell, false);
    this.inspected = lines.join();
    openCell(this.job.id, this.indices(cell), lines[0], lines.slice(1).join(" · "));
  }

  offerBox(box) {
    const grid = finerGrid(this.layout.grid, this.axes, this.drawn.at, this.drawn.axes, box);
    const name = `${this.job.name.replace(/, finer$/, "").slice(0, 90)}, finer`;
    openBox(grid, name, { onSubmitted: this.onSubmitted, onClose: () => this.clearBox() });
  }

  clearBox() {
    this.map.box = null;
    this.map.drawOverlay();
    closeBox();
  }
}

function drawLegend({ classes, colours, ticks, legend }) {
  if (classes) {
    const entries = legend ?? classes.map((name, i) => [colours[i], name]);
    byId("legend").replaceChildren(...entries.map((entry) => legendEntry(...entry)));
    return;
  }
  const ramp = element("div", { className: "ramp" });
  ramp.style.background = `linear-gradient(to right, ${colours.slice(1)})`;
  const labels = ticks.map((tick) => element("span", {}, formatNumber(tick, digitsFor(ticks))));
  const bar = element("div", {}, ramp, element("div", { className: "row spread" }, ...labels));
  byId("legend").replaceChildren(element("li", {}, bar), legendEntry(colours[0], "no value"));
}
