// The answer, in the order in which it is read: the message, the decisions, and the limits that they meet.

import { call, guarded, send } from "../api.js";
import { button, byId, element, fill, items } from "../dom.js";
import { entryAt, firstEntries } from "../values.js";
import { announceEdit } from "../write/fields.js";
import { lineFrom } from "../write/lines.js";
import { entryTable, fitView, MOST_ROWS, solutionsView, valuesView } from "./decisions.js";
import { limitsView, titlesOf } from "./limits.js";

const ASK_FOR_MORE = /\s*To seek a better one elsewhere, add "search": "global"\./;
const section = (title, ...parts) => parts.flat().some(Boolean) && [element("h2", {}, title), parts];

function saver(text, id, format, more = {}) {
  return button(text, guarded(async () => {
    const href = URL.createObjectURL(await (await send(`v1/jobs/${id}/result?format=${format}`)).blob());
    element("a", { href, download: `answer-${id.slice(0, 8)}.${format}` }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  }), more);
}

function searchEverywhere() {
  byId("search").value = "global";
  announceEdit();
  byId("editor").requestSubmit();
}

function lead(id, { message }) {
  const offer = message.includes('"search": "global"') && [" ", button("Search everywhere", searchEverywhere, { className: "plain" })];
  const savers = [saver("Save as workbook", id, "xlsx"), saver("CSV", id, "csv"), saver("JSON", id, "json")];
  return element("div", { className: "lead" }, element("p", {}, message.replace(ASK_FOR_MORE, ""), offer), element("div", { className: "row adders" }, savers));
}

function clashView(clash, problem) {
  const lines = new Map([...titlesOf(problem).keys()].map((name, place) => [name, lineFrom(problem.constraints[place])]));
  const said = (name) => lines.get(name) ?? name.replace(/^(.*)\.(lower|upper)$/, "the $2 bound of $1");
  return element("ul", { className: "clash" }, items(clash.slice(0, MOST_ROWS).map(said)));
}

function sensitivityView([name, { objective, variables }]) {
  const at = (path) => Object.fromEntries([["(objective)", objective], ...Object.entries(variables)].map(([row, rates]) => [row, entryAt(rates, path)]));
  return entryTable("Change of", Object.fromEntries(firstEntries({ [name]: objective }, 12).map(({ label, path }) => [`per unit of ${label}`, { values: at(path) }])));
}

// What the result alone does not tell: the two sides of each constraint, and the curve of a fit.
export const viewOf = (id) => call(`page/jobs/${id}/view`).catch(() => ({}));

export function showAnswer({ id, result }, { problem }, { constraints, fit } = {}) {
  if (!result) return fill(byId("answer"));
  const { variables, statistics, outputs, sensitivities, clash, mesh, solutions, objectives } = result;
  const isAnswer = ["optimal", "feasible"].includes(result.outcome);
  const goals = objectives && Object.fromEntries(objectives.map((value, place) => [`${place + 1}. ${(problem.minimize ?? problem.maximize)[place]}`, value]));
  return fill(byId("answer"),
    lead(id, result),
    element("ul", { className: "warnings" }, items(result.warnings)),
    section("These cannot hold together", clash && clashView(clash, problem)),
    section("Objectives, in their order", goals && entryTable("Objective", { Value: { values: goals } })),
    section(isAnswer ? (statistics || fit ? "Fitted values" : "Decisions") : "Where it ended, which is no solution", valuesView("Variable", variables, statistics, mesh)),
    section("Data and curve", fit && fitView(fit)),
    section("Outputs", outputs && valuesView("Output", outputs, statistics?.output_errors && { standard_errors: statistics.output_errors }, mesh)),
    section("Runners-up", solutions?.length > 1 && solutionsView(solutions)),
    section("Constraints", limitsView(result, problem, constraints)),
    section("Sensitivities", Object.entries(sensitivities ?? {}).map(sensitivityView)));
}
