// Bifurcation curves and their special points, as the figures draw them.

import { get, latestOnly } from "./api.js";
import { byId, element, svg } from "./dom.js";

const DASHES = { "-": [], "--": [6, 3], "-.": [9, 3, 2, 3], ":": [2, 3] }; // by matplotlib's names
const SAME_PLACE = 0.004; // of the map

const nextSignal = latestOnly();
const traced = new Map(); // by request, since tracing takes seconds

/** Lay the curves over the map if they are asked for, and otherwise take them off. */
export async function updateCurves(map, url, x, y) {
  const nothing = (note) => show(map, [], [], note);
  const signal = nextSignal();
  nothing("");
  if (!byId("curves").checked || !x) return;
  if ([x, y].some((axis) => axis?.size > 1 && !axis.initial && !axis.ordered)) return nothing("Curves need axes whose values are in order.");
  nothing("Tracing… Cycles can take minutes the first time.");
  try {
    if (!traced.has(url)) traced.set(url, await get(url, signal));
    const { found, notes, kinds } = traced.get(url);
    // Where nothing stable bifurcates, the map stays as it is.
    const shown = found.filter((entry) => (entry.points ? entry.stable.includes(true) : entry.changes_stability));
    const curves = shown.flatMap((entry) => (entry.points ? placeCurve : placePoint)(entry, kinds[entry.kind], x, y));
    const marks = [...curves.flatMap(({ mark }) => mark ?? []), ...specialPoints(shown, kinds, x, y)];
    show(map, curves, marks, [curves.length ? "" : "None found in this range.", ...notes].join(" ").trim());
  } catch (error) {
    if (!signal.aborted) nothing(error.message);
  }
}

const style = ({ name, dashes, light }, stable) => ({
  name,
  light,
  dashes: DASHES[dashes] ?? dashes[1].map((length) => 1.6 * length),
  faint: !stable,
});

/** A point along one parameter, as a line across the whole map with its code at the end. */
function placePoint({ parameter, value }, kind, x, y) {
  const ends = (axis) => [-0.5, (axis?.size ?? 1) - 0.5];
  const positions =
    x.dim === parameter
      ? ends(y).map((row) => [x.position(value), row])
      : ends(x).map((column) => [column, y.position(value)]);
  const mark = { position: positions[1], code: kind.code };
  return { ...style(kind, true), name: `${kind.code}: ${kind.name}`, positions, mark };
}

/** A curve in pieces. Those on which nothing stable bifurcates are faint. */
function placeCurve({ points, stable }, kind, x, y) {
  const positions = points[x.dim].map((across, i) => [x.position(across), y.position(points[y.dim][i])]);
  const pieces = [];
  for (let i = 1; i < positions.length; i++) {
    const look = style(kind, stable[i - 1] || stable[i]);
    if (look.faint !== pieces.at(-1)?.faint) pieces.push({ ...look, positions: [positions[i - 1]] });
    pieces.at(-1).positions.push(positions[i]);
  }
  return pieces;
}

/** The points of codimension two on the map, each once: one may lie on several curves. */
function specialPoints(curves, kinds, x, y) {
  const marks = [];
  for (const { kind, at } of curves.flatMap(({ special }) => special ?? [])) {
    const { code, name } = kinds[kind];
    const position = [x, y].map((axis) => axis.position(at[axis.dim]));
    const isNear = (other) => [x, y].every(({ size }, i) => Math.abs(other[i] - position[i]) < SAME_PLACE * size);
    const isInside = [x, y].every(({ size }, i) => position[i] >= -0.5 && position[i] <= size - 0.5);
    if (isInside && !marks.some((mark) => mark.code === code && isNear(mark.position))) marks.push({ position, code, name, dot: true });
  }
  return marks;
}

function show(map, curves, marks, note) {
  const stroke = (colour, width, dashes) =>
    svg("path", { d: "M0 4h26", stroke: colour, "stroke-width": width, "stroke-dasharray": dashes.join(" ") });
  const sample = ({ dashes, light }) =>
    light ? [stroke("currentColor", 4, []), stroke("#fff", 1.6, dashes)] : [stroke("currentColor", 1.6, dashes)];
  const once = (list) => [...new Map(list.map((each) => [each.name, each])).values()];
  byId("curve-legend").replaceChildren(
    ...once(curves).map((curve) => element("li", {}, svg("svg", { class: "stroke" }, ...sample(curve)), curve.name)),
    ...once(marks.filter(({ dot }) => dot)).map(({ code, name }) => element("li", {}, `○ ${code}: ${name}`)),
    ...(curves.some(({ faint }) => faint) ? [element("li", { className: "note" }, "faint: already unstable")] : []),
  );
  byId("curves-note").textContent = note;
  Object.assign(map, { curves, marks }).draw();
}
