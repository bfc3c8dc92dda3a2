// What the editor's tables are made of.

import { button, byId, element } from "../dom.js";

export const announceEdit = () => byId("editor").dispatchEvent(new Event("input"));

export function field(label, value, onText, more = {}, tag = "input") {
  const oninput = ({ target }) => onText(target.value, target);
  return element(tag, { value, ariaLabel: label, spellcheck: false, autocapitalize: "off", autocomplete: "off", oninput, ...more });
}

export const remover = (what, remove) => element("td", {}, button("×", remove, { ariaLabel: `Remove ${what}` }));

// Enter and the up and down arrows move along a column, as in a spreadsheet.
export function moveAlongColumns(event) {
  const step = { Enter: event.shiftKey ? -1 : 1, ArrowDown: 1, ArrowUp: -1 }[event.key];
  const cell = event.target.matches(".fields input") && event.target.closest("td, th");
  if (!step || !cell || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  cell.closest("table").rows[cell.parentElement.rowIndex + step]?.cells[cell.cellIndex]?.querySelector("input")?.select();
}
