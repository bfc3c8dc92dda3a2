// The form: from its fields to a request and back, and faults marked where they stand.

import { ApiError } from "./api.js";
import { readDeclarations, showDeclarations } from "./declarations.js";
import { byId, element, isObject } from "./dom.js";

const CONTEXT = 30; // characters shown on each side of a fault
const refusal = (pointer, message) => new ApiError(422, { detail: message, errors: [{ pointer, message }] });

function constraintFrom(line, place) {
  if (line.startsWith("{")) {
    try {
      return JSON.parse(line);
    } catch (error) {
      throw refusal(`/problem/constraints/${place}`, `This line is not valid JSON: ${error.message}`);
    }
  }
  const [, name, expression, family, where] = line.match(/^(?:([^:=<>()[\]]+):\s*)?(.*?)(?:\s+for\s+(\S+(?:\s*=|\s+in\s).*?)(?:\s+if\s+(.*))?)?$/s);
  if (!name && !family) return line;
  const ranges = family?.split(/,\s*(?=[^\s,=()]+(?:\s*=|\s+in\s))/).map((range) => range.match(/^(\S+?)(?:\s*=\s*(.+?)\s*\.\.+\s*(.+)|\s+in\s+(\S+))$/));
  if (ranges?.includes(null)) throw refusal(`/problem/constraints/${place}`, "Write a range as: for k = 1..N, or: for p in plants");
  const indices = ranges && Object.fromEntries(ranges.map(([, index, first, last, set]) => [index, set ?? [first, last]]));
  return { ...(name && { name: name.trim() }), expression, ...(indices && { for: indices }), ...(where && { where }) };
}

function lineFrom(constraint) {
  if (!isObject(constraint)) return String(constraint).replace(/\s+/g, " ");
  const { name, expression, for: indices, where, ...others } = constraint;
  if (Object.keys(others).length || !/^[\w -]*$/.test(name ?? "")) return JSON.stringify(constraint);
  const ranges = Object.entries(indices ?? {}).map(([index, range]) => (Array.isArray(range) ? `${index} = ${range.join("..")}` : `${index} in ${range}`));
  return `${name ? `${name}: ` : ""}${lineFrom(expression)}${ranges.length ? ` for ${ranges.join(", ")}` : ""}${where ? ` if ${where}` : ""}`;
}

function gainFrom(text) {
  try {
    return JSON.parse(text);
  } catch {
    return text; // the server says what is wrong with it
  }
}

// One line for each entry of the outer levels, however long its data.
function pretty(value, depth = 0) {
  if (!isObject(value) || depth === 3 || JSON.stringify(value).length < 45) return JSON.stringify(value);
  const indent = "  ".repeat(depth);
  const lines = Object.entries(value).map(([key, inner]) => `${indent}  ${JSON.stringify(key)}: ${pretty(inner, depth + 1)}`);
  return `{\n${lines.join(",\n")}\n${indent}}`;
}

export function readRequest() {
  let rest;
  try {
    rest = JSON.parse(byId("rest").value.trim() || "{}");
  } catch (error) {
    throw refusal("", `The settings are not valid JSON: ${error.message}`);
  }
  if (!isObject(rest)) throw refusal("", "The settings must be a JSON object.");
  const objective = byId("objective").value;
  const lines = byId("constraints").value.split("\n").map((line) => line.trim()).filter(Boolean);
  const problem = {
    ...(objective.trim() && { [byId("sense").value]: objective }),
    ...(lines.length && { constraints: lines.map(constraintFrom) }),
    ...readDeclarations(),
    ...rest.problem,
  };
  const name = byId("method").value;
  const { method: settings, integrator, ...others } = rest;
  for (const key of ["name", "statistics"]) {
    if (byId(key).value.trim()) others[key] = byId(key).value.trim();
  }
  if (name === "auto") return { ...others, problem };
  const { inequalities, kinks, mu } = settings ?? {}; // those that every law takes
  const method = { ...(name === "fl" ? settings : { inequalities, kinks, mu }), name };
  for (const gain of ["kp", "ki"]) {
    if (!byId(gain).disabled && byId(gain).value.trim()) method[gain] = gainFrom(byId(gain).value);
  }
  return { ...others, problem, method, integrator };
}

export function showRequest({ problem, method = {}, name: label, statistics, ...others }) {
  const { minimize, maximize, constraints } = problem;
  showDeclarations(problem);
  byId("name").value = label ?? "";
  byId("statistics").value = statistics ?? "";
  const { name = "auto", kp, ki, ...settings } = typeof method === "string" ? { name: method } : method;
  byId("sense").value = (maximize ?? null) === null ? "minimize" : "maximize";
  byId("objective").value = minimize ?? maximize ?? "";
  byId("constraints").value = (constraints ?? []).map(lineFrom).join("\n");
  byId("constraints").rows = Math.min(Math.max((constraints?.length ?? 0) + 1, 3), 9);
  byId("method").value = name;
  byId("kp").value = kp == null ? "" : JSON.stringify(kp);
  byId("ki").value = ki == null ? "" : JSON.stringify(ki);
  const parts = Object.entries({ ...(problem.domain && { problem: { domain: problem.domain } }), method: settings, ...others });
  const rest = Object.fromEntries(parts.filter(([, part]) => !isObject(part) || Object.keys(part).length));
  byId("rest").value = Object.keys(rest).length ? pretty(rest) : "";
  enableGains();
}

// The form as it stands, with whatever is half typed in it; and a way to put that back.
export function setAside() {
  const fields = ["sense", "objective", "constraints", "rest", "name", "statistics", "method", "kp", "ki"].map((id) => [id, byId(id).value]);
  const lists = ["variables", "data"].map((id) => [id, [...byId(id).children]]);
  return () => {
    for (const [id, value] of fields) byId(id).value = value;
    for (const [id, rows] of lists) byId(id).replaceChildren(...rows);
    enableGains();
  };
}

export function enableGains() {
  const name = byId("method").value;
  byId("kp").disabled = name === "auto" || name === "pdgd";
  byId("ki").disabled = name === "auto";
  byId("ki").placeholder = name === "fl" ? "0" : "tuned";
}

function fieldOf(pointer) {
  if (/^\/problem\/m(in|ax)imize/.test(pointer)) return "objective";
  if (pointer.startsWith("/problem/constraints")) return "constraints";
  if (pointer.startsWith("/problem/variables")) return "variables";
  if (/^\/problem\/(parameters|sets|definitions)/.test(pointer)) return "data";
  return /^\/statistics|^\/method(\/(name|kp|ki)\b|$)/.test(pointer) ? "method" : "rest";
}

function excerpt(request, { pointer, column }) {
  const keys = pointer.split("/").slice(1).map((key) => key.replaceAll("~1", "/").replaceAll("~0", "~"));
  const found = keys.reduce((value, key) => value?.[key], request);
  const text = found?.expression ?? found;
  if (!column || typeof text !== "string") return [];
  const characters = [...text];
  const part = (from, to) => characters.slice(Math.max(from, 0), to).join("");
  const mark = element("mark", {}, characters[column - 1] ?? " ");
  return [element("code", {}, part(column - 1 - CONTEXT, column - 1), mark, part(column, column + CONTEXT))];
}

export function showFaults(faults, request) {
  for (const field of ["objective", "constraints", "variables", "data", "method", "rest"]) {
    const own = faults.filter((fault) => fieldOf(fault.pointer) === field);
    const items = own.map((fault) => {
      const place = fault.pointer.match(/^\/problem\/constraints\/(\d+)/);
      const path = field === "rest" ? fault.pointer : ["variables", "data"].includes(field) ? fault.pointer.split("/").slice(3).join(", ") : "";
      const label = place ? `Constraint ${Number(place[1]) + 1}` : path;
      return element("li", {}, ...excerpt(request, fault), (label && `${label}: `) + fault.message);
    });
    byId(`${field}-faults`).replaceChildren(...items);
    byId(field).setAttribute("aria-invalid", own.length > 0);
  }
  byId("typeset").classList.toggle("stale", faults.length > 0);
}

export function showReading({ latex, sizes, warnings }) {
  katex.render(latex.problem, byId("typeset"), { displayMode: true, throwOnError: false, strict: false, maxExpand: Infinity });
  const count = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
  byId("sizes").textContent = `${count(sizes.variables, "variable")}, ${count(sizes.constraints, "constraint")}.`;
  byId("slips").replaceChildren(...warnings.map((warning) => element("li", {}, warning)));
}
