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
const entries = new Map(); // the list's buttons, by job id
let jobs = [];
let drawn = null; // the state of the open job that the map shows
let timer = null;
let polls = 0;

const unfinished = ({ status }) => status === "queued" || status === "running";
const percent = ({ progress }) => `${Math.floor(100 * progress)}%`;
const openJob = () => jobs.find(({ id }) => `#${id}` === location.hash);

function open(id) {
  location.hash = id;
}

async function poll() {
  clearTimeout(timer);
  const mine = ++polls;
  try {
    const answer = await get("api/jobs");
    if (mine !== polls) return;
    jobs = answer;
    byId("connection").textContent = "";
    drawList();
    await drawOpenJob();
  } catch (error) {
    byId("connection").textContent = `No answer from the server (${error.message}). Trying again…`;
  }
  if (mine === polls) timer = setTimeout(poll, jobs.some(unfinished) ? BUSY_POLL_MS : IDLE_POLL_MS);
}

/** Buttons are kept from poll to poll, and their contents while unchanged, so no click is lost. */
function drawList() {
  for (const [id, button] of entries) {
    if (jobs.some((job) => job.id === id)) continue;
    button.parentNode.remove();
    entries.delete(id);
  }
  for (const job of jobs) {
    if (!entries.has(job.id)) addEntry(job);
    const button = entries.get(job.id);
    const running = job.status === "running";
    button.ariaCurrent = String(job === openJob());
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
  entries.set(job.id, button);
  byId("jobs").prepend(element("li", {}, button));
}

async function drawOpenJob() {
  const job = openJob();
  const state = job && [job.id, job.status, job.progress].join();
  if (state === drawn) return;
  drawn = state;
  byId("welcome").hidden = Boolean(job);
  byId("result").hidden = byId("hint").hidden = !job;
  if (job) drawHeader(job);
  if (!(await viewer.show(job)) && drawn === state) drawn = null;
}

function drawHeader(job) {
  const status = job.status === "running" ? `running, ${percent(job)}` : job.status;
  const created = new Date(job.created).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
  const act = (id, available, action) => {
    const onclick = () => action().catch((error) => (byId("result-error").textContent = error.message));
    Object.assign(byId(id), { hidden: !available, onclick });
  };
  byId("title").textContent = job.name;
  byId("status").textContent = [modelTitle(job.grid.model), countCells(job.cells), created, status].join(" · ");
  act("cancel", unfinished(job), () => cancel(job.id).then(poll));
  act("get-figure", job.status === "done", () => download(`api/jobs/${job.id}/figure`, `${job.name}.png`));
  act("get-result", job.status === "done", () => download(`api/jobs/${job.id}/result`, `${job.name}.zip`));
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
