// The paths of a problem with two variables, over its contours and constraints.

import { call } from "../api.js";
import { asText, GREY, line } from "../plots.js";
import { seriesOf } from "../values.js";

const SHADE = `${GREY}38`; // of what the constraints rule out

// The two variables' series, or null if there are more or fewer.
export function pathOf({ trajectory }) {
  const series = seriesOf(trajectory.variables, 3);
  return series.length === 2 ? series : null;
}

export function landscapeAround(runs) {
  const paths = runs.map(pathOf).filter(Boolean);
  if (!paths.length) return null;
  const extents = [0, 1].map((axis) => {
    // A run that diverges leaves the picture, instead of shrinking all the rest to a dot.
    const reach = 1e3 * (1 + Math.abs(paths[0][axis].y[0]));
    const values = paths.flatMap((path) => path[axis].y).filter((value) => value !== null && Math.abs(value) < reach);
    return [Math.min(...values), Math.max(...values)];
  });
  const margin = 0.3 * Math.max(...extents.map(([low, high]) => high - low)) || 1;
  const query = extents.flatMap(([low, high]) => [low - margin, high + margin]).map((edge) => ["window", edge]);
  return call(`page/jobs/${runs.at(-1).id}/landscape?${new URLSearchParams(query)}`).catch(() => null);
}

function constraintTraces({ x, y, constraints }) {
  return constraints.flatMap(({ name, ends: [low, high], values }) => {
    const trace = (operation, value) => ({
      type: "contour", x, y, z: values, name: asText(name), hoverinfo: "skip", showscale: false,
      contours: { type: "constraint", operation, value }, line: { color: GREY, width: 2 }, fillcolor: SHADE,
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
      return [{ type: "rect", ...span, fillcolor: SHADE, line: { width: 0 } }];
    }));
}

export function pathDrawing(runs, landscape) {
  const drawn = runs.filter(pathOf);
  if (!landscape || !drawn.length) return { traces: [] };
  const { x, y, objective } = landscape;
  const contours = {
    type: "contour", x, y, z: objective, ncontours: 20, showscale: false, hoverinfo: "skip",
    contours: { coloring: "none" }, line: { color: `${GREY}55`, width: 1 },
  };
  const lines = drawn.map((run) => {
    const [{ y: xs }, { y: ys }] = pathOf(run);
    const size = xs.map((_, index) => (index === xs.length - 1 ? 10 : index ? 0 : 5));
    return line(run.label, xs, ys, run.colour, { mode: "lines+markers", marker: { size, color: run.colour, opacity: 1 } });
  });
  const [xaxis, yaxis] = [x, y].map((grid, axis) => ({ title: pathOf(drawn[0])[axis].label, range: [grid[0], grid.at(-1)], showgrid: false, zeroline: false }));
  return { traces: [contours, ...constraintTraces(landscape), ...lines], xaxis, yaxis, shapes: boundShapes(landscape) };
}
