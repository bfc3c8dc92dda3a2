// The data's tables, as they are shown and edited.

import { button, byId, element, fill, growBoxes, items } from "../dom.js";
import { counted, valueFrom } from "../values.js";
import { announceEdit, field, remover } from "./fields.js";
import { blockFrom, paste } from "./paste.js";
import { emptyData, labelsOf, namesOf, numberFrom, putSet, removeColumn, renameSet } from "./store.js";

const MOST_ROWS = 100; // that are shown
const MOST_COLUMNS = 30;

let data = emptyData();
export const currentData = () => data;

// After a change of shape, all is drawn anew, and the focus goes to the field with this key, or stays where it was.
function change(action, key = document.activeElement.dataset.key) {
  const notes = action();
  showData(data);
  fill(byId("data-notes"), Array.isArray(notes) && items(notes.filter((note) => typeof note === "string")));
  (byId("data").querySelector(`[data-key="${key}"]`) ?? byId("add-data").querySelector("button")).focus();
  announceEdit();
}

function keyed(key, node) {
  node.dataset.key = key;
  return node;
}

function onBlock(action) {
  return (event) => {
    const block = blockFrom(event.clipboardData.getData("text/plain"));
    if (!block) return;
    event.preventDefault();
    change(() => action(block));
  };
}

const scrolling = (...children) => element("div", { className: "scrolls" }, ...children);

// Numbers, sets and definitions: a name beside a text.
function namedView(kind, headings, valueField, rename = (entry, name) => (entry.name = name)) {
  const rows = data[kind].map((entry, place) => {
    const of = entry.name || `a new ${headings[0].toLowerCase()}`;
    const name = keyed(`${kind}-${place}`, field(`name of ${of}`, entry.name, (text) => rename(entry, text)));
    const remove = () => change(() => {
      rename(entry, "");
      data[kind].splice(place, 1);
    });
    return element("tr", {}, element("td", {}, name), element("td", {}, valueField(entry, `${headings[1].toLowerCase()} of ${of}`)), remover(of, remove));
  });
  const head = element("tr", {}, headings.map((text) => element("th", {}, text)), element("td"));
  return rows.length > 0 && scrolling(element("table", { className: "fields named" }, element("thead", {}, head), element("tbody", {}, rows)));
}

const textField = (entry, label, more = {}) => field(label, entry.text, (text) => (entry.text = text), { rows: 1, ...more }, "textarea");

// Several cells make a number into a table.
function numberField(entry, label) {
  return textField(entry, label, { onpaste: onBlock((block) => {
    const isMatrix = block.length > 1 && block[0].length > 1;
    const table = isMatrix ? { kind: "matrix", name: entry.name, rows: null, columns: null, cells: [] } : { kind: "columns", names: [entry.name], rows: null, cells: [] };
    data.numbers.splice(data.numbers.indexOf(entry), 1);
    data.tables.push(table);
    return paste(data, table, { row: 0, column: 0 }, block.length > 1 ? block : block[0].map((cell) => [cell]));
  }) });
}

// The tables follow once the field is left, so that a label keeps its values while it is half typed.
function setField(set, label) {
  const text = set.labels.some((each) => /[,;]|^\[/.test(each)) ? JSON.stringify(set.labels) : set.labels.join(", ");
  const onchange = ({ target: { value } }) => {
    const list = valueFrom(value);
    const labels = (Array.isArray(list) ? list.map(String) : value.split(/[,;\t\n]/)).map((each) => each.trim()).filter(Boolean);
    const isRenamed = (each) => labels.length === set.labels.length && !set.labels.includes(each);
    const sources = labels.map((each, place) => (isRenamed(each) && !labels.includes(set.labels[place]) ? place : set.labels.indexOf(each)));
    putSet(data, set.name, labels, sources);
    fill(byId("data-tables"), data.tables.map(tableView));
    announceEdit();
  };
  return keyed(`labels-${data.sets.indexOf(set)}`, field(label, text, () => {}, { rows: 1, onchange }, "textarea"));
}

function labelField(set, place) {
  const rename = (text, input) => {
    labelsOf(data, set)[place] = text.trim();
    for (const twin of byId("data").querySelectorAll("[data-label]")) if (twin !== input && twin.dataset.label === input.dataset.label) twin.value = text;
    const whole = byId("data").querySelector(`[data-key="labels-${data.sets.findIndex(({ name }) => name === set)}"]`);
    whole.value = setField(data.sets.find(({ name }) => name === set), "").value;
  };
  const input = field(`label ${place + 1} of ${set}`, labelsOf(data, set)[place], rename);
  input.dataset.label = `${place} ${set}`;
  return input;
}

// Adds a row or a column at the end; or removes the one at this place.
function resize(table, axis, removed = null) {
  const resized = (list, blank) => (removed === null ? [...list, blank] : list.toSpliced(removed, 1));
  const labels = table[axis] && labelsOf(data, table[axis]);
  if (labels) putSet(data, table[axis], resized(labels, ""), resized([...labels.keys()], -1));
  else if (axis === "rows") table.cells = resized(table.cells, (table.names ?? table.cells[0] ?? [""]).map(() => ""));
  else if (table.names && removed !== null) removeColumn(data, table, removed);
  else Object.assign(table, { cells: table.cells.map((row) => resized(row, "")) }, table.names && { names: resized(table.names, "") });
}

function tableView(table, index) {
  const { cells, rows, columns, names } = table;
  const title = namesOf(table).filter(Boolean).join(", ") || "a new table";
  const [height, width] = [cells.length, names?.length ?? cells[0]?.length ?? 0];
  const places = [...Array(Math.min(width, MOST_COLUMNS)).keys()];
  const keyOf = (row, column) => `${index}:${row}:${column}`;
  const at = (row, column, input) => Object.assign(keyed(keyOf(row, column), input), { onpaste: onBlock((block) => paste(data, table, { row, column }, block)) });
  const heading = (column) => {
    if (names) return at(-1, column, field(`name of column ${column + 1}`, names[column], (text) => (names[column] = text), { placeholder: "name" }));
    return columns ? at(-1, column, labelField(columns, column)) : String(column);
  };
  const cell = (row, column) => {
    const label = () => `${names ? names[column] : `${table.name}, ${labelsOf(data, columns)?.[column] ?? column}`}, ${labelsOf(data, rows)?.[row] ?? row}`;
    const mark = (input) => input.classList.toggle("unclear", /^[^\p{L}]+$/u.test(input.value.trim()) && numberFrom(input.value) === undefined);
    const input = field(label(), cells[row][column], (text) => {
      cells[row][column] = text;
      mark(input);
    }, { inputMode: "text", onfocus: () => (input.ariaLabel = label()) });
    mark(input);
    return element("td", {}, at(row, column, input));
  };
  const corner = names ? rows ?? "row" : at(-1, -1, field("name of the matrix", table.name, (text) => (table.name = text), { placeholder: "name" }));
  const head = element("tr", {}, element("th", {}, corner), places.map((column) => element("th", {}, heading(column))), element("td"));
  const body = cells.slice(0, MOST_ROWS).map((_, row) => element("tr", {},
    element("th", { scope: "row" }, rows ? at(row, -1, labelField(rows, row)) : String(row)),
    places.map((column) => cell(row, column)),
    remover(`row ${labelsOf(data, rows)?.[row] ?? row} of ${title}`, () => change(() => resize(table, "rows", row), keyOf(Math.max(row - 1, 0), 0)))));
  const action = (text, act, key) => button(text, () => change(act, key), { className: "plain", ariaLabel: `${text}, in ${title}` });
  const isCut = height > MOST_ROWS || width > MOST_COLUMNS;
  return element("div", {},
    scrolling(element("table", { className: "fields", ariaLabel: title }, element("thead", {}, head), element("tbody", {}, body))),
    isCut && element("small", {}, `${counted(height, "row")} of ${counted(width, "column")}, of which the first are shown.`),
    element("div", { className: "row" },
      height < MOST_ROWS && action("+ row", () => resize(table, "rows"), keyOf(height, rows ? -1 : 0)),
      width < MOST_COLUMNS && action("+ column", () => resize(table, "columns"), keyOf(names || columns ? -1 : 0, width)),
      width > 1 && action("− column", () => resize(table, "columns", width - 1), keyOf(0, 0)),
      action("Remove", () => void data.tables.splice(index, 1))));
}

export function showData(given) {
  data = given;
  fill(byId("data-notes"));
  fill(byId("data"),
    namedView("numbers", ["Number", "Value"], numberField),
    element("div", { id: "data-tables" }, data.tables.map(tableView)),
    namedView("sets", ["Set", "Labels"], setField, (set, name) => renameSet(data, set, name)),
    namedView("definitions", ["Definition", "Formula"], textField));
  growBoxes();
}

export function addData(kind) {
  const blank = (rows, columns) => Array.from({ length: rows }, () => Array(columns).fill(""));
  const [list, entry, key] = {
    number: ["numbers", { name: "", text: "" }],
    definition: ["definitions", { name: "", text: "" }],
    set: ["sets", { name: "", labels: [] }],
    columns: ["tables", { kind: "columns", names: ["", ""], rows: null, cells: blank(3, 2) }, `${data.tables.length}:-1:0`],
    matrix: ["tables", { kind: "matrix", name: "", rows: null, columns: null, cells: blank(3, 3) }, `${data.tables.length}:-1:-1`],
  }[kind];
  change(() => data[list].push(entry), key ?? `${list}-${data[list].length}`);
}

// Cells that are pasted outside any field make a new table: a matrix, if their corner is blank.
export function pasteAsTable(block) {
  const isMatrix = !block[0][0];
  const table = isMatrix ? { kind: "matrix", name: "", rows: null, columns: null, cells: [] } : { kind: "columns", names: [], rows: null, cells: [] };
  change(() => {
    data.tables.push(table);
    return paste(data, table, { row: 0, column: 0 }, block);
  }, `${data.tables.length}:-1:${isMatrix ? -1 : 0}`);
}
