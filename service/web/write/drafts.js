// A draft for each choice in the list of examples, kept in the browser across reloads.

import { call, notify } from "../api.js";
import { byId, element, recall, remember } from "../dom.js";
import { earlierFiles, forgetFiles } from "./files.js";
import { currentDraft, draftFrom, fingerprint, showDraft } from "./form.js";

const GROUPS = {
  "First steps": { smallest: "The smallest problem", tank_design: "Design a pressure tank" },
  "Plan and allocate": {
    transport: "Ship from plants to markets", production_plan: "A bakery with set-up costs",
    portfolio: "The portfolio of least risk", few_assets: "Hold at most three assets",
  },
  "Fit data": { curve_fit: "A cooling curve, with error bars", epidemic: "The rates of an epidemic" },
  "Find the best anywhere": { many_minima: "A landscape with six valleys" },
  "Steer a system": { optimal_control: "Swing up a pendulum" },
  "Study the control laws": { two_variables: "Paths onto a circle", tracking: "Track a moving optimum" },
};
const OWN = "";
const OPENED = "opened"; // from a job or a file
const FIRST_REQUEST = { problem: { minimize: "x^2 + y^2", constraints: ["x + y = 1"] } };

let examples = {};
let choice = recall("choice") ?? OWN;
let untouched = null; // the fingerprint of the chosen example
const drafts = new Map(); // this tab's own, also where they are too large to be stored

function show(draft) {
  forgetFiles();
  showDraft(draft);
}

export function keepDraft() {
  const isEdited = !examples[choice] || fingerprint((request) => request) !== untouched;
  byId("reset").hidden = !(examples[choice] && isEdited);
  drafts.set(choice, isEdited ? currentDraft() : null);
  if (remember(`draft:${choice}`, drafts.get(choice))) return;
  remember(`draft:${choice}`, null);
  notify("This draft is too large for the browser to keep across a reload. A job that you run keeps it.");
}

function choose(chosen, draft = drafts.get(chosen) ?? recall(`draft:${chosen}`)) {
  choice = examples[chosen] || draft ? chosen : OWN;
  remember("choice", choice);
  if (choice === OPENED && !byId("example").querySelector(`[value=${OPENED}]`)) byId("example").add(element("option", { value: OPENED }, "From a job or a file"), 1);
  byId("example").value = choice;
  show(draftFrom(examples[choice] ?? FIRST_REQUEST));
  untouched = fingerprint((request) => request);
  if (draft) show(draft);
  keepDraft();
}

// Whoever brings data has no use for the first problem, whose names may clash with theirs.
export function clearFirstProblem() {
  if (choice !== OWN || fingerprint((request) => request) !== untouched) return;
  show(draftFrom({ problem: {} }));
}

// The draft that was being written stays under its own choice.
export function openRequest(request) {
  keepDraft();
  choose(OPENED, draftFrom(request));
}

export async function setUpDrafts(onChange) {
  examples = await call("page/examples").catch(() => ({}));
  const titled = Object.values(GROUPS).flatMap(Object.keys);
  const others = Object.keys(examples).filter((name) => !titled.includes(name)).map((name) => [name, name.replace(/.*\//, "").replaceAll("_", " ")]);
  for (const [label, titles] of Object.entries({ ...GROUPS, "The paper's experiments": Object.fromEntries(others) })) {
    byId("example").append(element("optgroup", { label }, Object.entries(titles).map(([value, title]) => element("option", { value }, title))));
  }
  const takeUpFiles = earlierFiles();
  choose(choice);
  takeUpFiles();
  byId("example").addEventListener("change", ({ target }) => {
    keepDraft();
    choose(target.value);
    onChange();
  });
  byId("reset").addEventListener("click", () => {
    choose(choice, null);
    onChange();
    byId("example").focus();
  });
}
