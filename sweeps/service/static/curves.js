// Bifurcation curves, as lines through positions on the map.

import { get, latestOnly } from "./api.js";
import { byId, element, svg } from "./dom.js";

const DASHES = { hopf: [], fold: [7, 4], transcritical: [2, 3], branch: [8, 3, 2, 3] };

const nextSignal = latestOnly();
const traced = new Map(); // by request, since tracing takes seconds

/** Lay the curves over the map if they are asked for, and otherwise take them off. */
export async function updateCurves(map, url, x, y) {
  const signal = nextSignal();
  show(map, [], "");
  if (!byId("curves").checked || !x) return;
  if ([x, y].some((axis) => axis?.size > 1 && !axis.initial && !axis.ordered)) return show(map, [], "Curves need axes whose values are in order.");
  show(map, [], "Tracing…");
  try {
    if (!traced.has(url)) traced.set(url, await get(url, signal));
    const { found, notes } = traced.get(url);
    const curves = found.flatMap((entry) => (entry.points ? placeCurve : placePoint)(entry, x, y));
    show(map, curves, [curves.length ? "" : "None found in this range.", ...notes].join(" ").trim());
  } catch (error) {
    if (!signal.aborted) show(map, [], error.message);
  }
}

const style = (kind, stable) => ({ kind, dashes: DASHES[kind] ?? DASHES.branch, faint: !stable });

/** A point along one parameter, as a line across the whole map. */
function placePoint({ kind, parameter, value, changes_stability }, x, y) {
  const ends = (axis) => [-0.5, (axis?.size ?? 1) - 0.5];
  const positions =
    x.dim === parameter
      ? ends(y).map((row) => [x.position(value), row])
      : ends(x).map((column) => [column, y.position(value)]);
  return { ...style(kind, changes_stability), positions };
}

/** A curve in pieces. Those that bound no stable equilibrium leave the map as it is, so are faint. */
function placeCurve({ kind, points, stable }, x, y) {
  const positions = points[x.dim].map((across, i) => [x.position(across), y.position(points[y.dim][i])]);
  const pieces = [];
  for (let i = 1; i < positions.length; i++) {
    const look = style(kind, stable[i - 1] || stable[i]);
    if (look.faint !== pieces.at(-1)?.faint) pieces.push({ ...look, positions: [positions[i - 1]] });
    pieces.at(-1).positions.push(positions[i]);
  }
  return pieces;
}

function show(map, curves, note) {
  const entry = ([kind, dashes]) => {
    const line = svg("path", { d: "M0 4h26", stroke: "currentColor", "stroke-width": 1.6, "stroke-dasharray": dashes.join(" ") });
    return element("li", {}, svg("svg", { class: "stroke" }, line), kind === "hopf" ? "Hopf" : kind);
  };
  const kinds = new Map(curves.map(({ kind, dashes }) => [kind, dashes]));
  const faintNote = element("li", { className: "note" }, "faint: of an unstable equilibrium");
  byId("curve-legend").replaceChildren(...[...kinds].map(entry), ...(curves.some(({ faint }) => faint) ? [faintNote] : []));
  byId("curves-note").textContent = note;
  map.curves = curves;
  map.draw();
}
