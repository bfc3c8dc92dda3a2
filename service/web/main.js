// What the page does: check as the user types, run, follow, and overlay the runs of one problem.

import { ApiError, call, curlCommand } from "./api.js";
import { addData, addVariable, mirrorVariables, showData } from "./declarations.js";
import { byId, element } from "./dom.js";
import { enableGains, readRequest, setAside, showFaults, showReading, showRequest } from "./editor.js";
import { drawRuns, pathOf } from "./plots.js";
import { labelOf, showJob, showJobs, showRuns, showStatus } from "./results.js";

const COLOURS = ["#1d5bbf", "#d9590f", "#17883f", "#9b3fb5", "#0e8a9a", "#8a6d1d"];
const TYPING_PAUSE = 250; // milliseconds
const POLES_UP_TO = 300; // variables and constraints

let runs = [];
let landscape = null;
let latestCheck = 0;
let typingTimer;

// Runs an action, and shows whatever goes wrong in it.
const guarded = (action) => async (...given) => {
  try {
    await action(...given);
  } catch (error) {
    Object.assign(byId("notice"), { textContent: error.status === 401 ? "This server needs a valid API key." : error.message, hidden: false });
    if (error.status === 401) byId("access").open = true;
    if (byId("status").textContent === "sending") showStatus("refused", " Nothing was run.");
    if (!(error instanceof ApiError)) throw error;
  }
};

// Posts the form's request, and marks its faults. Returns nothing if there are any.
async function post(path, extend = (request) => request) {
  const ticket = ++latestCheck;
  let request;
  try {
    request = extend(readRequest());
    const answer = await call(path, "POST", request);
    byId("notice").hidden = true;
    if (ticket === latestCheck) showFaults([]);
    return { request, answer, isLatest: ticket === latestCheck };
  } catch (error) {
    if (!error.errors) throw error;
    if (ticket === latestCheck) showFaults(error.errors, request);
    return null;
  }
}

async function check() {
  clearTimeout(typingTimer);
  const checked = await post("v1/validate");
  if (checked?.isLatest) {
    showReading(checked.answer);
    mirrorVariables(checked.answer.variables);
  }
  return checked?.answer;
}

function redraw() {
  byId("cancel").disabled = !runs.some((run) => run.isLive);
  drawRuns(runs, landscape);
}

function setRuns(shown) {
  runs = shown;
  showRuns(runs, (removed) => setRuns(runs.filter((run) => run !== removed)));
  redraw();
}

async function loadLandscape(run) {
  const paths = runs.filter((each) => each.trajectory).map(pathOf).filter(Boolean);
  if (!pathOf(run)) return;
  const extents = [0, 1].map((axis) => {
    // A run that diverges leaves the picture, instead of shrinking all the rest to a dot.
    const reach = 1e3 * (1 + Math.abs(paths[0][axis][1][0]));
    const values = paths.flatMap((path) => path[axis][1]).filter((value) => value !== null && Math.abs(value) < reach);
    return [Math.min(...values), Math.max(...values)];
  });
  const margin = 0.3 * Math.max(...extents.map(([low, high]) => high - low)) || 1;
  const query = extents.flatMap(([low, high]) => [low - margin, high + margin]).map((edge) => ["window", edge]);
  const found = await call(`page/jobs/${run.id}/landscape?${new URLSearchParams(query)}`).catch(() => null);
  if (runs.includes(run)) landscape = found;
}

async function follow(id, request) {
  const problem = JSON.stringify(request.problem);
  const kept = runs.filter((run) => run.problem === problem && run.id !== id).slice(1 - COLOURS.length);
  const method = typeof request.method === "string" ? { name: request.method } : request.method ?? {};
  const colour = COLOURS.find((each) => !kept.some((run) => run.colour === each));
  const run = { id, problem, colour, method: method.name ?? "auto", label: labelOf(method), isLive: true };
  if (!kept.length) landscape = null;
  setRuns([...kept, run]);
  await listJobs();
  while (run.isLive && runs.includes(run)) {
    try {
      const job = await call(`v1/jobs/${id}?wait=0.25`);
      run.trajectory = await call(`v1/jobs/${id}/trajectory?max_points=400`);
      Object.assign(run, { result: job.result, isLive: ["queued", "running"].includes(job.status) });
      if (run === runs.at(-1)) showJob(job);
      if (!run.isLive || !landscape) await loadLandscape(run);
      redraw();
    } catch (error) {
      run.isLive = error.status === 503;
      if (!run.isLive) throw error;
      await new Promise((resume) => setTimeout(resume, 1000));
    }
  }
  if (run.result) run.label = labelOf(run.result.method);
  setRuns(runs);
  await listJobs();
}

async function submit() {
  showStatus("sending");
  const reading = await check();
  const isSmall = reading && reading.sizes.variables + reading.sizes.constraints <= POLES_UP_TO;
  const posted = reading && await post("v1/jobs", (request) => ({ ...(isSmall && request.method && { analysis: true }), ...request }));
  if (!posted) {
    setRuns(runs.filter((run) => run.isLive));
    showStatus("refused", " Nothing was run. The faults are marked in the problem.");
    const faulty = byId("editor").querySelector('[aria-invalid="true"]');
    if (faulty === byId("rest")) byId("more").open = true;
    return (faulty?.querySelector("input") ?? faulty)?.focus();
  }
  history.pushState(null, "", `#job=${posted.answer.id}`);
  return follow(posted.answer.id, posted.request);
}

async function listJobs() {
  showJobs((await call("v1/jobs?limit=12")).jobs);
}

async function openLink() {
  const id = location.hash.match(/^#job=(\w+)$/)?.[1];
  if (!id) return Promise.all([check(), listJobs()]);
  const request = await call(`v1/jobs/${id}/request`);
  showRequest(request);
  return Promise.all([check(), follow(id, request)]);
}

async function copyAsCurl() {
  if (!(await check())) return;
  const command = curlCommand(readRequest());
  Object.assign(byId("command"), { textContent: command, hidden: false });
  getSelection().selectAllChildren(byId("command")); // for where there is no clipboard, as over plain HTTP
  await navigator.clipboard?.writeText(command).catch(() => {});
}

async function offerExamples() {
  const examples = await call("page/examples");
  byId("example").append(...Object.keys(examples).map((name) => element("option", { value: name }, name.replaceAll("_", " "))));
  const drafts = new Map(); // what the user left under each choice
  let shown = "";
  byId("example").addEventListener("change", guarded(({ target }) => {
    drafts.set(shown, setAside());
    shown = target.value;
    if (drafts.has(shown)) drafts.get(shown)();
    else showRequest(examples[shown]);
    return check();
  }));
}

const base64Of = (file) => new Promise((resolve) => {
  const reader = Object.assign(new FileReader(), { onload: () => resolve(reader.result.replace(/^[^,]*,?/, "")) });
  reader.readAsDataURL(file);
});

// What is read from a file depends on the names that the problem uses.
async function loadData() {
  const [file] = byId("file").files;
  if (!file) return check();
  const said = (texts) => byId("file-notes").replaceChildren(...texts.map((text) => element("li", {}, text)));
  const options = { sheets: [byId("sheet").value.trim()].filter(Boolean), decimal: byId("decimal").value || null };
  try {
    const read = await call("page/data", "POST", { request: readRequest(), files: { [file.name]: await base64Of(file) }, ...options });
    showData(read);
    said([...read.tables, ...read.notes]);
  } catch (error) {
    if (!error.errors) throw error;
    said(error.errors.map(({ message }) => message));
  }
  byId("file-options").hidden = false;
  await check();
}

for (const id of ["file", "sheet", "decimal"]) byId(id).addEventListener("change", guarded(loadData));
byId("add-variable").addEventListener("click", () => addVariable().firstChild.focus());
byId("add-data").addEventListener("click", () => addData().firstChild.focus());
byId("editor").addEventListener("submit", (event) => {
  event.preventDefault();
  guarded(submit)();
});
byId("editor").addEventListener("keydown", (event) => {
  if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) byId("editor").requestSubmit();
});
byId("editor").addEventListener("input", ({ target }) => {
  enableGains();
  byId("command").hidden = true;
  clearTimeout(typingTimer);
  typingTimer = setTimeout(guarded(target.closest("#data") ? check : loadData), TYPING_PAUSE);
});
byId("cancel").addEventListener("click", guarded(() =>
  Promise.all(runs.filter((run) => run.isLive).map((run) => call(`v1/jobs/${run.id}/cancel`, "POST")))));
byId("curl").addEventListener("click", guarded(copyAsCurl));
byId("key").value = sessionStorage.getItem("key") ?? "";
byId("key").addEventListener("change", guarded(() => {
  sessionStorage.setItem("key", byId("key").value);
  return openLink();
}));
addEventListener("hashchange", guarded(openLink));

enableGains();
guarded(offerExamples)();
guarded(openLink)();
