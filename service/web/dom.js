// Small DOM helpers. Strings only ever become text nodes, so user text stays text.

export const byId = (id) => document.getElementById(id);

// Children that are false, null or undefined are left out, and lists of them are spread.
const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...present(children));
  return node;
}

export const fill = (parent, ...children) => parent.replaceChildren(...present(children));
export const items = (texts) => texts.map((text) => element("li", {}, text));
export const button = (text, onclick, more = {}) => element("button", { type: "button", onclick, ...more }, text);

// A cell is its content, or a <td>. The table scrolls if it has to, so that no number is broken across lines.
export function table(name, headings, rows) {
  const cell = (content) => (content?.tagName === "TD" ? content : element("td", {}, content));
  const head = element("tr", {}, headings.map((text) => element(text ? "th" : "td", {}, text)));
  const body = rows.map(([first, ...rest]) => element("tr", {}, element("th", { scope: "row" }, first), rest.map(cell)));
  const whole = element("table", {}, element("thead", {}, head), element("tbody", {}, body));
  return element("div", { className: "scrolls", tabIndex: 0, role: "group", ariaLabel: name }, whole);
}

// What it holds is made when it is first opened.
export function folded(summary, make) {
  const details = element("details", {}, element("summary", {}, summary));
  details.addEventListener("toggle", () => details.append(...present([make()])), { once: true });
  return details;
}

export function swatch(colour) {
  const mark = element("span", { className: "swatch" });
  mark.style.background = colour;
  return mark;
}

export function typeset(latex, target = element("span"), displayMode = false) {
  katex.render(latex, target, { displayMode, throwOnError: false, strict: false, maxExpand: Infinity });
  return target;
}

// For browsers without the CSS property field-sizing.
export function growBoxes() {
  if (CSS.supports("field-sizing", "content")) return;
  for (const box of document.querySelectorAll("textarea")) {
    box.style.height = "0";
    box.style.height = box.scrollHeight ? `${box.scrollHeight + 2}px` : "";
  }
}

// Storage may be full or forbidden. Returns whether the value was kept.
export function remember(key, value) {
  try {
    localStorage.setItem(`cmo:${key}`, JSON.stringify(value));
    return true;
  } catch {
    return false;
  }
}

export function recall(key) {
  try {
    return JSON.parse(localStorage.getItem(`cmo:${key}`));
  } catch {
    return null;
  }
}
