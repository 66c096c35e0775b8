// The example grids. One click shows an example's map, and sweeps it if the server has not yet.

import { get, submit } from "./api.js";
import { byId, countCells, element } from "./dom.js";
import { fillForm } from "./form.js";

export function showExamples(examples, onSubmitted) {
  const run = async ({ name, grid }) => {
    fillForm(grid);
    try {
      const isSame = (job) => job.name === name && JSON.stringify(job.grid) === JSON.stringify(grid);
      const known = (await get("api/jobs")).findLast((job) => isSame(job) && !["failed", "cancelled"].includes(job.status));
      onSubmitted(known?.id ?? (await submit(grid, name)));
    } catch (error) {
      byId("form-error").textContent = error.message;
    }
  };
  const button = (example, ...contents) =>
    element("button", { title: example.description, onclick: () => run(example) }, ...contents);
  const card = (example) =>
    button(
      example,
      element("b", {}, example.name),
      example.description,
      element("span", { className: "note" }, countCells(example.cells)),
    );
  byId("example-buttons").replaceChildren(...examples.map((example) => button(example, example.name)));
  byId("example-cards").replaceChildren(...examples.map(card));
}
