// Cells that are pasted from a spreadsheet, with or without their headings and labels.

import { labelsOf, namesOf, numberFrom, putSet, removeParameter, setNamed } from "./store.js";

const isText = (cell) => /\p{L}/u.test(cell) && numberFrom(cell) === undefined;
const nameFrom = (heading) => heading.replace(/\s*[([].*/, "").replace(/[^\p{L}\p{N}_]+/gu, "_").replace(/^(?=\d)/, "_");
const WITH_COMMA = /^[-+−]?(\d+|[1-9]\d{0,2}(\.\d{3})+)(,\d+)?(e[-+]?\d+)?$/i;
const WITH_POINT = /^[-+−]?(\d+|[1-9]\d{0,2}(,\d{3})+)(\.\d+)?(e[-+]?\d+)?$/i;

// Returns null for the text of one cell, which is pasted as usual.
export function blockFrom(text) {
  const rows = text.replace(/[\r\n]+$/, "").split(/\r?\n/).map((row) => row.split("\t").map((cell) => cell.trim()));
  const width = rows.reduce((most, row) => Math.max(most, row.length), 0);
  return rows.length * width > 1 ? rows.map((row) => [...row, ...Array(width - row.length).fill("")]) : null;
}

// The decimal sign is settled by the cells that read one way only. Where none does, the cells stay as they are.
function withPoints(given, notes) {
  const rows = given.map((row) => row.map((cell) => cell.replace(/^([-−]?)[$€£¥]\s*(?=[\d.])|(?<=\d)\s*[$€£¥]$/, "$1")));
  const hasOnly = (one, other) => rows.some((row) => row.some((cell) => one.test(cell) && !other.test(cell)));
  const [hasCommas, hasPoints] = [hasOnly(WITH_COMMA, WITH_POINT), hasOnly(WITH_POINT, WITH_COMMA)];
  if (hasCommas === hasPoints) {
    const unclear = rows.flat().find((cell) => /\d,\d/.test(cell));
    if (unclear) notes.push(`A comma as in ${unclear} may part thousands or decimals. Retype the red cells without it.`);
    return rows;
  }
  if (hasCommas) notes.push("The pasted commas were read as decimal signs.");
  const plain = (cell) => (hasCommas ? cell.replaceAll(".", "").replace(",", ".") : cell.replaceAll(",", ""));
  return rows.map((row) => row.map((cell) => ((hasCommas ? WITH_COMMA : WITH_POINT).test(cell) ? plain(cell) : cell)));
}

function partsOf(block) {
  const hasBlankCorner = !block[0][0] && block.length > 1 && block[0].length > 1 && block[0].slice(1).every(Boolean);
  const hasLabels = block[0].length > 1 && (hasBlankCorner || block.slice(-Math.max(block.length - 1, 1)).every((row) => isText(row[0])));
  const top = block[0].slice(Number(hasLabels));
  const hasHeadings = block.length > 1 && (hasBlankCorner || top.every(isText));
  const body = block.slice(Number(hasHeadings));
  return {
    corner: hasHeadings && hasLabels ? block[0][0] : "",
    headings: hasHeadings ? top : null,
    labels: hasLabels ? body.map((row) => row[0]) : null,
    cells: body.map((row) => row.slice(Number(hasLabels))),
  };
}

// Returns the set that has these labels afterwards: one that already does, the axis's own, or a new one.
function setFor(data, labels, own, wanted, notes) {
  const same = data.sets.find((set) => set.labels.length === labels.length && labels.every(Set.prototype.has, new Set(set.labels)));
  let name = own ?? same?.name ?? wanted;
  while (!own && !same && setNamed(data, name)) name += "_";
  if (name !== same?.name) notes.push(`The pasted labels are ${own ? "now those of the" : "in a new"} set, “${name}”.`);
  putSet(data, name, labels);
  return name;
}

// With headings or labels, the cells go where those say. Without, they go right and down from the cell at `at`.
// Returns what the user should be told.
export function paste(data, table, at, block) {
  const notes = [];
  const { corner, headings, labels, cells: given } = partsOf(block);
  const cells = withPoints(given, notes).map((row) => row.map((cell) => cell.replace(/^([-+]?[\d.]+)\s*%$/, "$1e-2")));
  const isWhole = table.kind === "matrix" ? headings || labels : headings && (!labels || !table.rows);
  if (isWhole || (labels && !table.rows)) Object.assign(table, { cells: table.cells.map((row) => row.map(() => "")) }, headings && table.names && { names: [] });
  if (labels) table.rows = setFor(data, labels, table.rows, nameFrom(corner) || "items", notes);
  if (headings && table.kind === "matrix") table.columns = setFor(data, headings, table.columns, "columns", notes);
  const columnOf = (heading, place) => {
    if (table.kind === "matrix") return place;
    if (!table.names.includes(nameFrom(heading))) table.names.push(nameFrom(heading));
    return table.names.indexOf(nameFrom(heading));
  };
  const [top, left] = [labels || headings ? 0 : Math.max(at.row, 0), labels && table.kind === "matrix" ? 0 : Math.max(at.column, 0)];
  const columns = headings?.map(columnOf) ?? cells[0].map((_, place) => left + place);
  const height = table.rows ? labelsOf(data, table.rows).length : Math.max(table.cells.length, top + cells.length);
  const width = table.columns ? labelsOf(data, table.columns).length : Math.max(table.names?.length ?? table.cells[0]?.length ?? 0, ...columns.map((place) => place + 1));
  if (top + cells.length > height || columns.some((place) => place >= width)) notes.push("Some pasted cells lie beyond the labels, and were left out. Paste them with their labels.");
  table.cells = Array.from({ length: height }, (_, row) => Array.from({ length: width }, (_, column) => cells[row - top]?.[columns.indexOf(column)] ?? table.cells[row]?.[column] ?? ""));
  if (table.names) table.names = Array.from({ length: width }, (_, place) => table.names[place] ?? "");
  for (const name of namesOf(table).filter(Boolean)) removeParameter(data, name, table);
  return notes;
}
