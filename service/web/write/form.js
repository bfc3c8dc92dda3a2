// The form as a whole: as a draft that JSON can keep, and as a request.

import { refusal } from "../api.js";
import { byId, growBoxes } from "../dom.js";
import { isObject, textFrom, valueFrom } from "../values.js";
import { currentData, showData } from "./data.js";
import { constraintsFrom, lineFrom, objectiveFrom, objectiveText } from "./lines.js";
import { emptyData, problemOf, putProblem } from "./store.js";
import { hasFunctions, readVariables, rowsFrom, showVariables, variableRows } from "./variables.js";

const DOMAIN = ["domain-name", "domain-from", "domain-to"];
const FIELDS = ["sense", "objective", "constraints", ...DOMAIN, "search", "solutions", "statistics", "method", "kp", "ki", "name", "rest"];
const text = (id) => byId(id).value.trim();

const mentions = (formula, name) => new RegExp(`(?<![\\p{L}_])${name}(?![\\p{L}\\p{N}_])`, "u").test(formula);

// One line for each entry of the outer levels, however long its data.
function pretty(value, depth = 0) {
  if (!isObject(value) || depth === 3 || JSON.stringify(value).length < 45) return JSON.stringify(value);
  const indent = "  ".repeat(depth);
  const lines = Object.entries(value).map(([key, inner]) => `${indent}  ${JSON.stringify(key)}: ${pretty(inner, depth + 1)}`);
  return `{\n${lines.join(",\n")}\n${indent}}`;
}

export function draftFrom({ problem, method, name: label, statistics, search, solutions, ...others }) {
  const { minimize, maximize, constraints, domain } = problem;
  const { name = "auto", kp, ki, ...settings } = typeof method === "string" ? { name: method } : method ?? {};
  const [time, ends] = Object.entries(domain ?? {})[0] ?? ["", []];
  const rest = Object.entries({ method: settings, ...others }).filter(([, part]) => !isObject(part) || Object.keys(part).length);
  const fields = {
    sense: (maximize ?? null) === null ? "minimize" : "maximize",
    objective: objectiveText(minimize ?? maximize ?? ""),
    constraints: (constraints ?? []).map(lineFrom).join("\n"),
    "domain-name": time, "domain-from": ends[0], "domain-to": ends[1],
    search: search === "global" ? search : "", solutions, statistics, method: name, kp, ki, name: label,
    rest: rest.length ? pretty(Object.fromEntries(rest)) : "",
  };
  return { fields: Object.fromEntries(FIELDS.map((id) => [id, textFrom(fields[id])])), variables: rowsFrom(problem.variables), data: putProblem(emptyData(), problem) };
}

export const currentDraft = () => ({ fields: Object.fromEntries(FIELDS.map((id) => [id, byId(id).value])), variables: variableRows(), data: currentData() });

export function showDraft({ fields, variables, data }) {
  for (const id of FIELDS) byId(id).value = fields[id] ?? "";
  showVariables(variables);
  showData(data);
  showWhatApplies();
}

export function showWhatApplies() {
  const name = text("method");
  byId("kp").parentElement.hidden = name === "auto" || name === "pdgd";
  byId("ki").parentElement.hidden = name === "auto";
  byId("ki").placeholder = name === "fl" ? "0" : "tuned";
  byId("domain").hidden = !hasFunctions() && !DOMAIN.some(text);
  growBoxes();
}

function readRest() {
  const rest = valueFrom(text("rest") || "{}");
  if (!isObject(rest)) throw refusal("", 'The other settings are not a JSON object, such as {"stop": {"time_limit": 10}}.');
  return rest;
}

// The settings that this law takes of those that were typed.
export function lawSettings(name) {
  const { method: settings, integrator } = readRest();
  const { inequalities, kinks, mu } = settings ?? {};
  return { method: { ...(name === "fl" ? settings : { inequalities, kinks, mu }), name }, integrator };
}

// `mayMirror` is false where a name that the server took for a variable may yet turn out to be data.
export function readRequest(mayMirror = true) {
  const { method: _, integrator: __, problem: more, ...request } = readRest();
  const constraints = constraintsFrom(byId("constraints").value);
  const data = problemOf(currentData());
  const texts = [text("objective"), text("constraints"), ...DOMAIN.map(text), ...Object.values(data.definitions ?? {})];
  const isVariable = (name) => mayMirror && texts.some((each) => mentions(each, name)) && !Object.values(data).some((part) => Object.hasOwn(part, name));
  request.problem = {
    ...(text("objective") && { [text("sense")]: objectiveFrom(byId("objective").value) }),
    ...(constraints.length && { constraints }),
    ...(DOMAIN.some(text) && { domain: { [text("domain-name") || "t"]: DOMAIN.slice(1).map((id) => valueFrom(text(id))) } }),
    variables: readVariables(isVariable),
    ...data,
    ...more,
  };
  for (const id of ["name", "statistics", "search"].filter(text)) request[id] = text(id);
  if (text("solutions")) request.solutions = valueFrom(text("solutions"));
  if (text("method") === "auto") return request;
  Object.assign(request, lawSettings(text("method")));
  for (const id of ["kp", "ki"]) if (text(id) && !byId(id).parentElement.hidden) request.method[id] = valueFrom(text(id));
  return request;
}

// What an answer depends on, or null while the form cannot be read.
export function fingerprint(part = ({ name, ...request }) => request) {
  try {
    const whole = JSON.stringify(part(readRequest()));
    let [one, two] = [0, 0];
    for (let place = 0; place < whole.length; place++) {
      one = Math.imul(one ^ whole.charCodeAt(place), 16777619);
      two = Math.imul(two + whole.charCodeAt(place), 2654435761) ^ (two >>> 15);
    }
    return `${whole.length}:${one}:${two}`;
  } catch {
    return null;
  }
}
