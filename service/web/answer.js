// The answer: values with their error bars, arrays as curves or tables, and what holds the answer where it is.

import { byId, element, entriesOf, entryAt, firstEntries, formatted, isNested, isObject, table } from "./dom.js";
import { drawArray } from "./plots.js";

const MOST_ROWS = 200;
const LONG = 12; // entries along an axis: a longer array is drawn, and its table is folded away
const MOST_ARRAYS = 24;

const heading = (text) => element("h3", {}, text);
const lengthOf = (value) => Object.keys(value).length;
const depthOf = (value) => (isNested(value) ? 1 + depthOf(Object.values(value).find(isNested) ?? null) : 0);

// `columns` has, by heading, a map of values by name, and perhaps how to show one.
function tableOf(first, columns, passes) {
  const entries = firstEntries(Object.values(columns)[0].values, MOST_ROWS + 1, passes);
  const cells = ({ name, label, path }) => [label, ...Object.values(columns).map(({ values, show = formatted }) => show(entryAt(values[name], path)))];
  const rows = entries.map((entry, place) => (place < MOST_ROWS ? cells(entry) : ["… the download has the rest"]));
  return entries.length ? [table([first, ...Object.keys(columns)], rows)] : [];
}

function columnsOf(values, statistics) {
  if (!statistics) return { Value: { values } };
  const interval = (ends) => (ends ? ends.map((end) => formatted(end, 5)).join(" to ") : "undetermined");
  return {
    Value: { values },
    "Standard error": { values: statistics.standard_errors, show: (error) => (error === null ? "undetermined" : `± ${formatted(error, 3)}`) },
    ...(statistics.intervals && { "95% interval": { values: statistics.intervals, show: interval } }),
  };
}

function grid(name, rows) {
  const keys = Object.keys(Object.values(rows)[0]);
  return table([name, ...keys], Object.entries(rows).slice(0, MOST_ROWS).map(([key, row]) => [key, ...keys.map((each) => formatted(row[each]))]));
}

function arrayView(name, value, statistics) {
  const depth = depthOf(value);
  const width = depth === 2 ? lengthOf(Object.values(value)[0]) : 1;
  const numbers = () => (depth === 2 && width <= LONG && !statistics ? [grid(name, value)] : tableOf(name, columnsOf({ [name]: value }, statistics)));
  if (depth > 2 || (lengthOf(value) <= LONG && width <= LONG)) return element("div", {}, ...numbers());
  const plot = element("div", { className: "plot" });
  const folded = element("details", {}, element("summary", {}, "Values"));
  folded.addEventListener("toggle", () => folded.append(...numbers()), { once: true });
  queueMicrotask(() => drawArray(plot, value, statistics?.standard_errors[name], { isLabelled: isObject(value), isWide: width > LONG }));
  return element("figure", {}, element("figcaption", {}, name), plot, folded);
}

function valuesView(first, values, statistics) {
  const entries = Object.entries(values);
  const arrays = entries.filter(([, value]) => isNested(value)).slice(0, MOST_ARRAYS);
  const scalars = Object.fromEntries(entries.filter(([, value]) => !isNested(value)));
  const views = arrays.map(([name, value]) => arrayView(name, value, statistics));
  return [...tableOf(first, columnsOf(scalars, statistics)), ...(views.length ? [element("div", { className: "cards" }, ...views)] : [])];
}

function activeView({ variables, constraints, multipliers, shadow_prices: prices, search }) {
  const pulls = (table) => (name, path) => Math.abs(entryAt(table[name], path) ?? 0) > 1e-9;
  const isFew = (value) => firstEntries({ value }, LONG + 1).length <= LONG;
  const [few, many] = [true, false].map((wanted) => Object.fromEntries(Object.entries(constraints).filter(([, value]) => isFew(value) === wanted)));
  const columns = (values) => ({ Value: { values, show: (value) => formatted(value, 3) }, Multiplier: { values: multipliers.constraints }, "Shadow price": { values: prices } });
  const folded = (text, make) => {
    const details = element("details", {}, element("summary", {}, text));
    details.addEventListener("toggle", () => details.append(...make()), { once: true });
    return details;
  };
  const count = (name, value, table) => [...entriesOf(name, value)].filter(([, path]) => pulls(table)(name, path)).length;
  const families = Object.entries(many).map(([name, value]) =>
    folded(`${name}: ${count(name, value, prices)} of ${[...entriesOf(name, value)].length} members`, () => tableOf("Constraint", columns({ [name]: value }), pulls(prices))));
  const held = search ? 0 : Object.entries(variables).reduce((total, [name, value]) => total + count(name, value, multipliers.bounds), 0);
  const bounds = () => tableOf("Variable", { Value: { values: variables }, "Bound multiplier": { values: multipliers.bounds } }, pulls(multipliers.bounds));
  const parts = [...tableOf("Constraint", columns(few), pulls(prices)), ...families, ...(held ? [folded(`Bounds: ${held} active`, bounds)] : [])];
  return parts.length ? [heading("Active constraints"), ...parts] : [];
}

function sensitivityView(name, { objective, variables }) {
  const entries = firstEntries({ [name]: objective }, LONG);
  const at = (path) => Object.fromEntries([["(objective)", objective], ...Object.entries(variables)].map(([row, rates]) => [row, entryAt(rates, path)]));
  return tableOf("Change of", Object.fromEntries(entries.map(({ label, path }) => [`per ${label}`, { values: at(path) }])));
}

function csvOf({ variables, outputs = {} }) {
  // A leading quote keeps a spreadsheet from reading a label as a formula.
  const cell = (text) => `"${text.replace(/^[=+\-@\s]/, "'$&").replaceAll('"', '""')}"`;
  const lines = [variables, outputs].flatMap((values) => firstEntries(values, Infinity).map(({ name, label, path }) => `${cell(label)},${entryAt(values[name], path) ?? ""}`));
  return `\ufeffname,value\r\n${lines.join("\r\n")}\r\n`;
}

function downloadButton(text, name, make) {
  const save = () => {
    const link = element("a", { href: URL.createObjectURL(new Blob([make()])), download: name });
    link.click();
    setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
  };
  return element("button", { type: "button", onclick: save }, text);
}

export function showAnswer(id, result) {
  for (const plot of byId("answer").querySelectorAll(".plot")) Plotly.purge(plot);
  if (!result) return byId("answer").replaceChildren();
  const { variables, statistics, outputs, sensitivities, clash } = result;
  const hasPrices = ["optimal", "saddle"].includes(result.outcome);
  return byId("answer").replaceChildren(
    ...(clash ? [heading("These cannot hold together"), element("ul", { className: "clash" }, ...clash.slice(0, MOST_ROWS).map((name) => element("li", {}, name)))] : []),
    ...valuesView("Variable", variables, statistics),
    ...(outputs ? [heading("Outputs"), ...valuesView("Output", outputs, statistics?.output_errors && { standard_errors: statistics.output_errors })] : []),
    ...(hasPrices ? activeView(result) : []),
    ...(sensitivities ? [heading("Sensitivities"), ...Object.entries(sensitivities).flatMap(([name, each]) => sensitivityView(name, each))] : []),
    element("div", { className: "row" },
      downloadButton("Download CSV", `answer-${id.slice(0, 8)}.csv`, () => csvOf(result)),
      downloadButton("Download JSON", `result-${id.slice(0, 8)}.json`, () => JSON.stringify(result, null, 1))),
  );
}
