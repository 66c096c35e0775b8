// Building the page. Strings only ever become text nodes, so users' text stays text.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

export function svg(tag, attributes = {}, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

/** Fill a <select> with `values`, shown as `titles`. It keeps its choice if that is among them. */
export function fillSelect(select, values, fallback = values[0], titles = values) {
  const chosen = values.includes(select.value) ? select.value : fallback;
  select.replaceChildren(...values.map((value, i) => new Option(titles[i], value)));
  select.value = chosen;
}

export function legendEntry(colour, text) {
  if (!colour) return element("li", { className: "note" }, text);
  const swatch = element("span", { className: "swatch" });
  swatch.style.background = colour;
  return element("li", {}, swatch, text);
}

export function formatNumber(value, digits = 4) {
  if (Math.abs(value) === Infinity) return value > 0 ? "∞" : "-∞";
  if (!Number.isFinite(value)) return "–";
  const rounded = Number(value.toPrecision(digits));
  const size = Math.abs(rounded);
  return size !== 0 && (size < 1e-3 || size >= 1e6) ? rounded.toExponential() : String(rounded);
}

/** A model's name, without the hash that tells uploaded files of one name apart. */
export const modelTitle = (name) => name.replace(/@[0-9a-f]+$/, "");

export const countCells = (count) => `${count.toLocaleString("en")} cell${count === 1 ? "" : "s"}`;
