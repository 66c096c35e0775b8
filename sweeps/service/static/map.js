// The map: one pixel per cell in an image, scaled onto a canvas under axes and curves.
// The pointer only ever redraws a second, transparent canvas, so a large map stays smooth.

import { byId } from "./dom.js";

const MARGIN = { left: 68, right: 18, top: 8, bottom: 46 };
const STRIP_HEIGHT = 120; // of a map with fewer than two axes
const DRAG_PIXELS = 5; // a shorter drag is a click
const INK = "#1c2530";
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

export class MapView {
  /** A cell is [column, row], counted from the bottom left. `describe(cell)` gives the nodes of its tooltip. */
  constructor({ describe, onPick, onBox }) {
    Object.assign(this, { describe, onPick, onBox });
    this.node = byId("map");
    this.image = document.createElement("canvas");
    this.clear();
    new ResizeObserver(() => this.draw()).observe(this.node);
    this.node.onpointerdown = (event) => this.press(event);
    this.node.onpointermove = (event) => this.move(event);
    this.node.onpointerup = (event) => this.release(event);
    this.node.onpointercancel = () => (this.pressed = null);
    this.node.onpointerleave = () => this.hover(null);
    this.node.onkeydown = (event) => this.handleKey(event);
  }

  clear() {
    this.slice = this.picked = this.box = this.pressed = null;
    [this.curves, this.marks] = [[], []];
    this.hover(null);
    this.draw();
  }

  /** Show a slice whose columns lie along Axis `x` and rows along `y`. Either may be absent. */
  show(slice, x, y) {
    Object.assign(this, { slice, x, y });
    const { width, height, shade, colours } = slice;
    // Each colour becomes one 32-bit RGBA word, so that a pixel takes a single write.
    const bytes = colours.flatMap((hex) => [1, 3, 5].map((i) => parseInt(hex.slice(i, i + 2), 16)).concat(255));
    const rgba = new Uint32Array(Uint8Array.from(bytes).buffer);
    const pixels = new ImageData(width, height);
    const words = new Uint32Array(pixels.data.buffer);
    for (let row = 0; row < height; row++) {
      const [from, to] = [row * width, (height - 1 - row) * width];
      for (let column = 0; column < width; column++) words[to + column] = rgba[shade[from + column]];
    }
    Object.assign(this.image, { width, height }).getContext("2d").putImageData(pixels, 0, 0);
    this.draw();
    this.hover(this.hovered);
  }

  /** The rectangle inside the axes, in CSS pixels. */
  get frame() {
    const width = this.node.clientWidth - MARGIN.left - MARGIN.right;
    const room = this.node.clientHeight - MARGIN.top - MARGIN.bottom;
    const height = Math.min(room, this.y ? 1.15 * width : STRIP_HEIGHT);
    return { left: MARGIN.left, top: MARGIN.top + (room - height) / 2, width, height };
  }

  toPixel([column, row], { left, top, width, height } = this.frame) {
    return [
      left + ((column + 0.5) / this.slice.width) * width,
      top + (1 - (row + 0.5) / this.slice.height) * height,
    ];
  }

  /** The cell nearest to a pointer event, and whether the pointer is on it. */
  locate(event) {
    const corner = this.node.getBoundingClientRect();
    const { left, top, width, height } = this.frame;
    const across = (event.clientX - corner.left - left) / width;
    const up = 1 - (event.clientY - corner.top - top) / height;
    const cell = this.clampCell([across * this.slice.width, up * this.slice.height].map(Math.floor));
    return { cell, inside: across >= 0 && across <= 1 && up >= 0 && up <= 1 };
  }

  clampCell([column, row]) {
    return [clamp(column, 0, this.slice.width - 1), clamp(row, 0, this.slice.height - 1)];
  }

  /** Clear a canvas and fit it to the map's size. Returns its context, which takes CSS pixels. */
  resetCanvas(id) {
    const canvas = byId(id);
    canvas.width = this.node.clientWidth * devicePixelRatio;
    canvas.height = this.node.clientHeight * devicePixelRatio;
    const context = canvas.getContext("2d");
    context.scale(devicePixelRatio, devicePixelRatio);
    return context;
  }

  draw() {
    const context = this.resetCanvas("picture");
    this.drawOverlay();
    if (!this.slice) return;
    const { frame } = this;
    const rectangle = [frame.left, frame.top, frame.width, frame.height];
    context.imageSmoothingEnabled = false;
    context.drawImage(this.image, ...rectangle);
    context.strokeStyle = context.fillStyle = INK;
    context.strokeRect(...rectangle);
    context.textBaseline = "middle";
    if (this.x) this.drawXAxis(context, frame);
    if (this.y) this.drawYAxis(context, frame);
    context.beginPath();
    context.rect(...rectangle);
    context.clip();
    for (const curve of this.curves) this.drawCurve(context, frame, curve);
    for (const mark of this.marks) this.drawMark(context, frame, mark);
  }

  drawXAxis(context, frame) {
    const bottom = frame.top + frame.height;
    Object.assign(context, { font: "12px system-ui", textAlign: "center" });
    for (const [position, label] of this.x.ticks(Math.max(2, frame.width / 85))) {
      const [at] = this.toPixel([position, 0], frame);
      context.fillRect(at - 0.5, bottom, 1, 5);
      context.fillText(label, at, bottom + 15);
    }
    context.font = "600 14px system-ui";
    context.fillText(this.x.title, frame.left + frame.width / 2, bottom + 35, frame.width);
  }

  drawYAxis(context, frame) {
    Object.assign(context, { font: "12px system-ui", textAlign: "right" });
    for (const [position, label] of this.y.ticks(Math.max(2, frame.height / 75))) {
      const [, at] = this.toPixel([0, position], frame);
      context.fillRect(frame.left - 5, at - 0.5, 5, 1);
      context.fillText(label, frame.left - 8, at, frame.left - 24);
    }
    context.save();
    Object.assign(context, { font: "600 14px system-ui", textAlign: "center" });
    context.translate(8, frame.top + frame.height / 2);
    if (this.y.title.length > 2) context.rotate(-Math.PI / 2); // on its side, an l reads as a dash
    context.fillText(this.y.title, 0, 0, frame.height);
    context.restore();
  }

  drawCurve(context, frame, { positions, dashes, unstable, light }) {
    context.globalAlpha = unstable ? 0.3 : 1;
    context.beginPath();
    for (const position of positions) context.lineTo(...this.toPixel(position, frame));
    strokeWithEdge(context, dashes, light && !unstable);
  }

  /** Write a bifurcation's code beside its point, on the side that keeps it within the map. */
  drawMark(context, frame, { position, code, dot }) {
    const [x, y] = this.toPixel(position, frame);
    Object.assign(context, { globalAlpha: 1, fillStyle: "#fff", strokeStyle: INK, lineWidth: 1.4 }).setLineDash([]);
    if (dot) {
      context.beginPath();
      context.arc(x, y, 4.5, 0, 2 * Math.PI);
      context.fill();
      context.stroke();
    }
    const at = [x + (x < frame.left + frame.width - 40 ? 16 : -16), y + (y < frame.top + 30 ? 12 : -12)];
    Object.assign(context, { font: "600 12px system-ui", textAlign: "center", fillStyle: INK, strokeStyle: "#fff", lineWidth: 3 });
    context.strokeText(code, ...at);
    context.fillText(code, ...at);
  }

  drawOverlay() {
    const context = this.resetCanvas("overlay");
    if (!this.slice) return;
    if (this.box) {
      const [[left, bottom], [right, top]] = this.box;
      const [x0, y0] = this.toPixel([left - 0.5, top + 0.5]);
      const [x1, y1] = this.toPixel([right + 0.5, bottom - 0.5]);
      context.rect(x0, y0, x1 - x0, y1 - y0);
      context.fillStyle = "#ffffff40";
      context.fill();
      strokeWithEdge(context, [5, 3]);
    }
    for (const [cell, radius] of [[this.picked, 7], [this.hovered, 3]]) {
      if (!cell) continue;
      context.beginPath();
      context.arc(...this.toPixel(cell), radius, 0, 2 * Math.PI);
      strokeWithEdge(context, []);
    }
  }

  hover(cell) {
    const tooltip = byId("tooltip");
    this.hovered = cell;
    tooltip.hidden = !cell;
    this.drawOverlay();
    if (!cell) return;
    tooltip.replaceChildren(...this.describe(cell));
    const [x, y] = this.toPixel(cell);
    const beside = (at, size, room) => `${at + 14 + size < room ? at + 14 : at - 14 - size}px`;
    tooltip.style.left = beside(x, tooltip.offsetWidth, this.node.clientWidth);
    tooltip.style.top = beside(y, tooltip.offsetHeight, this.node.clientHeight);
  }

  pick(cell) {
    this.picked = cell;
    this.drawOverlay();
    this.onPick(cell);
  }

  press(event) {
    if (!this.slice || event.button !== 0) return;
    const { cell, inside } = this.locate(event);
    if (!inside) return;
    this.pressed = { cell, x: event.clientX, y: event.clientY, dragged: false };
    this.node.setPointerCapture(event.pointerId);
  }

  move(event) {
    if (!this.slice) return;
    const { cell, inside } = this.locate(event);
    const start = this.pressed;
    if (start && this.x) {
      start.dragged ||= Math.hypot(event.clientX - start.x, event.clientY - start.y) > DRAG_PIXELS;
      const corner = (end) => cell.map((index, i) => end(index, start.cell[i]));
      if (start.dragged) this.box = [corner(Math.min), corner(Math.max)];
    }
    this.hover(inside ? cell : null);
  }

  release() {
    if (this.pressed?.dragged) this.onBox(this.box);
    else if (this.pressed) this.pick(this.pressed.cell);
    this.pressed = null;
  }

  handleKey(event) {
    if (!this.slice) return;
    const cell = this.hovered ?? this.picked ?? [0, 0];
    const step = ARROWS[event.key];
    if (event.key === "Enter") this.pick(cell);
    if (!step) return;
    event.preventDefault();
    this.hover(this.clampCell(cell.map((index, i) => index + step[i] * (event.shiftKey ? 10 : 1))));
  }
}

/** Stroke the current path dark with a white edge, or if `light` the other way round, to show on any colour. */
function strokeWithEdge(context, dashes, light = false) {
  Object.assign(context, { strokeStyle: light ? INK : "#ffffffb0", lineWidth: 4, lineJoin: "round" }).setLineDash([]);
  context.stroke();
  Object.assign(context, { strokeStyle: light ? "#fff" : INK, lineWidth: 1.6 }).setLineDash(dashes);
  context.stroke();
}
