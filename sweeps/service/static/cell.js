// The panel for a clicked cell: its time series, phase portrait and equilibria.

import { get, latestOnly } from "./api.js";
import { drawChart } from "./chart.js";
import { byId, element, format, legendEntry, offer } from "./dom.js";

const nextSignal = latestOnly();
let trajectory = null;
let equilibria = [];

byId("phase-x").onchange = byId("phase-y").onchange = drawPhase;

/** Have the server compile the model while the user is still looking at the map. */
export async function prepareCells(id, at) {
  const signal = nextSignal();
  try {
    for (const part of ["trajectory", "equilibria"]) await get(`explorer/${id}/${part}?at=${at}`, signal);
  } catch {
    // A click will say what is wrong.
  }
}

export function closeCell() {
  nextSignal();
  byId("cell").hidden = true;
}

/** Open the cell at the indices `at`, one per axis. */
export async function openCell(id, at, title, label) {
  const signal = nextSignal();
  const ask = (part) => get(`explorer/${id}/${part}?at=${at}`, signal);
  const note = (text) => byId("equilibria").replaceChildren(element("p", { className: "note" }, text));
  byId("cell-title").textContent = title;
  byId("cell-label").textContent = label;
  byId("cell-error").textContent = "";
  Object.assign(byId("cell"), { hidden: false, ariaBusy: "true" });
  note("Computing… The first cell of a model takes longer, to compile.");
  [trajectory, equilibria] = [null, []];
  try {
    trajectory = await ask("trajectory");
    drawSeries();
    drawPhase();
  } catch (error) {
    if (signal.aborted) return;
    byId("cell-error").textContent = error.message;
  }
  byId("trajectory").hidden = !trajectory;
  byId("cell").ariaBusy = "false";
  try {
    equilibria = await ask("equilibria");
    if (equilibria.length) byId("equilibria").replaceChildren(table());
    else note("The search found none.");
    drawPhase();
  } catch (error) {
    if (!signal.aborted) note(error.message === byId("cell-error").textContent ? "–" : error.message);
  }
}

function drawSeries() {
  const { time, states, noisy } = trajectory;
  const lines = states.map(({ values, colour }) => ({ xs: time, ys: values, colour }));
  drawChart(byId("series"), { height: 170, lines, across: noisy ? "time, on one sample path" : "time" });
  byId("series-legend").replaceChildren(...states.map(({ name, colour }) => legendEntry(colour, name)));
  const names = states.map(({ name }) => name);
  offer(byId("phase-x"), names);
  offer(byId("phase-y"), names, names[1] ?? names[0]);
}

function drawPhase() {
  if (!trajectory) return;
  const [across, up] = [byId("phase-x").value, byId("phase-y").value];
  const [xs, ys] = [across, up].map((chosen) => trajectory.states.find(({ name }) => name === chosen).values);
  const late = Math.floor(0.6 * xs.length);
  const lines = [
    { xs, ys, colour: "#1f5f99", opacity: 0.3 },
    { xs: xs.slice(late), ys: ys.slice(late), colour: "#1f5f99" },
  ];
  const dots = equilibria.map(({ state, stable }) => ({ x: state[across], y: state[up], filled: stable }));
  drawChart(byId("phase"), { height: 220, lines, dots, across, up });
}

function table() {
  const row = (tag, texts, className = "") =>
    element("tr", { className }, ...texts.map((text) => element(tag, {}, text)));
  const rows = equilibria.map(({ state, stable, stability, eigenvalues }) => {
    const [real, imaginary] = eigenvalues[0] ?? [];
    const leading = format(real, 3) + (imaginary ? ` ± ${format(Math.abs(imaginary), 3)}i` : "");
    const verdict = `${stable ? "●" : "○"} ${stability}`;
    return row("td", [verdict, ...Object.values(state).map((value) => format(value)), leading], stable ? "stable" : "");
  });
  return element("table", {}, row("th", ["", ...Object.keys(equilibria[0].state), "rightmost λ"]), ...rows);
}
