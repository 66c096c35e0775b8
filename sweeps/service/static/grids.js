// Editing grids, which are objects in a grid file's shape, and writing them as TOML.

const MIN_REFINEMENT = 2; // a box has at least this many new cells to each old one, along each axis
const MIN_CELLS = 32;
const MAX_CELLS = 2048;

/** Sweep a parameter or initial value over a range, or fix it to a number. */
export function assign(grid, { name, initial }, value) {
  if (typeof value === "number") (grid[initial ? "initial" : "params"] ??= {})[name] = value;
  else grid.grid[initial ? `initial.${name}` : name] = value;
}

/** The grid of a box between the cells `low` and `high`. The axes that are not `shown` are fixed at the indices `at`. */
export function finerGrid(original, axes, at, shown, [low, high]) {
  const grid = { ...structuredClone(original), grid: {} };
  shown.forEach((axis, i) => assign(grid, axis, finerRange(axis, low[i], high[i])));
  axes.forEach((axis, i) => shown.includes(axis) || assign(grid, axis, axis.values[at[i]]));
  return grid;
}

function finerRange(axis, first, last) {
  if (axis.size === 1) return axis.values;
  if (first === last) [first, last] = [Math.max(first - 1, 0), Math.min(last + 1, axis.size - 1)];
  const values = axis.values.slice(first, last + 1);
  const round = (value) => Number(value.toPrecision(axis.digits + 1));
  const num = Math.min(Math.max(axis.size, MIN_REFINEMENT * values.length, MIN_CELLS), MAX_CELLS);
  const range = { start: round(Math.min(...values)), stop: round(Math.max(...values)), num };
  return axis.log ? { ...range, scale: "log" } : range;
}

const isTable = (value) => typeof value === "object" && !Array.isArray(value);
const tomlKey = (key) => key.split(".").map((word) => (/^[\w-]+$/.test(word) ? word : JSON.stringify(word))).join(".");
const tomlPairs = (entries) => entries.map(([key, value]) => `${tomlKey(key)} = ${tomlValue(value)}`);

function tomlValue(value) {
  if (Array.isArray(value)) return `[${value.map(tomlValue).join(", ")}]`;
  if (isTable(value)) return `{ ${tomlPairs(Object.entries(value)).join(", ")} }`;
  return Math.abs(value) > Number.MAX_SAFE_INTEGER ? value.toExponential() : JSON.stringify(value);
}

export function toToml(grid) {
  const entries = Object.entries(grid);
  const tables = entries.filter(([, value]) => isTable(value) && Object.keys(value).length);
  const blocks = [
    tomlPairs(entries.filter(([, value]) => !isTable(value))),
    ...tables.map(([name, table]) => [`[${name}]`, ...tomlPairs(Object.entries(table))]),
  ];
  return `${blocks.map((lines) => lines.join("\n")).join("\n\n")}\n`;
}
