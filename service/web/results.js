// The status of a run, and the lists of runs and jobs.

import { showAnswer } from "./answer.js";
import { byId, element, formatted } from "./dom.js";

export function labelOf({ name = "auto", kp, ki }) {
  const gains = Object.entries({ kp, ki }).filter(([, gain]) => typeof gain === "number" && gain !== 0);
  return [name === "auto" ? name : name.toUpperCase(), ...gains.map(([key, gain]) => `${key} ${formatted(gain, 3)}`)].join(", ");
}

const counted = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
const gapOf = ({ gap }) => (gap === null ? "" : `, gap ${formatted(100 * gap, 3)}%`);

function doing(progress) {
  if (progress.nodes === undefined) return ` Step ${progress.step}, objective ${formatted(progress.objective)}.`;
  const best = progress.objective === null ? "No point yet" : `Best so far ${formatted(progress.objective)}`;
  return ` ${best}${gapOf(progress)}, after ${counted(progress.nodes, "node")}.`;
}

export function showStatus(word, text = "", className = word) {
  byId("status").replaceChildren(element("strong", { className }, word), text);
  byId("warnings").replaceChildren();
  showAnswer();
}

export function showJob({ id, name, status, progress, result, error }) {
  byId("job-name").textContent = name ? `: ${name}` : "";
  if (!result) return showStatus(status, (progress && status === "running" ? doing(progress) : "") + (error ? ` ${error}` : ""));
  const effort = result.search ? counted(result.search.nodes, "node") : counted(result.steps, "step");
  showStatus(result.outcome, ` ${result.message} Objective ${formatted(result.objective)}, after ${effort} and ${formatted(result.seconds, 2)} s.`);
  byId("warnings").replaceChildren(...result.warnings.map((warning) => element("li", {}, warning)));
  return showAnswer(id, result);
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
  const items = jobs.map(({ id, name, created_at: created, status, outcome }) =>
    element("li", {},
      element("a", { href: `#job=${id}` }, name ?? id.slice(0, 8)),
      element("span", { className: "quiet" }, new Date(created).toLocaleString()),
      element("span", {}, status === "finished" ? outcome : status)));
  byId("jobs").replaceChildren(...(items.length ? items : [element("li", { className: "quiet" }, "None yet.")]));
}
