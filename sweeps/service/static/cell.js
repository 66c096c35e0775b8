// The panel for a clicked cell: its time series, phase portrait and equilibria.

import { get, latestOnly } from "./api.js";
import { drawChart } from "./chart.js";
import { byId, element, format, legendEntry, offer } from "./dom.js";

const MOST_SERIES = 10; // that have a colour of their own, and a column in the table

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
  const { time, clock, states, noisy } = trajectory;
  const [named, rest] = [states.slice(0, MOST_SERIES), states.slice(MOST_SERIES)];
  const lines = [...rest.map((state) => ({ ...state, colour: "#c3cad4" })), ...named].map((state) =>
    line({ values: time }, state, { colour: state.colour }),
  );
  drawChart(byId("series"), { height: 170, lines, across: noisy ? `${clock}, on one sample path` : clock });
  byId("series-legend").replaceChildren(
    ...named.map(({ title, colour }) => legendEntry(colour, title)),
    ...(rest.length ? [legendEntry("#c3cad4", `${rest.length} more`)] : []),
  );
  const [names, titles] = [states.map(({ name }) => name), states.map(({ title }) => title)];
  offer(byId("phase-x"), names, names[0], titles);
  offer(byId("phase-y"), names, names[1] ?? names[0], titles);
}

/** One state against another, from point `first` on. Angles are wrapped, and a map's points are not joined. */
function line(across, up, look, first = 0) {
  const wrap = (value) => (value === null ? null : value - 2 * Math.PI * Math.round(value / (2 * Math.PI)));
  const [xs, ys] = [across, up].map(({ values, angle }) => values.slice(first).map((x) => (angle ? wrap(x) : x)));
  const wraps = ({ angle }, values, i) => angle && Math.abs(values[i] - values[i - 1]) > Math.PI;
  return { xs, ys, ...look, dotted: trajectory.discrete, joins: (i) => !wraps(across, xs, i) && !wraps(up, ys, i) };
}

function drawPhase() {
  if (!trajectory) return;
  const [across, up] = ["phase-x", "phase-y"].map((id) => trajectory.states.find(({ name }) => name === byId(id).value));
  const late = Math.floor(0.6 * trajectory.time.length);
  const lines = [line(across, up, { colour: "#1f5f99", opacity: 0.3 }), line(across, up, { colour: "#1f5f99" }, late)];
  const dots = equilibria.map(({ state, stable }) => ({ x: state[across.name], y: state[up.name], filled: stable }));
  drawChart(byId("phase"), { height: 220, lines, dots, across: across.title, up: up.title });
}

function table() {
  const row = (tag, texts, className = "") =>
    element("tr", { className }, ...texts.map((text) => element(tag, {}, text)));
  const names = Object.keys(equilibria[0].state).slice(0, MOST_SERIES);
  const rows = equilibria.map(({ state, stable, stability, eigenvalues }) => {
    const [real, imaginary] = eigenvalues[0] ?? [];
    const leading = format(real, 3) + (imaginary ? ` ± ${format(Math.abs(imaginary), 3)}i` : "");
    const verdict = `${stable ? "●" : "○"} ${stability}`;
    return row("td", [verdict, ...names.map((name) => format(state[name])), leading], stable ? "stable" : "");
  });
  return element("table", {}, row("th", ["", ...names, equilibria[0].multipliers ? "largest μ" : "rightmost λ"]), ...rows);
}
