// The bench. Each law has one run that follows its sliders; a run that is kept stays until it is removed.

import { call, follow, guarded, isLive, send } from "../api.js";
import { byId, fill, items, recall, remember } from "../dom.js";
import { COLOURS } from "../plots.js";
import { fingerprint, lawSettings, readRequest } from "../write/form.js";
import { drawRuns, listRuns, settlingTime } from "./comparison.js";
import { chosenGains, clearTunedGains, gainsOf, labelOf, LAWS, restoreGains, showGains, showLaws } from "./laws.js";
import { landscapeAround } from "./path.js";

export const POLES_UP_TO = 300; // variables and constraints
const SECONDS = 5; // for a run, unless the request has its own limit

let runs = [];
let landscape = null;
let studied = null; // the fingerprint of the problem that the axes were fitted to
let check; // returns the form as the server read it, or nothing after marking its faults
const busy = new Map(); // by law: whether its gains have changed again since its run began

export const problemInForm = () => fingerprint(({ problem }) => problem);
export const liveRuns = () => runs.filter((run) => run.isLive).map(({ id }) => id);
const drawn = () => runs.filter((run) => run.isShown && run.trajectory?.step.length);
const freeColour = () => COLOURS.slice(3).find((colour) => !runs.some((run) => run.colour === colour)) ?? COLOURS[3 + (runs.length % 7)];

function redraw() {
  const now = problemInForm();
  const then = (act) => (run) => {
    act(run);
    redraw();
  };
  byId("bench").hidden = !runs.length;
  byId("stale-runs").hidden = !drawn().length || studied === now;
  drawRuns(drawn(), landscape);
  const place = (run) => (run.isKept || run.problem !== studied ? Infinity : Object.keys(LAWS).indexOf(run.law));
  listRuns(runs.toSorted((one, two) => place(one) - place(two) || 0), {
    isEarlier: (run) => run.problem !== now,
    toggle: then((run) => (run.isShown = !run.isShown)),
    keep: then(keep),
    remove: then((run) => (runs = runs.filter((other) => other !== run))),
  });
  remember("bench", { runs: runs.map(({ trajectory, result, ...run }) => run), studied, end: byId("window").value, gains: chosenGains() });
  dispatchEvent(new Event("runs"));
}

export const refreshBench = () => runs.length && redraw();

function keep(run) {
  if (!run.isKept) Object.assign(run, { isKept: true, colour: freeColour() });
}

function fitWindow() {
  const times = drawn().map(settlingTime).filter(Boolean);
  const end = times.length ? 1.5 * Math.max(...times) : Math.max(...drawn().map(({ trajectory }) => trajectory.t.at(-1)));
  byId("window").value = end > 0 ? Number(end.toPrecision(2)) : "";
}

// The axes are fitted once for a problem, so that no later run moves them under the others.
async function fitAxes() {
  if (!byId("window").value) fitWindow();
  landscape ??= await landscapeAround(drawn());
  redraw();
}

// The runs of another problem are hidden; those of the one before that go, unless they were kept. Returns whether it
// is another.
function turnTo(problem) {
  if (problem === studied) return false;
  runs = runs.filter((run) => run.isKept || [problem, studied].includes(run.problem));
  for (const run of runs) run.isShown = run.problem === problem;
  [studied, landscape, byId("window").value] = [problem, null, ""];
  return true;
}

function note(run, job, trajectory) {
  Object.assign(run, { trajectory, result: job.result, isLive: isLive(job), ...(job.result && { label: labelOf(job.result.method) }) });
}

async function runLaw(law, { sizes }) {
  const { problem, stop } = readRequest();
  const request = { problem, ...lawSettings(law), stop: { time_limit: SECONDS, ...stop }, analysis: sizes.variables + sizes.constraints <= POLES_UP_TO };
  Object.assign(request.method, gainsOf(law));
  const { id } = await call("v1/jobs", "POST", request);
  const earlier = runs.find((run) => run.law === law && !run.isKept && run.problem === studied);
  const run = { id, law, problem: studied, colour: LAWS[law].colour, label: labelOf(request.method), isShown: true };
  await follow(id, (job, trajectory) => {
    if (isLive(job) && busy.get(law)) return false;
    note(run, job, trajectory);
    if (!runs.includes(run)) runs = runs.includes(earlier) && !earlier.isKept ? runs.with(runs.indexOf(earlier), run) : [...runs, run];
    if (job.result) showGains(law, job.result.method);
    fill(byId(`${law}-faults`), items([job.error, ["diverged", "stalled"].includes(job.result?.stop_reason) && job.result.message].filter(Boolean)));
    return redraw();
  });
  // A slider makes many runs. Those that it has left behind would only crowd the list of jobs.
  const left = runs.includes(run) ? earlier : run;
  if (left && !runs.includes(left)) await send(`v1/jobs/${left.id}`, "DELETE").catch(() => {});
}

// One run of a law at a time: if its gains change meanwhile, the next follows at once.
async function rerun(law, reading) {
  if (busy.has(law)) return busy.set(law, true);
  try {
    do {
      busy.set(law, false);
      await runLaw(law, reading).catch((error) => {
        if (!error.errors) throw error;
        fill(byId(`${law}-faults`), items(error.errors.map(({ message }) => message)));
      });
    } while (busy.get(law));
  } finally {
    busy.delete(law);
  }
}

async function run(laws) {
  const reading = await check();
  if (!reading) return;
  const isAnother = turnTo(problemInForm());
  if (isAnother) clearTunedGains();
  await Promise.all((isAnother ? Object.keys(LAWS) : laws).map((law) => rerun(law, reading)));
  await fitAxes();
}

export function compareLaws() {
  return run(Object.keys(LAWS));
}

// A law that was run as the answer joins the bench.
export async function addRun(job, trajectory, problem) {
  if (!LAWS[job.result?.method.name] || runs.some(({ id }) => id === job.id)) return;
  turnTo(problem);
  const added = { id: job.id, problem, isShown: true };
  note(added, job, trajectory);
  keep(added);
  runs.push(added);
  await fitAxes();
}

// After a reload. A job that has expired is left out.
export async function restoreBench() {
  const kept = recall("bench");
  if (!kept) return;
  const load = (each) => follow(each.id, (job, trajectory) => note(each, job, trajectory)).catch(() => {});
  await Promise.all(kept.runs.map(load));
  if (studied) return; // the user has begun anew meanwhile
  [runs, studied, byId("window").value] = [kept.runs.filter(({ result }) => result), kept.studied, kept.end];
  restoreGains(kept.gains);
  for (const { law, result } of runs.filter((each) => !each.isKept && each.problem === studied)) showGains(law, result.method);
  if (runs.length) await fitAxes();
}

export const hasComparedThis = () => runs.some((each) => each.law && each.problem === problemInForm());

export function setUpBench(checkForm) {
  check = checkForm;
  showLaws(guarded((law) => run([law])));
  byId("compare").addEventListener("click", guarded(compareLaws));
  byId("fit-window").addEventListener("click", () => {
    fitWindow();
    redraw();
  });
  for (const id of ["window", "shown-variable", "shown-multiplier"]) byId(id).addEventListener("change", redraw);
}
