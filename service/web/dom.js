// Small DOM helpers. Strings only ever become text nodes, so user text stays text.

export const byId = (id) => document.getElementById(id);
export const isObject = (value) => value !== null && typeof value === "object" && !Array.isArray(value);
export const isNested = (value) => value !== null && typeof value === "object";

export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

export function formatted(value, digits = 7) {
  if (value === null || value === undefined) return "undefined";
  const rounded = Number(value.toPrecision(digits));
  return rounded && (Math.abs(rounded) < 1e-4 || Math.abs(rounded) >= 1e10) ? rounded.toExponential() : String(rounded);
}

// A number, or nested lists and objects, as [label, path of keys] for each entry.
export function* entriesOf(name, value, path = []) {
  if (!isNested(value)) {
    yield [path.length ? `${name}[${path}]` : name, path];
    return;
  }
  for (const [key, inner] of Object.entries(value)) yield* entriesOf(name, inner, [...path, key]);
}

export const entryAt = (value, path) => path.reduce((inner, key) => inner?.[key], value);

// The first `most` scalar entries of a map of values that pass the test, as {name, label, path}.
export function firstEntries(values, most, passes = () => true) {
  const found = [];
  for (const [name, value] of Object.entries(values)) {
    for (const [label, path] of entriesOf(name, value)) {
      if (found.length === most) return found;
      if (passes(name, path)) found.push({ name, label, path });
    }
  }
  return found;
}

// It scrolls sideways if it has to, so that no number is broken across lines.
export function table(headings, rows) {
  const row = (tag, cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
  const body = element("tbody", {}, ...rows.map((cells) => row("td", cells)));
  return element("div", { className: "scrolls", tabIndex: 0 }, element("table", {}, element("thead", {}, row("th", headings)), body));
}
