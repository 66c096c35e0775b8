// The list of sweeps, kept fresh by polling, and the one that is open (named after # in the URL).

import { cancel, download, get } from "./api.js";
import { byId, countCells, element, modelTitle } from "./dom.js";
import { showExamples } from "./examples.js";
import { acceptFiles } from "./files.js";
import { startForm } from "./form.js";
import { Viewer } from "./viewer.js";

const BUSY_POLL_MS = 400;
const IDLE_POLL_MS = 3000;

const viewer = new Viewer(open);
const buttons = new Map(); // in the list, by job id
let jobs = [];
let drawnState = null; // the id, status and progress of the job as the map shows it
let timer = null;
let latestPoll = 0; // so that the answer to an earlier poll is dropped

const isUnfinished = ({ status }) => status === "queued" || status === "running";
const percent = ({ progress }) => `${Math.floor(100 * progress)}%`;
const currentJob = () => jobs.find(({ id }) => `#${id}` === location.hash);

function open(id) {
  location.hash = id;
}

async function poll() {
  clearTimeout(timer);
  const thisPoll = ++latestPoll;
  try {
    const answer = await get("api/jobs");
    if (thisPoll !== latestPoll) return;
    jobs = answer;
    byId("connection").textContent = "";
    drawList();
    await drawCurrentJob();
  } catch (error) {
    byId("connection").textContent = `No answer from the server (${error.message}). Trying again…`;
  }
  if (thisPoll === latestPoll) timer = setTimeout(poll, jobs.some(isUnfinished) ? BUSY_POLL_MS : IDLE_POLL_MS);
}

/** Update the list in place: a button that was replaced in the middle of a click would lose it. */
function drawList() {
  for (const [id, button] of buttons) {
    if (jobs.some((job) => job.id === id)) continue;
    button.parentNode.remove();
    buttons.delete(id);
  }
  for (const job of jobs) {
    if (!buttons.has(job.id)) addEntry(job);
    const button = buttons.get(job.id);
    const running = job.status === "running";
    button.ariaCurrent = String(job === currentJob());
    Object.assign(button.querySelector(".badge"), {
      className: `badge ${job.status}`,
      textContent: running ? percent(job) : job.status,
    });
    Object.assign(button.querySelector("progress"), { hidden: !running, value: job.progress });
  }
}

function addEntry(job) {
  const button = element(
    "button",
    { onclick: () => open(job.id) },
    element("span", { className: "row spread" }, element("b", {}, job.name), element("span", { className: "badge" })),
    element("span", { className: "note" }, `${modelTitle(job.grid.model)} · ${countCells(job.cells)}`),
    element("progress"),
  );
  buttons.set(job.id, button);
  byId("jobs").prepend(element("li", {}, button));
}

async function drawCurrentJob() {
  const job = currentJob();
  const state = job && [job.id, job.status, job.progress].join();
  if (state === drawnState) return;
  drawnState = state;
  byId("welcome").hidden = Boolean(job);
  byId("result").hidden = byId("hint").hidden = !job;
  if (job) drawHeader(job);
  if (!(await viewer.show(job)) && drawnState === state) drawnState = null;
}

function drawHeader(job) {
  const status = job.status === "running" ? `running, ${percent(job)}` : job.status;
  const created = new Date(job.created).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
  const bindButton = (id, available, action) => {
    const onclick = () => action().catch((error) => (byId("result-error").textContent = error.message));
    Object.assign(byId(id), { hidden: !available, onclick });
  };
  byId("title").textContent = job.name;
  byId("status").textContent = [modelTitle(job.grid.model), countCells(job.cells), created, status].join(" · ");
  bindButton("cancel", isUnfinished(job), () => cancel(job.id).then(poll));
  bindButton("get-figure", job.status === "done", () => download(`api/jobs/${job.id}/figure`, `${job.name}.png`));
  bindButton("get-result", job.status === "done", () => download(`api/jobs/${job.id}/result`, `${job.name}.zip`));
}

async function start() {
  const [models, examples] = await Promise.all([get("api/models"), get("explorer/examples")]);
  startForm(models, examples, open);
  showExamples(examples, open);
  acceptFiles();
}

addEventListener("hashchange", poll);
start().catch((error) => (byId("form-error").textContent = error.message));
poll();
