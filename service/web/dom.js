// Small DOM helpers. Strings only ever become text nodes, so user text stays text.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

export const formatted = (value, digits = 7) => (value === null ? "undefined" : String(Number(value.toPrecision(digits))));

// A number or nested list as [label, index path] for each entry.
export function* entriesOf(name, value, path = []) {
  if (!Array.isArray(value)) {
    yield [path.length ? `${name}[${path}]` : name, path];
    return;
  }
  for (const [index, inner] of value.entries()) yield* entriesOf(name, inner, [...path, index]);
}

export const entryAt = (value, path) => path.reduce((inner, index) => inner[index], value);

// The first `most` scalar entries of a map of values, as {name, label, path}.
export function firstEntries(values, most) {
  const found = [];
  for (const [name, value] of Object.entries(values)) {
    for (const [label, path] of entriesOf(name, value)) {
      if (found.length === most) return found;
      found.push({ name, label, path });
    }
  }
  return found;
}
