// The three control laws, each on a card with its equation and a slider for each gain.

import { byId, element, fill, swatch, typeset } from "../dom.js";
import { COLOURS } from "../plots.js";
import { formatted, textFrom, valueFrom } from "../values.js";

export const LAWS = {
  pi: {
    title: "PI control", colour: COLOURS[0], equation: String.raw`\dot\lambda = k_p\,\dot h + k_i\,h`,
    says: "λ answers to the violation now, and to its sum over time.",
    gains: { kp: "Damps: raise it against swinging.", ki: "Pulls h to 0: raise it against a slow tail." },
  },
  pdgd: {
    title: "PDGD", colour: COLOURS[1], equation: String.raw`\dot\lambda = k_i\,h`,
    says: "Primal-dual gradient dynamics are PI without its damping, so they may swing or diverge.",
    gains: { ki: "How fast λ gathers the violation. More makes it swing faster." },
  },
  fl: {
    title: "FL", colour: COLOURS[2], equation: String.raw`\dot h = -k_p\,h - k_i \textstyle\int h\,dt`,
    says: "Feedback linearization solves for the λ that makes h obey this.",
    gains: { kp: "With ki at 0, h falls as exp(−kp·t).", ki: "Removes a steady error, and can overshoot." },
  },
};
const DECADES = 2; // that a slider reaches to either side of the tuned gain

export function labelOf({ name = "auto", kp, ki }) {
  const gains = Object.entries({ kp, ki }).filter(([, gain]) => typeof gain === "number" && gain !== 0);
  return [name === "auto" ? name : name.toUpperCase(), ...gains.map(([key, gain]) => `${key} ${formatted(gain, 3)}`)].join(", ");
}

function gainView(law, gain, says, onChange) {
  const id = `${law}-${gain}`;
  const box = element("input", { id, placeholder: "tuned", autocomplete: "off", onchange: () => choose() });
  const choose = () => {
    box.dataset.isChosen = box.value.trim() && "true";
    onChange(law);
  };
  const slider = element("input", { id: `${id}-slider`, type: "range", min: -DECADES, max: DECADES, step: 0.05, value: 0, ariaLabel: `${gain} of ${LAWS[law].title}` });
  slider.oninput = () => {
    slider.ariaValueText = box.value = String(Number((10 ** slider.valueAsNumber).toPrecision(3)));
    choose();
  };
  return element("div", { className: "gain" }, element("label", { htmlFor: id }, gain), slider, box, element("small", {}, says));
}

export function showLaws(onChange) {
  typeset(String.raw`\dot x = -\nabla f - J^{\mathsf T}\lambda`, byId("plant"));
  fill(byId("laws"), Object.entries(LAWS).map(([law, { title, colour, equation, says, gains }]) => {
    const card = element("div", { className: "law", role: "group", ariaLabel: title },
      element("h2", {}, swatch(colour), title), element("p", {}, typeset(equation)), element("p", {}, says),
      Object.entries(gains).map(([gain, text]) => gainView(law, gain, text, onChange)),
      element("ul", { id: `${law}-faults`, className: "faults", ariaLive: "polite" }));
    card.style.borderTopColor = colour;
    return card;
  }));
}

const boxesOf = (law) => Object.keys(LAWS[law].gains).map((gain) => [gain, byId(`${law}-${gain}`)]);

export const gainsOf = (law) => Object.fromEntries(boxesOf(law).filter(([, box]) => box.value.trim()).map(([gain, box]) => [gain, valueFrom(box.value)]));

// For another problem, gains are tuned anew. Those that the user chose stay.
export function clearTunedGains() {
  for (const box of byId("laws").querySelectorAll("[placeholder]")) if (!box.dataset.isChosen) box.value = "";
}

export const chosenGains = () => [...byId("laws").querySelectorAll("[data-is-chosen=true]")].map(({ id, value }) => [id, value]);

export function restoreGains(gains) {
  for (const [id, value] of gains) Object.assign(byId(id), { value }).dataset.isChosen = "true";
}

// A gain that was left out is shown as it was tuned, in the middle of its slider. A typed one moves the slider.
export function showGains(law, method) {
  for (const [gain, box] of boxesOf(law)) {
    const [slider, value] = [byId(`${box.id}-slider`), method[gain] ?? 0];
    const wasTuned = !box.value.trim();
    if (method.law || typeof value !== "number" || (!wasTuned && valueFrom(box.value) !== value)) continue;
    const place = Math.log10(value || method.kp ** 2 / 4 || 1); // for FL's ki, that of critical damping
    if (wasTuned || (value && (place < slider.min - slider.step || place - slider.step > slider.max))) Object.assign(slider, { min: (place - DECADES).toFixed(2), max: (place + DECADES).toFixed(2) });
    if (wasTuned) box.value = textFrom(Number(value.toPrecision(3)));
    Object.assign(slider, { value: value ? place : slider.min, ariaValueText: box.value });
  }
}
