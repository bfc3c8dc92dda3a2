// The runs side by side: plots on one time axis, and a table of their figures.

import { button, byId, element, fill, swatch, table } from "../dom.js";
import { figure, line, positive } from "../plots.js";
import { formatted, seriesOf } from "../values.js";
import { pathDrawing } from "./path.js";

const SETTLED = 0.02;
const MOST_CHOICES = 200;
const figures = new Map();

// Null unless it converged. Between two recorded points, the distance is taken to fall in a straight line.
export function settlingTime({ result, trajectory: { t, variables } }) {
  if (result?.stop_reason !== "converged") return null;
  const series = seriesOf(variables, Infinity);
  const distances = t.map((_, place) => Math.sqrt(series.reduce((sum, { y }) => sum + (y[place] - y.at(-1)) ** 2, 0)));
  const band = SETTLED * Math.max(...distances);
  const last = distances.findLastIndex((distance) => distance > band);
  return last < 0 ? 0 : t[last] + ((t[last + 1] - t[last]) * (distances[last] - band)) / (distances[last] - distances[last + 1]);
}

function chosenSeries(id, key, runs) {
  const labels = seriesOf(runs[0]?.trajectory[key] ?? {}, MOST_CHOICES).map(({ label }) => label);
  const chosen = labels.includes(byId(id).value) ? byId(id).value : labels[0];
  fill(byId(id), labels.map((label) => element("option", { value: label, selected: label === chosen }, label)));
  byId(id).parentElement.hidden = labels.length < 2;
  return [chosen, (trajectory) => seriesOf(trajectory[key], MOST_CHOICES).find(({ label }) => label === chosen)?.y];
}

function poleTraces(runs) {
  return runs.filter((run) => run.result?.analysis?.poles.length).map(({ label, colour, result: { analysis: { poles } } }) => {
    const marker = { symbol: "x-thin", size: 9, line: { color: colour, width: 2 } };
    return line(label, poles.map(([real]) => real), poles.map(([, imaginary]) => imaginary), colour, { mode: "markers", marker });
  });
}

export function drawRuns(runs, landscape) {
  const end = Number(byId("window").value);
  const overTime = (pick, yaxis = {}) => {
    const traces = runs.filter(({ trajectory }) => pick(trajectory)).map(({ label, colour, trajectory }) => {
      const count = trajectory.t.findIndex((t) => t > end) + 1 || Infinity; // so that the y axis fits what is in view
      return line(label, trajectory.t.slice(0, count), pick(trajectory).slice(0, count), colour);
    });
    return { traces, xaxis: { title: "t", ...(end > 0 && { range: [0, end] }) }, yaxis };
  };
  const [variable, variableOf] = chosenSeries("shown-variable", "variables", runs);
  const [multiplier, multiplierOf] = chosenSeries("shown-multiplier", "multipliers", runs);
  const drawings = {
    path: ["Paths", pathDrawing(runs, landscape)],
    poles: ["Poles at the answer", { traces: poleTraces(runs), xaxis: { title: "real part", rangemode: "tozero" }, yaxis: { title: "imaginary part" } }],
    violation: ["Violation of the constraints", overTime(({ feasibility }) => positive(feasibility), { type: "log" })],
    objective: ["Objective", overTime(({ objective }) => objective)],
    variable: [`Variable ${variable}`, overTime(variableOf)],
    multiplier: [`Multiplier of ${multiplier}`, overTime(multiplierOf)],
  };
  for (const [name, [caption, drawing]] of Object.entries(drawings)) {
    const drawn = figure(caption, { ...drawing, hasLegend: false }, figures.get(name));
    if (!figures.has(name)) byId("bench-plots").append(Object.assign(drawn, { id: `plot-${name}` }));
    figures.set(name, Object.assign(drawn, { hidden: !drawing.traces.length }));
  }
}

// Constraints that repeat each other leave poles at 0, to either side of which rounding may put them.
function rateText({ rate, poles }) {
  if (rate === null) return "";
  const rounding = 1e-8 * Math.max(...poles.map((pole) => Math.hypot(...pole)));
  return Math.abs(rate) <= rounding ? "0" : rate > 0 ? formatted(rate, 3) : "unstable";
}

function runRow(run, { isEarlier, toggle, keep, remove }) {
  const { label, colour, result, isShown, isKept } = run;
  const box = element("input", { type: "checkbox", checked: isShown, onchange: () => toggle(run) });
  const settling = run.trajectory && settlingTime(run);
  const action = (text, act) => button(text, () => act(run), { className: "plain", ariaLabel: `${text} the run ${label}` });
  return [
    element("label", {}, box, swatch(colour), label, isEarlier(run) && element("small", {}, " earlier text")),
    element("span", { title: result?.message ?? "" }, result ? (result.stop_reason === "converged" ? result.outcome : result.stop_reason.replace("_", " ")) : "running"),
    result?.steps.toLocaleString("en"),
    result && (settling === null ? "not settled" : formatted(settling, 3)),
    result?.analysis && rateText(result.analysis),
    isKept ? action("Remove", remove) : action("Keep", keep),
  ];
}

export function listRuns(runs, actions) {
  const controls = () => [...byId("runs").querySelectorAll("input, button")];
  const focused = controls().indexOf(document.activeElement);
  fill(byId("runs"), table("Runs", ["Run", "Ended", "Steps", "Settling time", "Rate", ""], runs.map((run) => runRow(run, actions))));
  if (focused >= 0) (controls()[focused] ?? byId("compare")).focus();
}
