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
  if (!x.ordered || (y && !y.ordered)) return show(map, [], "Curves need axes whose values are in order.");
  show(map, [], "Tracing…");
  try {
    if (!traced.has(url)) traced.set(url, await get(url, signal));
    const curves = traced.get(url).flatMap((curve) => place(curve, x, y));
    show(map, curves, curves.length ? "" : "None found in this range.");
  } catch (error) {
    if (!signal.aborted) show(map, [], error.message);
  }
}

/** A curve in pieces. Those that bound no stable equilibrium leave the map as it is, so are faint. */
function place({ kind, points, value, stable }, x, y) {
  const style = { kind, dashes: DASHES[kind] ?? DASHES.branch };
  if (!y) return { ...style, positions: [-0.5, 0.5].map((row) => [x.position(value), row]) };
  const pieces = [];
  points[x.dim].forEach((across, i) => {
    const position = [x.position(across), y.position(points[y.dim][i])];
    pieces.at(-1)?.positions.push(position);
    if (stable[i] !== stable[i - 1]) pieces.push({ ...style, faint: !stable[i], positions: [position] });
  });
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
