// The plots. Each run has a colour; within a run, the series differ by their dashes.

import { byId, entryAt, firstEntries, isNested } from "./dom.js";

const DASHES = ["solid", "dash", "dot", "dashdot", "longdash", "longdashdot"];
const MOST_SERIES = 30;
const SMALLEST = 1e-16; // where a residual of 0 is drawn on the log scale

// Plotly reads a few HTML tags in labels.
const asText = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

function draw(name, traces, ...settings) {
  const target = byId(`plot-${name}`);
  target.parentElement.hidden = traces.length === 0;
  return traces.length ? plot(target, traces, ...settings) : Plotly.purge(target);
}

function plot(target, traces, xaxis, yaxis, more = {}) {
  const axis = (own) => ({ automargin: true, exponentformat: "e", zerolinecolor: "#9aa3b0", ...own, title: { text: own.title, standoff: 4 } });
  const layout = {
    margin: { l: 40, r: 8, t: 8, b: 36 },
    font: { size: 11 },
    showlegend: traces.some((trace) => trace.showlegend),
    legend: { x: 1, y: 1, xanchor: "right", bgcolor: "rgba(255,255,255,0.7)" },
    xaxis: axis(xaxis),
    yaxis: axis(yaxis),
    ...more,
  };
  const drawn = Plotly.react(target, traces, layout, { displayModeBar: false, responsive: true });
  return drawn.then(() => target.offsetWidth && Plotly.Plots.resize(target));
}

// An array of the answer: a curve, or bars along a set; a curve for each column; or, if it is wide, a map.
export function drawArray(target, value, errors, { isLabelled, isWide }) {
  if (!target.isConnected) return null;
  const [x, rows] = [Object.keys(value).map((key) => (isLabelled ? asText(key) : Number(key))), Object.values(value)];
  const xaxis = isLabelled ? { type: "category" } : { title: "index" };
  if (isWide) {
    const map = { type: "heatmap", x: Object.keys(rows[0]).map(asText), y: x, z: rows.map(Object.values), colorscale: "Viridis", colorbar: { thickness: 10 } };
    return plot(target, [map], {}, { autorange: "reversed" });
  }
  const paths = isNested(rows[0]) ? Object.keys(rows[0]).map((key) => [key]) : [[]];
  const along = (values, path) => Object.values(values).map((row) => entryAt(row, path));
  const traces = paths.map((path) => ({
    x, y: along(value, path), name: asText(`[${path}]`), showlegend: paths.length > 1,
    ...(isLabelled ? { type: "bar" } : { mode: x.length > 80 ? "lines" : "lines+markers", marker: { size: 4 } }),
    ...(errors && { error_y: { array: along(errors, path), thickness: 1, width: 2 } }),
  }));
  return plot(target, traces, xaxis, {}, { colorway: ["#1d5bbf", "#d9590f", "#17883f", "#9b3fb5", "#0e8a9a", "#8a6d1d"] });
}

function seriesOf(columns) {
  const firsts = Object.fromEntries(Object.entries(columns).map(([name, column]) => [name, column[0]]));
  return firstEntries(firsts, MOST_SERIES).map(({ name, label, path }) => [label, columns[name].map((value) => entryAt(value, path))]);
}

function drawSeries(name, runs, seriesOfRun, yaxis = {}) {
  const byStep = runs.some((run) => run.method === "auto"); // its time steps span many orders of magnitude
  const traces = runs.flatMap((run, place) => {
    const series = seriesOfRun(run.trajectory);
    return series.map(([label, y], index) => ({
      x: byStep ? run.trajectory.step : run.trajectory.t,
      y,
      name: asText(label),
      mode: y.length > 1 ? "lines" : "markers",
      line: { color: run.colour, width: 1.7, dash: series.length <= DASHES.length ? DASHES[index] : "solid" },
      showlegend: place === runs.length - 1 && name !== "objective" && series.length <= DASHES.length,
    }));
  });
  // Most of a long run's motion is at its start. Residuals keep a linear axis, on which a rate is a slope.
  const end = Math.max(...runs.map((run) => run.trajectory.t.at(-1)));
  const time = name !== "residuals" && end > 30 ? { type: "log", dtick: 1, range: [Math.log10(end) - 4, Math.log10(end)] } : {};
  draw(name, traces, byStep ? { title: "step" } : { title: "t", ...time }, yaxis);
}

function drawPoles(runs) {
  const traces = runs.filter((run) => run.result?.analysis?.poles.length).map((run) => ({
    x: run.result.analysis.poles.map(([real]) => real),
    y: run.result.analysis.poles.map(([, imaginary]) => imaginary),
    name: asText(run.label),
    mode: "markers",
    marker: { symbol: "x-thin", size: 9, line: { color: run.colour, width: 2 } },
    showlegend: false,
  }));
  draw("poles", traces, { title: "real part", rangemode: "tozero" }, { title: "imaginary part" });
}

// The two variables' paths, or nothing if there are more or fewer.
export function pathOf(run) {
  const series = seriesOf(run.trajectory.variables);
  return series.length === 2 ? series : null;
}

function constraintTraces({ x, y, constraints }) {
  return constraints.flatMap(({ name, ends: [low, high], values }) => {
    const trace = (operation, value) => ({
      type: "contour", x, y, z: values, name: asText(name), hoverinfo: "skip", showscale: false, showlegend: false,
      contours: { type: "constraint", operation, value }, line: { color: "#1c2430", width: 1.5 }, fillcolor: "rgba(88,100,117,0.2)",
    });
    if (low === high) return [trace("=", low)];
    // Plotly shades where the operation fails.
    return [...(low === null ? [] : [trace(">", low)]), ...(high === null ? [] : [trace("<", high)])];
  });
}

function boundShapes({ x, y, bounds }) {
  return [["x", x, "y"], ["y", y, "x"]].flatMap(([axis, grid, other], index) =>
    [grid[0], grid.at(-1)].flatMap((edge, side) => {
      const bound = bounds[index][side];
      if (bound === null || (side ? bound > edge : bound < edge)) return [];
      const span = { [`${axis}0`]: edge, [`${axis}1`]: bound, [`${other}ref`]: "paper", [`${other}0`]: 0, [`${other}1`]: 1 };
      return [{ type: "rect", ...span, fillcolor: "rgba(88,100,117,0.2)", line: { width: 0 } }];
    }));
}

function drawPath(runs, landscape) {
  const paths = runs.map((run) => [run, pathOf(run)]).filter(([, path]) => path);
  if (!landscape || !paths.length) return draw("path", []);
  const { x, y, objective } = landscape;
  const contours = {
    type: "contour", x, y, z: objective, ncontours: 24, showscale: false, hoverinfo: "skip",
    contours: { coloring: "lines" }, colorscale: [[0, "#7d9fd1"], [1, "#d9e2f0"]],
  };
  const lines = paths.map(([run, [[, xs], [, ys]]]) => ({
    x: xs, y: ys, name: asText(run.label), mode: "lines+markers", showlegend: false, line: { color: run.colour, width: 2 },
    marker: { size: xs.map((_, index) => (index === xs.length - 1 ? 10 : index ? 0 : 5)), opacity: 1 },
  }));
  const [[xLabel], [yLabel]] = paths.at(-1)[1];
  const axis = (label, grid) => ({ title: asText(label), range: [grid[0], grid.at(-1)], showgrid: false, zeroline: false });
  const traces = [contours, ...constraintTraces(landscape), ...lines];
  return draw("path", traces, axis(xLabel, x), axis(yLabel, y), { shapes: boundShapes(landscape) });
}

export function drawRuns(allRuns, landscape) {
  const runs = allRuns.filter((run) => run.trajectory?.step.length);
  byId("convergence").hidden = runs.length === 0;
  const positive = (column) => column.map((value) => (value === null ? null : Math.max(value, SMALLEST)));
  drawPath(runs, landscape);
  drawPoles(runs);
  drawSeries("objective", runs, ({ objective }) => [["objective", objective]]);
  drawSeries("residuals", runs, (columns) => ["feasibility", "stationarity"].map((name) => [name, positive(columns[name])]), { type: "log" });
  drawSeries("variables", runs, ({ variables }) => seriesOf(variables));
  drawSeries("multipliers", runs, ({ multipliers }) => seriesOf(multipliers));
}
