// The example grids. A click on one opens its job, which is submitted if the server has none yet.

import { get, submit } from "./api.js";
import { byId, countCells, element } from "./dom.js";
import { fillForm } from "./form.js";

export function showExamples(examples, onSubmitted) {
  const openExample = async ({ name, grid }) => {
    fillForm(grid);
    try {
      const isSame = (job) => job.name === name && JSON.stringify(job.grid) === JSON.stringify(grid);
      const existing = (await get("api/jobs")).findLast((job) => isSame(job) && !["failed", "cancelled"].includes(job.status));
      onSubmitted(existing?.id ?? (await submit(grid, name)));
    } catch (error) {
      byId("form-error").textContent = error.message;
    }
  };
  const button = (example, ...contents) =>
    element("button", { title: example.description, onclick: () => openExample(example) }, ...contents);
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
