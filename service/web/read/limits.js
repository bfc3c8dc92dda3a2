// How much of each limit the answer uses, and what one more unit of it is worth.

import { element, folded, table } from "../dom.js";
import { counted, entryAt, firstEntries, formatted, isNested } from "../values.js";
import { lineFrom } from "../write/lines.js";
import { entryTable, MOST_ROWS } from "./decisions.js";

const FEW = 12; // members: a larger family is folded away

// Constraints without a name are shown by their text.
export const titlesOf = ({ constraints }) => new Map((constraints ?? []).map((each, place) =>
  (each.name ? [each.name, each.name] : [`c${place + 1}`, lineFrom(each.expression ?? each).slice(0, 120)])));

function usage({ used, lower, upper, state }) {
  if (used === null) return state === "broken" ? "does not hold" : "holds";
  const [amount, low, high] = [used, lower, upper].map((value) => formatted(value, 5));
  if (lower === null) return `${amount} of ${high}`;
  return upper === null ? `${amount} of at least ${low}` : lower === upper ? `${amount} of exactly ${low}` : `${amount} within ${low} to ${high}`;
}

function meter({ used, lower, upper, state }) {
  if (!(upper > 0 && lower !== upper && used !== null && used >= 0)) return "";
  const bar = element("span", { className: `meter ${state}` });
  bar.style.setProperty("--share", `${(100 * used) / upper}%`);
  return bar;
}

const worth = (price) => element("td", { className: price ? "" : "zero" }, price === null ? "" : price ? `${price > 0 ? "+" : ""}${formatted(price, 4)}` : "nothing");
const WORTH = "One more unit";

function limitTable(rows, hasPrices) {
  const cells = (row) => [row.title, element("td", { className: row.state }, usage(row)), meter(row), ...(hasPrices ? [worth(row.price)] : [])];
  return rows.length > 0 && table("Constraints", ["Constraint", "Amount", "", ...(hasPrices ? [WORTH] : [])], rows.slice(0, MOST_ROWS).map(cells));
}

function boundsView({ variables, multipliers: { bounds } }, sense) {
  const pulls = ({ name, path }) => entryAt(bounds[name], path);
  const count = firstEntries(bounds, Infinity, pulls).length;
  const columns = { At: { values: variables }, [WORTH]: { values: bounds, show: (multiplier) => worth(-sense * multiplier) } };
  const listed = () => entryTable("Held by a bound", columns, pulls);
  return count > FEW ? folded(`${counted(count, "variable")} held by a bound`, listed) : listed();
}

// Differential equations have a price at each instant, so only the conditions at a point are listed.
function conditionsView(result, titles) {
  const prices = Object.entries(result.shadow_prices).filter(([, price]) => !isNested(price));
  const rounding = 1e-12 * Math.max(Math.abs(result.objective), ...prices.map(([, price]) => Math.abs(price)));
  const rows = prices.map(([name, price]) => [titles.get(name) ?? name, worth(Math.abs(price) < rounding ? 0 : price)]);
  return rows.length > 0 && table("Constraints", ["Constraint", WORTH], rows);
}

export function limitsView(result, problem, constraints) {
  const [titles, hasPrices] = [titlesOf(problem), result.outcome === "optimal" && Boolean(problem.minimize ?? problem.maximize)];
  const rowsOf = ({ name, rows }) => rows.map((row) => ({ ...row, title: row.place ? `${titles.get(name)} ${row.place}` : titles.get(name) }));
  const family = (each) => folded(`${titles.get(each.name)}: ${each.tight.toLocaleString("en")} of ${each.size.toLocaleString("en")} at or past their limit`, () => limitTable(rowsOf(each), hasPrices));
  const parts = constraints
    ? [limitTable(constraints.filter(({ size }) => size <= FEW).flatMap(rowsOf), hasPrices), ...constraints.filter(({ size }) => size > FEW).slice(0, MOST_ROWS).map(family)]
    : [hasPrices && conditionsView(result, titles)];
  const hasChoices = Object.values(problem.variables ?? {}).some((each) => each?.integer || each?.binary) || constraints?.some(({ rows }) => rows[0]?.used === null);
  parts.push(hasPrices && !result.search && !result.mesh && boundsView(result, problem.maximize ? -1 : 1));
  if (!parts.some(Boolean)) return [];
  return [...parts, hasPrices && element("p", { className: "quiet" }, `“One more unit” is the change in the objective if that limit grows by 1. It holds for small changes${hasChoices ? ", while whole numbers and either-or choices stay as they are" : ""}.`)];
}
