// The table of variables. Its rows hold texts, so that a draft keeps what is half typed.

import { byId, element, fill } from "../dom.js";
import { isObject, textFrom, valueFrom } from "../values.js";
import { announceEdit, field, remover } from "./fields.js";

const SETTINGS = ["shape", "start", "lower", "upper"];
const KINDS = { real: "real", integer: "whole", binary: "0 or 1" };
const MOST_ROWS = 300; // that are shown
const MOST_FOUND = 50;

let rows = [];

const shapeFrom = (text) => (text.startsWith("[") ? valueFrom(text) : text.split(/,(?![^(]*\))/).map((part) => valueFrom(part.trim())));

function settingsOf(row) {
  const given = SETTINGS.filter((key) => row[key]?.trim()).map((key) => [key, (key === "shape" ? shapeFrom : valueFrom)(row[key].trim())]);
  return { ...Object.fromEntries(given), ...(row.kind && row.kind !== "real" && { [row.kind]: true }), ...(row.steps && { steps: row.steps }) };
}

// A row that the server found, and that says nothing more, only mirrors a name of the text.
const isMirrored = (row) => row.found === row.name && !Object.keys(settingsOf(row)).length;
const named = () => rows.filter((row) => row.name.trim());

export function rowsFrom(variables) {
  return (isObject(variables) ? Object.entries(variables) : (variables ?? []).map((name) => [name])).map(([name, settings]) => {
    const { shape, integer, binary, steps, ...others } = settings ?? {};
    const texts = Object.fromEntries(Object.entries(others).map(([key, value]) => [key, textFrom(value)]));
    return { name, ...texts, shape: [shape ?? []].flat().join(", "), kind: binary ? "binary" : integer ? "integer" : "real", steps };
  });
}

export const variableRows = () => rows;
export const hasFunctions = () => rows.some((row) => row.name.includes("("));

// A mirrored name is declared only beside others that are, and only while `isVariable` still holds of it.
export function readVariables(isVariable) {
  const declared = named().filter((row) => !isMirrored(row) || isVariable(row.name));
  return declared.every(isMirrored) ? undefined : Object.fromEntries(declared.map((row) => [row.name.trim(), settingsOf(row)]));
}

function rowView(row) {
  const of = row.name || "a new variable";
  const cell = (key) => element("td", {}, field(`${key} of ${of}`, row[key] ?? "", (text) => (row[key] = text), { name: key }));
  const kinds = Object.entries(KINDS).map(([value, text]) => element("option", { value, selected: value === row.kind }, text));
  const kind = element("select", { name: "kind", ariaLabel: `kind of ${of}`, oninput: () => (row.kind = kind.value) }, kinds);
  const remove = () => {
    showVariables(rows.filter((other) => other !== row));
    byId("add-variable").focus();
    announceEdit();
  };
  return element("tr", {}, ["name", ...SETTINGS].map(cell), element("td", {}, kind), remover(of, remove));
}

export function showVariables(given) {
  rows = given;
  const more = rows.length > MOST_ROWS && element("tr", {}, element("td", { colSpan: 7 }, `… and ${rows.length - MOST_ROWS} more`));
  fill(byId("variables").tBodies[0], rows.slice(0, MOST_ROWS).map(rowView), more);
}

export function addVariable() {
  showVariables([...rows, { name: "" }]);
  byId("variables").querySelector("tbody tr:last-child input")?.focus();
}

export function mirrorVariables(names) {
  if (byId("variables").contains(document.activeElement)) return;
  if (rows.every(isMirrored) && names.length <= MOST_FOUND) showVariables(names.map((name) => ({ name, found: name })));
  else if (rows.some((row) => isMirrored(row) && !names.includes(row.name))) showVariables(rows.filter((row) => !isMirrored(row) || names.includes(row.name)));
}

export function setVariable(name, settings) {
  if (!rows.some((row) => row.name === name)) rows.push({ name });
  Object.assign(rows.find((row) => row.name === name), settings);
  showVariables(rows);
}
