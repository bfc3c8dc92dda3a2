// Slips that one click can mend.

import { button, byId, element } from "../dom.js";
import { currentData } from "./data.js";
import { announceEdit } from "./fields.js";
import { namesOf } from "./store.js";
import { setVariable, variableRows } from "./variables.js";

const NAME = String.raw`[\p{L}_][\p{L}\p{N}_]*`;
const DERIVATIVE = new RegExp(`(${NAME})'+(?![\\p{L}\\p{N}\\]])|\\bd(${NAME})/dt\\b`, "gu");
const PRODUCT = new RegExp(`(?<![\\p{L}\\p{N}_])(?=(${NAME})\\s*[*@]\\s*(${NAME}))`, "gu");

function offer(text, mend) {
  return button(text, () => {
    mend();
    announceEdit();
  }, { className: "plain" });
}

function addDomain(functions) {
  [byId("domain-name").value, byId("domain-from").value, byId("domain-to").value] = ["t", "0", "10"];
  for (const name of functions) setVariable(name, { name: `${name}(t)` });
}

export function cureFor({ message }) {
  const unknown = message.match(/^Unknown name '(.+?)'/)?.[1];
  if (unknown) return offer(`Add ${unknown} as a variable`, () => setVariable(unknown, {}));
  const functions = [...new Set([...byId("constraints").value.matchAll(DERIVATIVE)].map(([, primed, divided]) => primed ?? divided))];
  const lacksDomain = message.includes("domain") && byId("domain").hidden && functions.length > 0;
  return lacksDomain && offer(`Make ${functions.join(" and ")} a function of t, from 0 to 10`, () => addDomain(functions));
}

// One number times labelled data is valid, and seldom meant.
export function shapeAdvice() {
  const setsOf = (name) => currentData().tables.filter((table) => namesOf(table).includes(name)).flatMap(({ rows, columns }) => [rows, columns]).filter(Boolean);
  const pairs = [...byId("objective").value.matchAll(PRODUCT)].flatMap(([, one, two]) => [[one, two], [two, one]]);
  return variableRows().filter(({ shape }) => !shape?.trim()).flatMap(({ name }) => {
    const sets = pairs.filter(([own]) => own === name).map(([, other]) => setsOf(other)).find((each) => each.length);
    if (!sets || byId("statistics").value) return [];
    const mend = offer(`Give it one for each of ${sets.join(" and ")}`, () => setVariable(name, { shape: sets.join(", ") }));
    return [element("li", {}, `“${name}” is a single number.`, mend)];
  });
}
