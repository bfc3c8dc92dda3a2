// The line that is always in view: the outcome, what is proved, and the objective.

import { byId, element, fill } from "../dom.js";
import { counted, formatted } from "../values.js";

const percent = (share) => `${formatted(100 * share, 2)}%`;

function whatIsProved({ outcome, is_global: isGlobal, search, stop_reason: reason, message }, hasObjective) {
  const gap = (search?.gap ?? null) === null ? "" : `Proved within ${percent(search.gap)} of the best`;
  const stop = { cancelled: "Cancelled. ", time_limit: "Out of time. " }[reason] ?? "";
  return {
    optimal: !hasObjective ? "All constraints hold" : isGlobal ? "Proved the best anywhere" : gap || "The best nearby; not proved the best anywhere",
    feasible: stop + (gap || "Meets the constraints; not shown to be the best"),
    saddle: "A better point lies nearby",
    infeasible: message.includes("is proved") ? "Proved that no point meets the constraints" : "No point was found that meets the constraints",
    unbounded: "The objective has no limit",
    unsolved: `${stop}No solution was found`,
  }[outcome];
}

function doing({ step, nodes, objective, bound, gap }) {
  if (nodes === undefined) return `Step ${step.toLocaleString("en")}`;
  const proved = bound === null || bound === undefined ? "" : `, bound ${formatted(bound)}${gap === null ? "" : `, gap ${percent(gap)}`}`;
  return `${objective === null ? "No point yet" : "Best so far"}${proved}, after ${counted(nodes, "node")}`;
}

export function showHeadline(word, text = "", objective = null) {
  const value = objective !== null && element("span", { className: "objective" }, element("small", {}, "Objective "), element("b", {}, formatted(objective, 7)));
  fill(byId("status"), element("strong", { className: word }, word), " ", element("span", { className: "proved" }, text), " ", value);
  byId("status").classList.remove("stale");
}

export function showJobHeadline({ status, progress, result, error }, { problem }) {
  const hasObjective = Boolean(problem.minimize ?? problem.maximize);
  const shown = (objective) => (hasObjective ? objective ?? null : null);
  if (!result) return status === "running" && progress ? showHeadline(status, doing(progress), shown(progress.objective)) : showHeadline(status, error ?? "");
  return showHeadline(result.outcome, whatIsProved(result, hasObjective), ["optimal", "feasible", "saddle"].includes(result.outcome) ? shown(result.objective) : null);
}

// An answer to an earlier text keeps its numbers, and loses its colour and its claim.
export function markStale(isStale) {
  for (const id of ["status", "read"]) byId(id).classList.toggle("stale", isStale);
  byId("stale").hidden = !isStale;
  byId("status").querySelector("em")?.remove();
  if (isStale) byId("status").prepend(element("em", {}, "Earlier text: "));
}
