// Objectives and constraints as lines of text, and back.

import { refusal } from "../api.js";
import { isObject } from "../values.js";

const CONSTRAINT = /^(?:([^:=<>()[\]]+):\s*)?(.*?)(?:\s+for\s+(\S+(?:\s*=|\s+in\s).*?)(?:\s+if\s+(.*))?)?$/s;
const RANGE = /^(\S+?)(?:\s*=\s*(.+?)\s*\.\.+\s*(.+)|\s+in\s+(\S+))$/;

function constraintFrom(line, place) {
  const pointer = `/problem/constraints/${place}`;
  if (line.startsWith("{")) {
    try {
      return JSON.parse(line);
    } catch (error) {
      throw refusal(pointer, `This line is not valid JSON: ${error.message}`);
    }
  }
  const [, name, expression, family, where] = line.match(CONSTRAINT);
  if (!name && !family) return line;
  const ranges = family?.split(/,\s*(?=[^\s,=()]+(?:\s*=|\s+in\s))/).map((range) => range.match(RANGE));
  if (ranges?.includes(null)) throw refusal(pointer, "Write a range as: for k = 1..N, or: for p in plants");
  const indices = ranges && Object.fromEntries(ranges.map(([, index, first, last, set]) => [index, set ?? [first, last]]));
  return { ...(name && { name: name.trim() }), expression, ...(indices && { for: indices }), ...(where && { where }) };
}

export function lineFrom(constraint) {
  if (!isObject(constraint)) return String(constraint).replace(/\s+/g, " ");
  const { name, expression, for: indices, where, ...others } = constraint;
  if (Object.keys(others).length || !/^[\p{L}\w -]*$/u.test(name ?? "")) return JSON.stringify(constraint);
  const ranges = Object.entries(indices ?? {}).map(([index, range]) => (Array.isArray(range) ? `${index} = ${range.join("..")}` : `${index} in ${range}`));
  return [name && `${name}:`, lineFrom(expression), ranges.length && `for ${ranges.join(", ")}`, where && `if ${where}`].filter(Boolean).join(" ");
}

export const constraintsFrom = (text) => text.split("\n").map((line) => line.trim()).filter(Boolean).map(constraintFrom);
export const objectiveText = (objective) => [objective].flat().join("\nthen ");

export function objectiveFrom(text) {
  const parts = text.split(/\n\s*then\s+/);
  return parts.length > 1 ? parts : text;
}
