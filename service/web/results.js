// The words and tables that go with the plots.

import { byId, element, entryAt, firstEntries, formatted } from "./dom.js";

const MOST_ROWS = 25;

export function labelOf({ name = "auto", kp, ki }) {
  const gains = Object.entries({ kp, ki }).filter(([, gain]) => typeof gain === "number" && gain !== 0);
  return [name === "auto" ? name : name.toUpperCase(), ...gains.map(([key, gain]) => `${key} ${formatted(gain, 3)}`)].join(", ");
}

function table(heading, columns) {
  const entries = firstEntries(Object.values(columns)[0], MOST_ROWS + 1);
  if (!entries.length) return [];
  const row = (tag, cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
  const rows = entries.map(({ name, label, path }, place) =>
    row("td", place === MOST_ROWS ? ["…"] : [label, ...Object.values(columns).map((values) => formatted(entryAt(values[name], path)))]));
  return [element("table", {}, element("thead", {}, row("th", [heading, ...Object.keys(columns)])), element("tbody", {}, ...rows))];
}

export function showJob({ status, progress, result, error }) {
  if (!result) {
    const doing = progress && status === "running" ? ` Step ${progress.step}, objective ${formatted(progress.objective)}.` : "";
    byId("status").replaceChildren(element("strong", {}, status), doing, error ? ` ${error}` : "");
    byId("tables").replaceChildren();
    return;
  }
  const figures = `Objective ${formatted(result.objective)}, after ${result.steps} step${result.steps === 1 ? "" : "s"} and ${formatted(result.seconds, 2)} s.`;
  const words = [result.message, figures, ...result.warnings].join(" ");
  byId("status").replaceChildren(element("strong", { className: result.outcome }, result.outcome), ` ${words}`);
  byId("tables").replaceChildren(
    ...table("Variable", { Value: result.variables, "Bound multiplier": result.multipliers.bounds }),
    ...table("Constraint", { Multiplier: result.multipliers.constraints, "Shadow price": result.shadow_prices }),
  );
}

export function showRuns(runs, remove) {
  byId("runs").replaceChildren(...runs.map((run) => {
    const button = element("button", { type: "button", ariaLabel: `Remove the run ${run.label}`, onclick: () => remove(run) }, "×");
    const item = element("li", {}, run.label, button);
    item.style.borderLeftColor = run.colour;
    return item;
  }));
}

export function showJobs(jobs) {
  const items = jobs.map(({ id, created_at: created, status, outcome }) =>
    element("li", {},
      element("a", { href: `#job=${id}` }, id.slice(0, 8)),
      element("span", { className: "quiet" }, new Date(created).toLocaleString()),
      element("span", {}, status === "finished" ? outcome : status)));
  byId("jobs").replaceChildren(...(items.length ? items : [element("li", { className: "quiet" }, "None yet.")]));
}
