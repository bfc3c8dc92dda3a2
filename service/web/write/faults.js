// What the server makes of the form: its faults, marked where they stand; or the problem as it was read.

import { byId, element, fill, items, typeset } from "../dom.js";
import { counted, entryAt } from "../values.js";
import { cureFor, shapeAdvice } from "./advice.js";
import { mirrorVariables } from "./variables.js";

const CONTEXT = 30; // characters shown on each side of a fault
const PLACES = {
  objective: /^\/problem\/m(in|ax)imize/,
  constraints: /^\/problem\/constraints/,
  variables: /^\/problem(\/variables|\/domain|$)/,
  data: /^\/problem\/(parameters|sets|definitions)/,
  method: /^\/(statistics|search|solutions)|^\/method(\/(name|kp|ki)\b|$)/,
  rest: /^/,
};
const placeOf = ({ pointer }) => Object.keys(PLACES).find((id) => PLACES[id].test(pointer));
const keysOf = (pointer) => pointer.split("/").slice(1).map((key) => key.replaceAll("~1", "/").replaceAll("~0", "~"));

function excerpt(request, { pointer, column }) {
  const found = entryAt(request, keysOf(pointer));
  const text = found?.expression ?? found;
  if (!column || typeof text !== "string") return null;
  const characters = [...text];
  const part = (from, to) => characters.slice(Math.max(from, 0), to).join("");
  return element("code", {}, part(column - 1 - CONTEXT, column - 1), element("mark", {}, characters[column - 1] ?? " "), part(column, column + CONTEXT));
}

function labelOf(id, pointer) {
  const keys = keysOf(pointer);
  if (id === "constraints" && keys[2]) return `Constraint ${Number(keys[2]) + 1}`;
  return id === "rest" ? pointer : ["variables", "data"].includes(id) && keys.slice(2).join(", ");
}

export function showFaults(faults, request) {
  for (const id of Object.keys(PLACES)) {
    const own = faults.filter((fault) => placeOf(fault) === id);
    const said = (fault) => [labelOf(id, fault.pointer), fault.message].filter(Boolean).join(": ");
    fill(byId(`${id}-faults`), own.map((fault) => element("li", {}, excerpt(request, fault), said(fault), cureFor(fault))));
    byId(id).ariaInvalid = own.length > 0;
  }
  byId("typeset").classList.toggle("stale", faults.length > 0);
  if (faults.length) for (const id of ["sizes", "slips"]) fill(byId(id));
}

export function goToFault() {
  const faulty = byId("editor").querySelector('[aria-invalid="true"]');
  if (faulty === byId("rest")) byId("more").open = true;
  (faulty?.querySelector("input") ?? faulty)?.focus();
  byId("editor").querySelector(".faults li")?.scrollIntoView({ block: "nearest" });
}

export function showReading({ latex, sizes, variables, warnings }) {
  showFaults([]);
  typeset(latex.problem, byId("typeset"), true);
  byId("sizes").textContent = `${counted(sizes.variables, "variable")}, ${counted(sizes.constraints, "constraint")}.`;
  mirrorVariables(Object.keys(variables));
  fill(byId("slips"), shapeAdvice(), items(warnings));
}
