// Numbers in words, and the nested lists and objects in which the API gives arrays.

export const isNested = (value) => value !== null && typeof value === "object";
export const isObject = (value) => isNested(value) && !Array.isArray(value);
export const lengthOf = (value) => Object.keys(value).length;
export const depthOf = (value) => (isNested(value) ? 1 + depthOf(Object.values(value).find(isNested) ?? null) : 0);
export const entryAt = (value, path) => path.reduce((inner, key) => inner?.[key], value);
export const counted = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;

export function formatted(value, digits = 6) {
  if (value === null || value === undefined) return "undefined";
  const size = Math.abs(value);
  const rounded = size >= 10 ** digits && size < 1e12 ? Math.round(value) : Number(value.toPrecision(digits));
  if (rounded && (size < 1e-4 || size >= 1e12)) return rounded.toExponential();
  return Math.abs(rounded) < 1e4 ? String(rounded) : rounded.toLocaleString("en", { maximumFractionDigits: digits });
}

// JSON if the text is that; else the text, which the server reads as an expression or refuses.
export function valueFrom(text) {
  try {
    return JSON.parse(text);
  } catch {
    return text;
  }
}

export const textFrom = (value) => (typeof value === "string" ? value : value === null || value === undefined ? "" : JSON.stringify(value));

function* entriesOf(name, value, path) {
  if (!isNested(value)) yield { name, path, label: path.length ? `${name}[${path.join(", ")}]` : name };
  else for (const [key, inner] of Object.entries(value)) yield* entriesOf(name, inner, [...path, key]);
}

// The first scalar entries of a map of values that pass the test, each with its name, path of keys and label.
export function firstEntries(values, most, passes = () => true) {
  const found = [];
  for (const [name, value] of Object.entries(values)) {
    for (const entry of entriesOf(name, value, [])) {
      if (found.length === most) return found;
      if (passes(entry)) found.push(entry);
    }
  }
  return found;
}

// A trajectory's columns, as a label and a list of numbers for each entry.
export function seriesOf(columns, most) {
  const firsts = Object.fromEntries(Object.entries(columns).map(([name, column]) => [name, column[0]]));
  return firstEntries(firsts, most).map(({ name, label, path }) => ({ label, y: columns[name].map((value) => entryAt(value, path)) }));
}
