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
  /** Cells are [column, row]. `describe(cell)` gives the tooltip's nodes. */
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
    this.node.onkeydown = (event) => this.key(event);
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
    const bytes = colours.flatMap((hex) => [1, 3, 5].map((i) => parseInt(hex.slice(i, i + 2), 16)).concat(255));
    const table = new Uint32Array(Uint8Array.from(bytes).buffer);
    const pixels = new ImageData(width, height);
    const words = new Uint32Array(pixels.data.buffer);
    for (let row = 0; row < height; row++) {
      const [from, to] = [row * width, (height - 1 - row) * width];
      for (let column = 0; column < width; column++) words[to + column] = table[shade[from + column]];
    }
    Object.assign(this.image, { width, height }).getContext("2d").putImageData(pixels, 0, 0);
    this.draw();
    this.hover(this.hovered);
  }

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
    const cell = this.within([across * this.slice.width, up * this.slice.height].map(Math.floor));
    return { cell, inside: across >= 0 && across <= 1 && up >= 0 && up <= 1 };
  }

  within([column, row]) {
    return [clamp(column, 0, this.slice.width - 1), clamp(row, 0, this.slice.height - 1)];
  }

  blank(id) {
    const canvas = byId(id);
    canvas.width = this.node.clientWidth * devicePixelRatio;
    canvas.height = this.node.clientHeight * devicePixelRatio;
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    return pen;
  }

  draw() {
    const pen = this.blank("picture");
    this.drawOverlay();
    if (!this.slice) return;
    const { frame } = this;
    const rectangle = [frame.left, frame.top, frame.width, frame.height];
    pen.imageSmoothingEnabled = false;
    pen.drawImage(this.image, ...rectangle);
    pen.strokeStyle = pen.fillStyle = INK;
    pen.strokeRect(...rectangle);
    pen.textBaseline = "middle";
    if (this.x) this.drawAcross(pen, frame);
    if (this.y) this.drawUp(pen, frame);
    pen.beginPath();
    pen.rect(...rectangle);
    pen.clip();
    for (const curve of this.curves) this.drawCurve(pen, frame, curve);
    for (const mark of this.marks) this.drawMark(pen, frame, mark);
  }

  drawAcross(pen, frame) {
    const bottom = frame.top + frame.height;
    Object.assign(pen, { font: "12px system-ui", textAlign: "center" });
    for (const [position, label] of this.x.ticks(Math.max(2, frame.width / 85))) {
      const [at] = this.toPixel([position, 0], frame);
      pen.fillRect(at - 0.5, bottom, 1, 5);
      pen.fillText(label, at, bottom + 15);
    }
    pen.font = "600 14px system-ui";
    pen.fillText(this.x.title, frame.left + frame.width / 2, bottom + 35, frame.width);
  }

  drawUp(pen, frame) {
    Object.assign(pen, { font: "12px system-ui", textAlign: "right" });
    for (const [position, label] of this.y.ticks(Math.max(2, frame.height / 75))) {
      const [, at] = this.toPixel([0, position], frame);
      pen.fillRect(frame.left - 5, at - 0.5, 5, 1);
      pen.fillText(label, frame.left - 8, at, frame.left - 24);
    }
    pen.save();
    Object.assign(pen, { font: "600 14px system-ui", textAlign: "center" });
    pen.translate(8, frame.top + frame.height / 2);
    if (this.y.title.length > 2) pen.rotate(-Math.PI / 2); // on its side, an l reads as a dash
    pen.fillText(this.y.title, 0, 0, frame.height);
    pen.restore();
  }

  drawCurve(pen, frame, { positions, dashes, faint, light }) {
    pen.globalAlpha = faint ? 0.3 : 1;
    pen.beginPath();
    for (const position of positions) pen.lineTo(...this.toPixel(position, frame));
    outline(pen, dashes, light && !faint);
  }

  /** A code beside a point, on the side of the middle of the map. */
  drawMark(pen, frame, { position, code, dot }) {
    const [x, y] = this.toPixel(position, frame);
    Object.assign(pen, { globalAlpha: 1, fillStyle: "#fff", strokeStyle: INK, lineWidth: 1.4 }).setLineDash([]);
    if (dot) {
      pen.beginPath();
      pen.arc(x, y, 4.5, 0, 2 * Math.PI);
      pen.fill();
      pen.stroke();
    }
    const at = [x + (x < frame.left + frame.width - 40 ? 16 : -16), y + (y < frame.top + 30 ? 12 : -12)];
    Object.assign(pen, { font: "600 12px system-ui", textAlign: "center", fillStyle: INK, strokeStyle: "#fff", lineWidth: 3 });
    pen.strokeText(code, ...at);
    pen.fillText(code, ...at);
  }

  drawOverlay() {
    const pen = this.blank("overlay");
    if (!this.slice) return;
    if (this.box) {
      const [[left, bottom], [right, top]] = this.box;
      const [x0, y0] = this.toPixel([left - 0.5, top + 0.5]);
      const [x1, y1] = this.toPixel([right + 0.5, bottom - 0.5]);
      pen.rect(x0, y0, x1 - x0, y1 - y0);
      pen.fillStyle = "#ffffff40";
      pen.fill();
      outline(pen, [5, 3]);
    }
    for (const [cell, radius] of [[this.picked, 7], [this.hovered, 3]]) {
      if (!cell) continue;
      pen.beginPath();
      pen.arc(...this.toPixel(cell), radius, 0, 2 * Math.PI);
      outline(pen, []);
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

  key(event) {
    if (!this.slice) return;
    const cell = this.hovered ?? this.picked ?? [0, 0];
    const step = ARROWS[event.key];
    if (event.key === "Enter") this.pick(cell);
    if (!step) return;
    event.preventDefault();
    this.hover(this.within(cell.map((index, i) => index + step[i] * (event.shiftKey ? 10 : 1))));
  }
}

/** Stroke the current path in ink on white, or if `light` in white on ink: either shows on any colour. */
function outline(pen, dashes, light = false) {
  Object.assign(pen, { strokeStyle: light ? INK : "#ffffffb0", lineWidth: 4, lineJoin: "round" }).setLineDash([]);
  pen.stroke();
  Object.assign(pen, { strokeStyle: light ? "#fff" : INK, lineWidth: 1.6 }).setLineDash(dashes);
  pen.stroke();
}
