// Bifurcation curves and their special points, as the figures draw them.

import { get, latestOnly } from "./api.js";
import { byId, element, svg } from "./dom.js";

const DASHES = { "-": [], "--": [6, 3], "-.": [9, 3, 2, 3], ":": [2, 3] }; // by matplotlib's names
const SAME_PLACE = 0.004; // marks closer than this share of the map's side count as one

const nextSignal = latestOnly();
const answers = new Map(); // cached by URL, since continuation takes seconds

/** Draw the curves from `url` over the map if their box is checked. Without arguments after `map`, remove them. */
export async function updateCurves(map, url, x, y) {
  const clearWith = (note) => showCurves(map, [], [], note);
  const signal = nextSignal();
  clearWith("");
  if (!byId("curves").checked || !x) return;
  const isUnordered = (axis) => axis?.size > 1 && !axis.initial && !axis.ordered;
  if ([x, y].some(isUnordered)) return clearWith("Curves need axes whose values are in order.");
  clearWith("Tracing… Cycles can take minutes the first time.");
  try {
    if (!answers.has(url)) answers.set(url, await get(url, signal));
    const { found: bifurcations, notes, kinds } = answers.get(url);
    // A bifurcation of something that is unstable anyway is no border on the map, and is left out.
    const shown = bifurcations.filter((entry) => (entry.points ? entry.stable.includes(true) : entry.changes_stability));
    const curves = shown.flatMap((entry) => (entry.points ? placeCurve : placePoint)(entry, kinds[entry.kind], x, y));
    const marks = [...curves.flatMap(({ mark }) => mark ?? []), ...specialPoints(shown, kinds, x, y)];
    showCurves(map, curves, marks, [curves.length ? "" : "None found in this range.", ...notes].join(" ").trim());
  } catch (error) {
    if (!signal.aborted) clearWith(error.message);
  }
}

const curveStyle = ({ name, dashes, light }, stable) => ({
  name,
  light,
  dashes: DASHES[dashes] ?? dashes[1].map((length) => 1.6 * length),
  unstable: !stable,
});

/** A bifurcation in one parameter, as a line across the whole map with its code, such as H, at the end. */
function placePoint({ parameter, value }, kind, x, y) {
  const ends = (axis) => [-0.5, (axis?.size ?? 1) - 0.5];
  const positions =
    x.dim === parameter
      ? ends(y).map((row) => [x.position(value), row])
      : ends(x).map((column) => [column, y.position(value)]);
  const mark = { position: positions[1], code: kind.code };
  return { ...curveStyle(kind, true), name: `${kind.code}: ${kind.name}`, positions, mark };
}

/** A curve in two parameters, cut into pieces on which something stable bifurcates and pieces on which nothing does. */
function placeCurve({ points, stable }, kind, x, y) {
  const positions = points[x.dim].map((across, i) => [x.position(across), y.position(points[y.dim][i])]);
  const pieces = [];
  for (let i = 1; i < positions.length; i++) {
    const style = curveStyle(kind, stable[i - 1] || stable[i]);
    if (style.unstable !== pieces.at(-1)?.unstable) pieces.push({ ...style, positions: [positions[i - 1]] });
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
    const isNew = !marks.some((mark) => mark.code === code && isNear(mark.position));
    if (isInside && isNew) marks.push({ position, code, name, dot: true });
  }
  return marks;
}

function showCurves(map, curves, marks, note) {
  const stroke = (colour, width, dashes) =>
    svg("path", { d: "M0 4h26", stroke: colour, "stroke-width": width, "stroke-dasharray": dashes.join(" ") });
  const sample = ({ dashes, light }) =>
    light ? [stroke("currentColor", 4, []), stroke("#fff", 1.6, dashes)] : [stroke("currentColor", 1.6, dashes)];
  const uniqueByName = (list) => [...new Map(list.map((entry) => [entry.name, entry])).values()];
  byId("curve-legend").replaceChildren(
    ...uniqueByName(curves).map((curve) => element("li", {}, svg("svg", { class: "stroke" }, ...sample(curve)), curve.name)),
    ...uniqueByName(marks.filter(({ dot }) => dot)).map(({ code, name }) => element("li", {}, `○ ${code}: ${name}`)),
    ...(curves.some(({ unstable }) => unstable) ? [element("li", { className: "note" }, "faint: already unstable")] : []),
  );
  byId("curves-note").textContent = note;
  Object.assign(map, { curves, marks }).draw();
}
