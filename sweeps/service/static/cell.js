// The panel for a clicked cell: its time series, phase portrait and equilibria.

import { get, latestOnly } from "./api.js";
import { drawChart } from "./chart.js";
import { byId, element, fillSelect, formatNumber, legendEntry } from "./dom.js";

const MAX_NAMED_STATES = 10; // further states are grey, and have no column in the table
const TRANSIENT_SHARE = 0.6; // of a trajectory, which is drawn pale in the phase portrait

const nextSignal = latestOnly();
let trajectory = null;
let equilibria = [];

byId("phase-x").onchange = byId("phase-y").onchange = drawPhase;

/** Have the server compile the model while the user is still looking at the map. */
export async function warmUp(id, at) {
  const signal = nextSignal();
  try {
    for (const part of ["trajectory", "equilibria"]) await get(`explorer/${id}/${part}?at=${at}`, signal);
  } catch {
    // The same error is shown if the user clicks on a cell.
  }
}

export function closeCell() {
  nextSignal();
  byId("cell").hidden = true;
}

/** Open the cell at the indices `at`, one per axis. */
export async function openCell(id, at, title, label) {
  const signal = nextSignal();
  const fetchPart = (part) => get(`explorer/${id}/${part}?at=${at}`, signal);
  const showNote = (text) => byId("equilibria").replaceChildren(element("p", { className: "note" }, text));
  byId("cell-title").textContent = title;
  byId("cell-label").textContent = label;
  byId("cell-error").textContent = "";
  Object.assign(byId("cell"), { hidden: false, ariaBusy: "true" });
  showNote("Computing… The first cell of a model takes longer, to compile.");
  [trajectory, equilibria] = [null, []];
  try {
    trajectory = await fetchPart("trajectory");
    drawSeries();
    drawPhase();
  } catch (error) {
    if (signal.aborted) return;
    byId("cell-error").textContent = error.message;
  }
  byId("trajectory").hidden = !trajectory;
  byId("cell").ariaBusy = "false";
  try {
    equilibria = await fetchPart("equilibria");
    if (equilibria.length) byId("equilibria").replaceChildren(equilibriaTable());
    else showNote("The search found none.");
    drawPhase();
  } catch (error) {
    if (!signal.aborted) showNote(error.message === byId("cell-error").textContent ? "–" : error.message);
  }
}

function drawSeries() {
  const { time, clock, states, noisy } = trajectory;
  const [named, rest] = [states.slice(0, MAX_NAMED_STATES), states.slice(MAX_NAMED_STATES)];
  const lines = [...rest.map((state) => ({ ...state, colour: "#c3cad4" })), ...named].map((state) =>
    makeLine({ values: time }, state, { colour: state.colour }),
  );
  drawChart(byId("series"), { height: 170, lines, xTitle: noisy ? `${clock}, on one sample path` : clock });
  byId("series-legend").replaceChildren(
    ...named.map(({ title, colour }) => legendEntry(colour, title)),
    ...(rest.length ? [legendEntry("#c3cad4", `${rest.length} more`)] : []),
  );
  const [names, titles] = [states.map(({ name }) => name), states.map(({ title }) => title)];
  fillSelect(byId("phase-x"), names, names[0], titles);
  fillSelect(byId("phase-y"), names, names[1] ?? names[0], titles);
}

/** A chart's line of one state against another, from point `first` on. Angles are wrapped, and iterates are not joined. */
function makeLine(xState, yState, style, first = 0) {
  const wrap = (value) => (value === null ? null : value - 2 * Math.PI * Math.round(value / (2 * Math.PI)));
  const [xs, ys] = [xState, yState].map(({ values, angle }) => values.slice(first).map((x) => (angle ? wrap(x) : x)));
  const wraps = ({ angle }, values, i) => angle && Math.abs(values[i] - values[i - 1]) > Math.PI;
  return { xs, ys, ...style, dotted: trajectory.discrete, joins: (i) => !wraps(xState, xs, i) && !wraps(yState, ys, i) };
}

function drawPhase() {
  if (!trajectory) return;
  const [xState, yState] = ["phase-x", "phase-y"].map((id) => trajectory.states.find(({ name }) => name === byId(id).value));
  const settled = Math.floor(TRANSIENT_SHARE * trajectory.time.length);
  const colour = "#1f5f99";
  const lines = [makeLine(xState, yState, { colour, opacity: 0.3 }), makeLine(xState, yState, { colour }, settled)];
  const dots = equilibria.map(({ state, stable }) => ({ x: state[xState.name], y: state[yState.name], filled: stable }));
  drawChart(byId("phase"), { height: 220, lines, dots, xTitle: xState.title, yTitle: yState.title });
}

function equilibriaTable() {
  const row = (tag, texts, className = "") =>
    element("tr", { className }, ...texts.map((text) => element(tag, {}, text)));
  const names = Object.keys(equilibria[0].state).slice(0, MAX_NAMED_STATES);
  const rows = equilibria.map(({ state, stable, stability, eigenvalues }) => {
    const [real, imaginary] = eigenvalues[0] ?? [];
    const leading = formatNumber(real, 3) + (imaginary ? ` ± ${formatNumber(Math.abs(imaginary), 3)}i` : "");
    const verdict = `${stable ? "●" : "○"} ${stability}`;
    return row("td", [verdict, ...names.map((name) => formatNumber(state[name])), leading], stable ? "stable" : "");
  });
  return element("table", {}, row("th", ["", ...names, equilibria[0].multipliers ? "largest μ" : "rightmost λ"]), ...rows);
}
