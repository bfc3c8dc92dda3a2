// What the page does: check as the user types, run, and follow the job whose answer is shown.

import { call, curlCommand, follow, guarded, isLive, notify, refusal } from "./api.js";
import { byId, fill, recall, remember } from "./dom.js";
import { goTo, isShown, setUpFrame } from "./frame.js";
import { showAnswer, viewOf } from "./read/answer.js";
import { showConvergence } from "./read/convergence.js";
import { markStale, showHeadline, showJobHeadline } from "./read/headline.js";
import { listJobs } from "./read/recent.js";
import { addRun, compareLaws, hasComparedThis, liveRuns, POLES_UP_TO, problemInForm, refreshBench, restoreBench, setUpBench } from "./study/bench.js";
import { isObject, valueFrom } from "./values.js";
import { addData, pasteAsTable } from "./write/data.js";
import { clearFirstProblem, keepDraft, openRequest, setUpDrafts } from "./write/drafts.js";
import { goToFault, showFaults, showReading } from "./write/faults.js";
import { moveAlongColumns } from "./write/fields.js";
import { addFiles, fileNotes, forgetFiles, onFiles, readFiles } from "./write/files.js";
import { fingerprint, readRequest, showWhatApplies } from "./write/form.js";
import { blockFrom } from "./write/paste.js";
import { addVariable } from "./write/variables.js";

const TYPING_PAUSE = 250; // milliseconds

let shown = null; // the job whose answer is shown: its id, the fingerprints of its text and its problem, and its request
let latestCheck = 0;
let typingTimer;

// Posts the form's request, and marks its faults. Returns nothing if there are any.
async function post(path, extend = (request) => request) {
  const ticket = ++latestCheck;
  let request;
  try {
    request = extend(readRequest());
    const prints = { text: fingerprint(), problem: problemInForm() };
    const answer = await call(path, "POST", request);
    notify();
    return { request, answer, prints, isLatest: ticket === latestCheck };
  } catch (error) {
    if (!error.errors) throw error;
    if (ticket === latestCheck) showFaults(error.errors, request);
    return null;
  }
}

function showState() {
  markStale(Boolean(shown?.job) && shown.text !== fingerprint());
  byId("cancel").disabled = !liveJobs().length;
}

const liveJobs = () => [...(shown?.job && isLive(shown.job) ? [shown.id] : []), ...liveRuns()];

async function check() {
  clearTimeout(typingTimer);
  await readFiles();
  const checked = await post("v1/validate");
  if (checked?.isLatest) showReading(checked.answer);
  if (checked && byId("status").querySelector(".refused")) showEarlierHeadline();
  keepDraft();
  showState();
  refreshBench();
  return checked?.answer;
}

function showEarlierHeadline() {
  if (shown?.job) showJobHeadline(shown.job, shown.request);
  else fill(byId("status"), "Press Run for the answer.");
}

async function checkOrRefuse() {
  const reading = await check();
  if (!reading) refuse();
  return reading;
}

function refuse() {
  showHeadline("refused", "Nothing was run. The faults are marked in the problem.");
  goToFault();
}

async function showJob(id, request, prints) {
  const own = (shown = { id, request, ...prints });
  const reports = [];
  remember("job", { id, ...prints });
  await follow(id, async (job, trajectory) => {
    const view = job.result ? await viewOf(id) : {};
    if (shown !== own) return false;
    own.job = job;
    showJobHeadline(job, request);
    showAnswer(job, request, view);
    if (job.progress) reports.push(job.progress);
    showConvergence(job, trajectory, request, reports);
    showState();
    if (job.result) await addRun(job, trajectory, own.problem);
    return true;
  });
  if (isShown("recent")) await listJobs();
}

async function submit() {
  byId("data").querySelector(":focus")?.dispatchEvent(new Event("change")); // a set that is still being typed in
  const reading = await checkOrRefuse();
  if (!reading) return;
  const hasPoles = reading.sizes.variables + reading.sizes.constraints <= POLES_UP_TO;
  const notes = (request) => fileNotes().length && { notes: [...(request.notes ?? []), ...fileNotes()] };
  const posted = await post("v1/jobs", (request) => ({ ...(hasPoles && request.method && { analysis: true }), ...request, ...notes(request) }));
  if (!posted) return refuse();
  showHeadline("queued");
  history.pushState(null, "", `#job=${posted.answer.id}`);
  goTo("read");
  await showJob(posted.answer.id, posted.request, posted.prints);
}

// After a reload, the draft stays in the form. The link of any other job brings its own request.
async function openLink({ type } = {}) {
  const id = location.hash.match(/^#job=(\w+)$/)?.[1];
  if (!id) return check();
  const [request, last] = [await call(`v1/jobs/${id}/request`), recall("job")];
  const isReload = type !== "hashchange" && last?.id === id;
  if (!isReload) {
    openRequest(request);
    goTo("read");
  }
  return Promise.all([check(), showJob(id, request, isReload ? last : { text: fingerprint(), problem: problemInForm() })]);
}

async function takeFiles(files) {
  const whole = files.find(({ name }) => name.endsWith(".json"));
  if (whole) {
    const request = valueFrom(await whole.text());
    if (!isObject(request?.problem)) throw refusal("", `${whole.name} is not a request: a JSON object with a "problem".`);
    openRequest(request);
  }
  clearFirstProblem();
  await addFiles(files.filter((file) => file !== whole));
  await check();
  byId("files").scrollIntoView({ block: "nearest" });
}

async function copyAsCurl() {
  if (!(await checkOrRefuse())) return;
  const command = curlCommand(readRequest());
  Object.assign(byId("command"), { textContent: command, hidden: false });
  getSelection().selectAllChildren(byId("command")); // for where there is no clipboard, as over plain HTTP
  await navigator.clipboard?.writeText(command).catch(() => {});
}

function onEdit() {
  showWhatApplies();
  showState();
  byId("command").hidden = true;
  clearTimeout(typingTimer);
  typingTimer = setTimeout(guarded(check), TYPING_PAUSE);
}

function openTab(name) {
  if (name === "recent") return listJobs();
  return name === "study" && !hasComparedThis() && compareLaws();
}

const on = (id, event, action) => byId(id).addEventListener(event, guarded(action));

setUpFrame(guarded(openTab));
setUpBench(checkOrRefuse);
onFiles(guarded(takeFiles));
on("editor", "input", onEdit);
on("editor", "keydown", moveAlongColumns);
on("editor", "submit", (event) => {
  event.preventDefault();
  return submit();
});
on("add-variable", "click", () => addVariable());
on("add-data", "click", ({ target }) => target.value && target.tagName === "BUTTON" && addData(target.value));
on("forget-files", "click", forgetFiles);
on("curl", "click", copyAsCurl);
on("cancel", "click", () => Promise.all(liveJobs().map((id) => call(`v1/jobs/${id}/cancel`, "POST"))));
on("key", "change", () => {
  sessionStorage.setItem("key", byId("key").value);
  return openLink();
});
addEventListener("keydown", ({ key, ctrlKey, metaKey }) => key === "Enter" && (ctrlKey || metaKey) && byId("editor").requestSubmit());
addEventListener("paste", ({ target, clipboardData }) => {
  const block = !target.closest?.("input, textarea") && target.isConnected && blockFrom(clipboardData.getData("text/plain"));
  if (!block) return;
  clearFirstProblem();
  pasteAsTable(block);
});
addEventListener("runs", showState);
addEventListener("hashchange", guarded(openLink));
addEventListener("pagehide", keepDraft);
byId("key").value = sessionStorage.getItem("key") ?? "";
await setUpDrafts(guarded(check));
await guarded(restoreBench)();
guarded(openLink)();
