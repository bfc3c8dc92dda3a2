// The values of an answer: scalars with their error bars, arrays as tables or plots, and functions against time.

import { element, folded, table } from "../dom.js";
import { asText, COLOURS, dots, figure, line } from "../plots.js";
import { depthOf, entryAt, firstEntries, formatted, isNested, isObject, lengthOf } from "../values.js";

export const MOST_ROWS = 200;
const LONG = 12; // entries along an axis: a longer array is drawn, and its table is folded away
const MOST_ARRAYS = 24;
const REST = "… the workbook has the rest";

export const number = (value, digits) => element("td", { className: value ? "" : "zero" }, formatted(value, digits));

// `columns` has, by heading, a map of values by name, and perhaps how to show one.
export function entryTable(first, columns, passes) {
  const entries = firstEntries(Object.values(columns)[0].values, MOST_ROWS + 1, passes);
  const cells = ({ name, label, path }) => [label, ...Object.values(columns).map(({ values, show = number }) => show(entryAt(values[name], path)))];
  return entries.length > 0 && table(first, [first, ...Object.keys(columns)], entries.map((entry, place) => (place < MOST_ROWS ? cells(entry) : [REST])));
}

function columnsOf(values, { standard_errors: errors, intervals } = {}) {
  const digits = ([low, high]) => Math.min(Math.max(Math.ceil(Math.log10(Math.abs(high / (high - low)) || 1)) + 2, 4), 12); // that tell them apart
  const interval = (ends) => (ends ? ends.map((end) => formatted(end, digits(ends))).join(" to ") : "undetermined");
  return {
    Value: { values },
    ...(errors && { "Standard error": { values: errors, show: (error) => (error === null ? "undetermined" : `± ${formatted(error, 3)}`) } }),
    ...(intervals && { "95% interval": { values: intervals, show: interval } }),
  };
}

function arrayTable(name, value, statistics) {
  const rows = Object.entries(value).slice(0, MOST_ROWS);
  const rest = lengthOf(value) > MOST_ROWS ? [[REST]] : [];
  const inner = Object.values(value).find(isNested);
  if (statistics || depthOf(value) > 2) return entryTable(name, columnsOf({ [name]: value }, statistics));
  if (!inner) return table(name, [name, "Value"], [...rows.map(([key, entry]) => [key, number(entry)]), ...rest]);
  const keys = Object.keys(inner);
  if (keys.length > LONG) return entryTable(`${name}, where not 0`, columnsOf({ [name]: value }), ({ path }) => entryAt(value, path));
  return table(name, [name, ...keys], [...rows.map(([key, row]) => [key, ...keys.map((each) => number(row?.[each]))]), ...rest]);
}

// A curve, or bars along a set; a curve for each column; or, with more columns than colours, a map.
function arrayDrawing(name, value, errors) {
  const [isLabelled, rows] = [isObject(value), Object.values(value)];
  const x = Object.keys(value).map((key) => (isLabelled ? asText(key) : Number(key)));
  const inner = rows.find(isNested);
  if (inner && lengthOf(inner) > COLOURS.length) {
    const z = rows.map((row) => Object.values(row ?? {}));
    return { traces: [{ type: "heatmap", x: Object.keys(inner).map(asText), y: x, z, colorscale: "Viridis", colorbar: { thickness: 10 } }], yaxis: { autorange: "reversed" } };
  }
  const traces = (inner ? Object.keys(inner).map((key) => [key]) : [[]]).map((path, place) => {
    const along = (values) => Object.values(values).map((row) => entryAt(row, path));
    const bars = errors && { error_y: { array: along(errors), thickness: 1, width: 2 } };
    return line(path[0] ?? name, x, along(value), COLOURS[place], { ...(isLabelled && { type: "bar" }), ...bars });
  });
  return { traces, xaxis: isLabelled ? { type: "category" } : { title: "index" } };
}

function arrayView(name, value, statistics) {
  const width = lengthOf(Object.values(value).find(isNested) ?? [0]);
  if (depthOf(value) > 2 || Math.max(lengthOf(value), width) <= LONG) {
    return element("div", { className: width > 4 || statistics ? "wide" : "" }, arrayTable(name, value, statistics));
  }
  return element("div", {}, figure(name, arrayDrawing(name, value, statistics?.standard_errors[name])), folded(`Values of ${name}`, () => arrayTable(name, value, statistics)));
}

// The last axis of a function's values is the mesh.
function* curvesOf(label, value, path = []) {
  if (depthOf(value) <= 1) yield [path.length ? `${label}[${path.join(", ")}]` : label, value];
  else for (const [key, inner] of Object.entries(value)) yield* curvesOf(label, inner, [...path, key]);
}

function functionView(name, value, { name: time, points, readings }) {
  const curves = [...curvesOf(name, value)].slice(0, COLOURS.length);
  const traces = curves.flatMap(([label, y], place) => [
    line(label, points, y, COLOURS[place]),
    ...(Object.hasOwn(readings, label) ? [dots(`data of ${label}`, readings[label].t, readings[label].values, COLOURS[curves.length > 1 ? place : 1])] : []),
  ]);
  const values = () => table(name, [time, ...curves.map(([label]) => label)], points.slice(0, 5 * MOST_ROWS).map((t, place) => [formatted(t), ...curves.map(([, y]) => number(y[place]))]));
  return element("div", {}, figure(`${name}(${time})`, { traces, xaxis: { title: time } }), folded(`Values of ${name}`, values));
}

export function valuesView(first, values, statistics, mesh) {
  const entries = Object.entries(values);
  const isFunction = (name, value) => mesh && (mesh.functions.includes(name) || (first !== "Variable" && value.length === mesh.points.length));
  const scalars = Object.fromEntries(entries.filter(([, value]) => !isNested(value)));
  const views = entries.filter(([, value]) => isNested(value)).slice(0, MOST_ARRAYS)
    .map(([name, value]) => (isFunction(name, value) ? functionView(name, value, mesh) : arrayView(name, value, statistics)));
  const scalarTable = entryTable(first, columnsOf(scalars, statistics));
  return element("div", { className: "cards" }, scalarTable && element("div", { className: statistics ? "wide" : "" }, scalarTable), views);
}

export function fitView({ names: [across, name], x, y, fitted, curve }) {
  const xaxis = { title: across };
  return element("div", { className: "cards" },
    figure(`${name} against ${across}`, { traces: [dots("data", x, y, COLOURS[1]), line("fit", ...curve, COLOURS[0])], xaxis }),
    figure("Data less fit", { traces: [dots("residual", x, y.map((value, place) => value - fitted[place]), COLOURS[1])], xaxis }));
}

// A column for each solution, and a row for each variable in which they differ.
export function solutionsView(solutions) {
  const valuesOf = ({ name, path }) => solutions.map(({ variables }) => entryAt(variables[name], path));
  const differing = firstEntries(solutions[0].variables, MOST_ROWS, (entry) => new Set(valuesOf(entry).map((value) => formatted(value))).size > 1);
  const rows = [["Objective", ...solutions.map(({ objective }) => number(objective, 7))], ...differing.map((entry) => [entry.label, ...valuesOf(entry).map((value) => number(value))])];
  return table("Runners-up", ["Solution", ...solutions.map((_, place) => String(place + 1))], rows);
}
