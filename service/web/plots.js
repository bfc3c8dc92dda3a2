// Figures. A series has its own colour, and the legend stands under the plot, where it covers nothing.

import { element, fill, swatch } from "./dom.js";

// Each can be told from a light and from a dark ground.
export const COLOURS = ["#2f7de1", "#e0690f", "#1f9d55", "#b45bd6", "#0f9db0", "#d64570", "#a88400", "#7b8794", "#7470e8", "#6a9a12"];
export const GREY = "#7f8a99";
const SMALLEST = 1e-16; // where 0 is drawn on a log scale

// Plotly reads a few HTML tags in labels.
export const asText = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
export const positive = (column) => column.map((value) => (value === null ? null : Math.max(value, SMALLEST)));
const ink = () => getComputedStyle(document.body).color;

export const line = (label, x, y, colour, more = {}) =>
  ({ label, colour, x, y, mode: y.length > 1 ? "lines" : "markers", line: { color: colour, width: 2 }, marker: { color: colour }, ...more });

export const dots = (label, x, y, colour) => line(label, x, y, colour, { mode: "markers", marker: { color: colour, size: x.length > 300 ? 3 : 6 } });

// A plot is drawn when it first has a size, and again when that changes.
const sizes = new ResizeObserver((changes) => {
  for (const { target } of changes) {
    if (target.isConnected) render(target);
    else {
      sizes.unobserve(target);
      Plotly.purge(target);
    }
  }
});

function render(target) {
  if (!target.offsetWidth) return;
  const { traces, xaxis, yaxis, ...more } = target.drawing;
  const axis = ({ title, ...own } = {}) => ({
    automargin: true, exponentformat: "e", gridcolor: `${GREY}33`, zerolinecolor: `${GREY}99`, ...own,
    title: { text: asText(title ?? ""), standoff: 4 },
  });
  const layout = {
    width: target.offsetWidth, height: target.offsetHeight, margin: { l: 36, r: 8, t: 8, b: 24 }, showlegend: false,
    font: { size: 11, color: ink(), family: "system-ui, sans-serif" }, paper_bgcolor: "transparent", plot_bgcolor: "transparent",
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom", // a finger scrolls the page
    xaxis: axis(xaxis), yaxis: axis(yaxis), ...more,
  };
  Plotly.react(target, traces.map(({ label, colour, ...trace }) => ({ name: asText(label ?? ""), ...trace })), layout, { displayModeBar: false });
}

export const redrawAll = () => document.querySelectorAll(".plot").forEach(render);

// Draws into the figure, or into a new one. The drawing has `traces`, and Plotly's layout.
export function figure(caption, { hasLegend, ...drawing }, whole = null) {
  if (!whole) {
    const plot = element("div", { className: "plot", role: "img" });
    whole = element("figure", {}, element("figcaption"), plot, element("ul", { className: "legend" }));
    sizes.observe(plot);
  }
  const [heading, plot, legend] = whole.children;
  const named = drawing.traces.filter((trace) => trace.colour);
  heading.textContent = caption;
  Object.assign(plot, { drawing, ariaLabel: `Plot of ${caption}` });
  fill(legend, (hasLegend ?? named.length > 1) && named.map(({ label, colour }) => element("li", {}, swatch(colour), label)));
  render(plot);
  return whole;
}
