// The tabs and the theme.

import { byId, recall, remember } from "./dom.js";
import { redrawAll } from "./plots.js";

const tabs = [...document.querySelectorAll("[role=tab]")];
const panelOf = (tab) => byId(tab.getAttribute("aria-controls"));

export const isShown = (name) => !byId(name).hidden;

export function showTab(name) {
  for (const tab of tabs) {
    const isChosen = panelOf(tab).id === name;
    Object.assign(tab, { ariaSelected: isChosen, tabIndex: isChosen ? 0 : -1 });
    panelOf(tab).hidden = !isChosen;
  }
}

// Where the results stand under the problem, they are brought into view.
export function goTo(name) {
  showTab(name);
  byId(name).scrollTop = 0;
  byId("output").scrollIntoView();
}

function setTheme(theme) {
  document.documentElement.dataset.theme = theme;
  byId("theme").ariaPressed = theme === "dark";
  redrawAll();
}

export function setUpFrame(onOpen) {
  for (const [place, tab] of tabs.entries()) {
    tab.addEventListener("click", () => {
      showTab(panelOf(tab).id);
      onOpen(panelOf(tab).id);
    });
    tab.addEventListener("keydown", ({ key }) => {
      const step = { ArrowRight: 1, ArrowLeft: -1 }[key];
      if (!step) return;
      const next = tabs.at((place + step) % tabs.length);
      next.focus();
      next.click();
    });
  }
  showTab("read");
  const system = matchMedia("(prefers-color-scheme: dark)");
  const followSystem = () => setTheme(recall("theme") ?? (system.matches ? "dark" : "light"));
  system.addEventListener("change", followSystem);
  followSystem();
  byId("theme").addEventListener("click", () => {
    setTheme(document.documentElement.dataset.theme === "dark" ? "light" : "dark");
    remember("theme", document.documentElement.dataset.theme);
  });
}
