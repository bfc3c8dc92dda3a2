// The form's rows for variables, and for data, sets and definitions.

import { byId, element, isObject } from "./dom.js";

const VARIABLE_FIELDS = ["shape", "start", "lower", "upper"];
const DATA_KINDS = { parameters: "data", sets: "set", definitions: "definition" };

// A number or JSON if it is one; else text, which the server reads as an expression.
function valueFrom(text) {
  try {
    return JSON.parse(text);
  } catch {
    return text;
  }
}

const textFrom = (value) => (value === undefined || value === null ? "" : typeof value === "string" ? value : JSON.stringify(value));
const listFrom = (text) => (text.startsWith("[") ? valueFrom(text) : text.split(/[,;\n\t]+(?![^(]*\))/).map((part) => valueFrom(part.trim())));

function dataFrom(kind, text) {
  if (kind === "definitions") return text;
  if (kind === "sets") return listFrom(text);
  // Numbers as a spreadsheet's column pastes them. "1,5" is left for the server to refuse, as it may be a decimal.
  return /^[-+\d.eE]+(?:(?:,? +|[;\n\t]\s*)[-+\d.eE]+)+$/.test(text) ? text.split(/[,;\s]+/).map(valueFrom) : valueFrom(text);
}

function field(key, value, more = {}) {
  return element("input", { name: key, value, ariaLabel: key, placeholder: key, spellcheck: false, autocapitalize: "off", ...more });
}

function choice(key, options, value) {
  const select = element("select", { name: key, ariaLabel: key }, ...Object.entries(options).map(([own, text]) => element("option", { value: own }, text)));
  return Object.assign(select, { value });
}

function addRow(list, ...fields) {
  const remove = element("button", { type: "button", ariaLabel: "Remove this row" }, "×");
  const row = element("li", {}, ...fields, remove);
  remove.onclick = () => {
    row.remove();
    byId(list).dispatchEvent(new Event("input", { bubbles: true }));
  };
  byId(list).append(row);
  return row;
}

export function addVariable(name = "", settings = {}) {
  const { shape, integer, binary } = settings ?? {};
  const texts = { ...settings, shape: Array.isArray(shape) ? shape.join(", ") : shape };
  const kind = choice("kind", { real: "real", integer: "integer", binary: "binary" }, binary ? "binary" : integer ? "integer" : "real");
  return addRow("variables", field("name", name), ...VARIABLE_FIELDS.map((key) => field(key, textFrom(texts[key]))), kind);
}

export function addData(name = "", value = "", kind = "parameters") {
  const text = kind === "sets" && value.every?.((label) => /^[\p{L}][\p{L}\d _-]*$|^[1-9]\d*$/u.test(label)) ? value.join(", ") : textFrom(value);
  const values = element("textarea", { name: "value", value: text, ariaLabel: "value", placeholder: "1.5, or 1, 2, 3", rows: 1, spellcheck: false });
  return addRow("data", field("name", name), choice("kind", DATA_KINDS, kind), values);
}

function rowsOf(list) {
  const cellsOf = (row) => Object.fromEntries([...row.querySelectorAll("[name]")].map((each) => [each.name, each.value.trim()]));
  return [...byId(list).children].map((row) => ({ ...cellsOf(row), row })).filter(({ name }) => name);
}

function settingsFrom(cells) {
  const given = VARIABLE_FIELDS.filter((key) => cells[key]).map((key) => [key, key === "shape" ? listFrom(cells[key]) : valueFrom(cells[key])]);
  return { ...Object.fromEntries(given), ...(cells.kind !== "real" && { [cells.kind]: true }) };
}

// While no row says anything, the rows only mirror the names that the server found.
const areMirrored = () => rowsOf("variables").every((cells) => cells.row.dataset.mirrors === cells.name && !Object.keys(settingsFrom(cells)).length);

export function mirrorVariables(shapes) {
  const names = Object.keys(shapes);
  if (!areMirrored() || names.length > 50 || byId("variables").contains(document.activeElement)) return;
  byId("variables").replaceChildren();
  for (const name of names) addVariable(name).dataset.mirrors = name;
}

export function readDeclarations() {
  const declared = areMirrored() ? {} : { variables: Object.fromEntries(rowsOf("variables").map((cells) => [cells.name, settingsFrom(cells)])) };
  for (const { name, kind, value } of rowsOf("data")) declared[kind] = { ...declared[kind], [name]: dataFrom(kind, value) };
  return declared;
}

export function showDeclarations(problem) {
  byId("variables").replaceChildren();
  byId("data").replaceChildren();
  const variables = isObject(problem.variables) ? Object.entries(problem.variables) : (problem.variables ?? []).map((name) => [name]);
  for (const [name, settings] of variables) addVariable(name, settings);
  for (const kind of ["sets", "parameters", "definitions"]) {
    for (const [name, value] of Object.entries(problem[kind] ?? {})) addData(name, value, kind);
  }
}

// Each takes the place of the row with its name.
export function showData(read) {
  for (const kind of ["sets", "parameters"]) {
    for (const [name, values] of Object.entries(read[kind])) {
      for (const { row } of rowsOf("data").filter((cells) => cells.name === name)) row.remove();
      addData(name, values, kind);
    }
  }
}
