// How one run came to its answer.

import { byId, element, fill } from "../dom.js";
import { COLOURS, figure, line, positive } from "../plots.js";
import { counted, formatted, seriesOf } from "../values.js";

// A search has no one path to show. Its best value falls, and its bound is known for as long as the page has watched.
function searchDrawings({ step, objective }, reports) {
  const watched = (key, place) => line(key === "objective" ? "best so far" : key, reports.map(({ seconds }) => seconds), reports.map((report) => report[key]), COLOURS[place]);
  const isBounded = reports.length > 2 && reports.some(({ bound }) => bound !== null);
  return [
    ["Best value so far", { traces: [line("best so far", step, objective, COLOURS[0], { mode: "lines+markers" })], xaxis: { title: "node" } }],
    ...(isBounded ? [["The bound closing in", { traces: ["objective", "bound"].map(watched), xaxis: { title: "seconds" } }]] : []),
  ];
}

function stepDrawings(trajectory, method) {
  const isFlow = (method?.name ?? method ?? "auto") !== "auto";
  const [x, xaxis] = isFlow ? [trajectory.t, { title: "t" }] : [trajectory.step, { title: "step" }]; // auto's time spans decades
  const lines = (series) => series.map(({ label, y }, index) => line(label, x, y, COLOURS[index]));
  const first = (title, columns) => [seriesOf(columns, COLOURS.length + 1).length > COLOURS.length ? `The first ${title.toLowerCase()}` : title, { traces: lines(seriesOf(columns, COLOURS.length)), hasLegend: true }];
  const residuals = [{ label: "violation", y: positive(trajectory.feasibility) }, { label: "stationarity", y: positive(trajectory.stationarity) }];
  return [
    ["Objective", { traces: lines([{ label: "objective", y: trajectory.objective }]) }],
    ["Residuals", { traces: lines(residuals), yaxis: { type: "log" } }],
    first("Variables", trajectory.variables),
    first("Multipliers", trajectory.multipliers),
  ].filter(([, { traces }]) => traces.length).map(([caption, drawing]) => [caption, { ...drawing, xaxis }]);
}

// `reports` are the job's progress, each time that it was seen.
export function showConvergence({ id, result, progress }, trajectory, { method }, reports) {
  const [place, isSearch] = [byId("convergence"), progress?.nodes !== undefined];
  const drawings = isSearch ? searchDrawings(trajectory, reports) : stepDrawings(trajectory, method);
  if (trajectory.step.length < 2 && !(isSearch && drawings.length > 1)) return fill(place);
  const earlier = place.dataset.job === id ? [...place.querySelectorAll("figure")] : [];
  const effort = result && `${result.search ? counted(result.search.nodes, "node") : counted(result.steps, "step")} in ${formatted(result.seconds, 2)} s`;
  place.dataset.job = id;
  return fill(place,
    element("h2", {}, "How it converged ", element("small", {}, effort)),
    element("div", { className: "cards" }, drawings.map(([caption, drawing], index) => figure(caption, drawing, earlier[index]))));
}
