// Small line charts in SVG.

import { formatNumber, svg } from "./dom.js";
import { digitsFor, linearTicks } from "./scales.js";

const WIDTH = 352;
const MARGIN = { left: 52, right: 10, top: 6, bottom: 32 };

/** A linear scale that puts all values in `lists` between the pixels `from` and `to`, with a relative `padding`. */
function linearScale(lists, from, to, padding) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of lists.flat().filter(Number.isFinite)) {
    [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  if (low > high) [low, high] = [0, 1];
  const size = Math.max(Math.abs(low), Math.abs(high));
  const pad = high - low > 1e-9 * size ? padding * (high - low) : 0.1 * (size || 1);
  [low, high] = [low - pad, high + pad];
  const ticks = linearTicks(low, high, 4);
  const toPixel = (value) => from + ((value - low) / (high - low)) * (to - from);
  return {
    toPixel,
    covers: (value) => value >= low && value <= high,
    ticks: ticks.map((tick) => [toPixel(tick), formatNumber(tick, digitsFor(ticks))]),
  };
}

function linePath({ xs, ys, colour, opacity = 1, joins = () => true, dotted }, x, y) {
  const hasPoint = (i) => Number.isFinite(xs[i]) && Number.isFinite(ys[i]);
  const command = (i) => (!dotted && hasPoint(i - 1) && joins(i) ? "L" : "M");
  const step = (_, i) =>
    hasPoint(i) ? `${command(i)}${x.toPixel(xs[i]).toFixed(1)} ${y.toPixel(ys[i]).toFixed(1)}${dotted ? "h0" : ""}` : "";
  const d = xs.map(step).join("");
  const pen = { "stroke-width": dotted ? 2.6 : 1.3, "stroke-linejoin": "round", "stroke-linecap": "round" };
  return svg("path", { d, fill: "none", stroke: colour, opacity, ...pen });
}

/**
 * Draw `lines` {xs, ys, colour, opacity}, and any `dots` {x, y, filled} that lie within the range of the lines.
 * A line may be `dotted`, or have `joins(i)` say whether point i is joined to the one before.
 */
export function drawChart(node, { height, lines, dots = [], xTitle, yTitle = "" }) {
  const [left, right] = [MARGIN.left, WIDTH - MARGIN.right];
  const [top, bottom] = [MARGIN.top, height - MARGIN.bottom];
  const x = linearScale(lines.map((line) => line.xs), left, right, yTitle ? 0.08 : 0);
  const y = linearScale(lines.map((line) => line.ys), bottom, top, 0.08);
  const gridLine = (x1, y1, x2, y2) => svg("line", { x1, y1, x2, y2, stroke: "#e8ebef" });
  const text = (x, y, anchor, words) => svg("text", { x, y, "text-anchor": anchor }, words);
  const dot = (at) =>
    svg("circle", { cx: x.toPixel(at.x), cy: y.toPixel(at.y), r: 3.5, stroke: "#1c2530", fill: at.filled ? "#1c2530" : "#fff" });
  node.setAttribute("viewBox", `0 0 ${WIDTH} ${height}`);
  node.replaceChildren(
    ...x.ticks.flatMap(([at, label]) => [gridLine(at, top, at, bottom), text(at, bottom + 14, "middle", label)]),
    ...y.ticks.flatMap(([at, label]) => [gridLine(left, at, right, at), text(left - 5, at + 4, "end", label)]),
    svg("rect", { x: left, y: top, width: right - left, height: bottom - top, fill: "none", stroke: "#c3cad4" }),
    text((left + right) / 2, height - 3, "middle", xTitle),
    svg("g", { transform: "rotate(-90)" }, text(-(top + bottom) / 2, 10, "middle", yTitle)),
    ...lines.map((line) => linePath(line, x, y)),
    ...dots.filter((at) => x.covers(at.x) && y.covers(at.y)).map(dot),
  );
}
