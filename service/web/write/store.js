// The problem's data as the editor holds it: sets, definitions, numbers and tables, in a form that JSON can keep.
//
// A table has a kind, `rows` and `columns`, and `cells` by row and column. Along an axis that is a set, it has a row
// for each of that set's labels. In the kind "columns" each column is a parameter; a "matrix" is one parameter.

import { depthOf, isNested, isObject, textFrom, valueFrom } from "../values.js";

export const emptyData = () => ({ sets: [], definitions: [], numbers: [], tables: [] });
export const setNamed = (data, name) => data.sets.find((set) => set.name === name);
export const labelsOf = (data, name) => setNamed(data, name)?.labels;
export const namesOf = (table) => (table.kind === "matrix" ? [table.name] : table.names);

export function numberFrom(text) {
  const plain = text.trim().replace("−", "-");
  return /^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i.test(plain) && Number.isFinite(Number(plain)) ? Number(plain) : undefined;
}

// A blank is a missing value. Other text is a label, or else the server's to refuse.
const cellValue = (text = "") => (text.trim() ? numberFrom(text) ?? text.trim() : null);

// The smallest set that has all these keys: null for a list, and undefined if there is none.
function setOfKeys(data, containers, other) {
  if (containers.every(Array.isArray)) return containers.every((each) => each.length === containers[0].length) ? null : undefined;
  if (!containers.every(isObject)) return undefined;
  const keys = [...new Set(containers.flatMap(Object.keys))];
  const fitting = data.sets.filter(({ labels }) => keys.every(Set.prototype.has, new Set(labels)));
  return fitting.sort((one, two) => one.labels.length - two.labels.length || (one.name === other) - (two.name === other))[0]?.name;
}

const along = (data, set, container) => (set ? labelsOf(data, set).map((label) => (container && Object.hasOwn(container, label) ? container[label] : null)) : container);

function tableOf(data, name, value) {
  const [depth, rows] = [depthOf(value), setOfKeys(data, [value])];
  if (rows === undefined || !Object.keys(value).length) return null;
  if (depth === 1) return { kind: "columns", names: [name], rows, cells: along(data, rows, value).map((entry) => [textFrom(entry)]) };
  const [inner, columns] = [Object.values(value), setOfKeys(data, Object.values(value), rows)];
  if (columns === undefined || inner.some((row) => Object.values(row).some(isNested))) return null;
  const cells = along(data, rows, value).map((row) => (along(data, columns, row) ?? inner[0].map(() => null)).map(textFrom));
  return { kind: "matrix", name, rows, columns, cells };
}

export function removeColumn(data, table, place) {
  table.names.splice(place, 1);
  for (const row of table.cells) row.splice(place, 1);
  if (!table.names.length) data.tables.splice(data.tables.indexOf(table), 1);
}

export function removeParameter(data, name, except = null) {
  data.numbers = data.numbers.filter((each) => each.name !== name);
  for (const table of data.tables.filter((each) => each !== except && namesOf(each).includes(name))) {
    if (table.kind === "matrix") data.tables.splice(data.tables.indexOf(table), 1);
    else removeColumn(data, table, table.names.indexOf(name));
  }
}

// Lists along the same axis share a table. What fits no table is kept as JSON, among the numbers.
export function putParameter(data, name, value) {
  removeParameter(data, name);
  const table = isNested(value) && tableOf(data, name, value);
  if (!table) return data.numbers.push({ name, text: typeof value === "string" ? JSON.stringify(value) : textFrom(value) });
  const alike = data.tables.find((each) => [each, table].every(({ kind }) => kind === "columns") && each.rows === table.rows && each.cells.length === table.cells.length);
  if (!alike) return data.tables.push(table);
  alike.cells.forEach((row, place) => row.push(table.cells[place][0]));
  return alike.names.push(name);
}

// The tables along a set follow its labels. `sources` has, for each new label, the place that it had, or -1.
export function putSet(data, name, labels, sources = null) {
  if (!setNamed(data, name)) data.sets.push({ name, labels: [] });
  const set = setNamed(data, name);
  const earlier = new Map(set.labels.map((label, place) => [label, place]));
  const from = sources ?? labels.map((label) => earlier.get(label) ?? -1);
  for (const table of data.tables) {
    const width = table.kind === "columns" ? table.names.length : table.columns ? labelsOf(data, table.columns).length : table.cells[0]?.length ?? 1;
    if (table.rows === name) table.cells = from.map((place) => table.cells[place] ?? Array(width).fill(""));
    if (table.columns === name) table.cells = table.cells.map((row) => from.map((place) => row[place] ?? ""));
  }
  set.labels = labels;
}

export function renameSet(data, set, name) {
  for (const table of data.tables) {
    for (const axis of ["rows", "columns"]) if (table[axis] && table[axis] === set.name) table[axis] = name || null;
  }
  set.name = name;
}

export function putProblem(data, { sets, parameters, definitions }) {
  for (const [name, labels] of Object.entries(sets ?? {})) putSet(data, name, [labels].flat().map(String));
  for (const [name, value] of Object.entries(parameters ?? {})) putParameter(data, name, value);
  for (const [name, text] of Object.entries(definitions ?? {})) data.definitions.push({ name, text: String(text) });
  return data;
}

// Along a list, the blank rows at the end are only room to type in.
function valueAlong(data, set, entries, isBlank) {
  if (set) return Object.fromEntries(labelsOf(data, set).map((label, place) => [label, entries[place]]).filter(([label]) => label));
  return entries.slice(0, entries.findLastIndex((_, place) => !isBlank(place)) + 1);
}

function parametersOf(data, table) {
  const { cells, rows, columns } = table;
  const byRow = (entries) => valueAlong(data, rows, entries, (place) => cells[place].every((text) => !text.trim()));
  if (table.kind === "columns") return table.names.map((name, place) => [name, byRow(cells.map((row) => cellValue(row[place])))]);
  const blanks = (cells[0] ?? []).map((_, place) => cells.every((row) => !row[place].trim()));
  return [[table.name, byRow(cells.map((row) => valueAlong(data, columns, row.map(cellValue), (place) => blanks[place])))]];
}

// Numbers with spaces after their commas are a list. "1,5" is left for the server to refuse, as it may be a decimal.
function numbersFrom(text) {
  const list = text.split(/,? +|;\s*/).map(numberFrom);
  return list.includes(undefined) ? valueFrom(text) : list.length > 1 ? list : list[0];
}

export function problemOf(data) {
  const parts = {
    sets: data.sets.map(({ name, labels }) => [name, labels.filter(Boolean)]),
    parameters: [...data.numbers.map(({ name, text }) => [name, numbersFrom(text.trim())]), ...data.tables.flatMap((table) => parametersOf(data, table))],
    definitions: data.definitions.map(({ name, text }) => [name, text]),
  };
  const named = Object.entries(parts).map(([key, entries]) => [key, entries.map(([name, value]) => [name.trim(), value]).filter(([name]) => name)]);
  return Object.fromEntries(named.filter(([, entries]) => entries.length).map(([key, entries]) => [key, Object.fromEntries(entries)]));
}
