// Data files. What is taken from one depends on the names that the problem uses, so it is read again as those change.

import { call } from "../api.js";
import { byId, element, fill, items } from "../dom.js";
import { currentData, showData } from "./data.js";
import { readRequest } from "./form.js";
import { putProblem } from "./store.js";

let files = {}; // base64, by name
let taken = new Map(); // by name, the JSON that was last put in: a value that the user has edited since then stays
let notes = [];

export const fileNotes = () => notes;

const base64Of = (file) => new Promise((resolve, reject) => {
  const reader = Object.assign(new FileReader(), { onload: () => resolve(reader.result.replace(/^[^,]*,?/, "")), onerror: () => reject(reader.error) });
  reader.readAsDataURL(file);
});

export function forgetFiles() {
  [files, taken, notes] = [{}, new Map(), []];
  byId("files").hidden = true;
}

export async function addFiles(given) {
  for (const file of given) files[file.name] = await base64Of(file);
  taken = new Map();
}

function news(values) {
  const changed = Object.entries(values).filter(([name, value]) => taken.get(name) !== JSON.stringify(value));
  for (const [name, value] of changed) taken.set(name, JSON.stringify(value));
  return Object.fromEntries(changed);
}

export async function readFiles() {
  const sent = files;
  if (!Object.keys(sent).length) return;
  const options = { sheets: [byId("sheet").value.trim()].filter(Boolean), decimal: byId("decimal").value || null };
  let read;
  try {
    read = await call("page/data", "POST", { request: readRequest(), files: sent, ...options });
  } catch (error) {
    if (!error.errors) throw error;
    read = { sets: {}, parameters: {}, tables: [], notes: [], faults: error.errors.map(({ message }) => message) };
  }
  if (sent !== files) return;
  const changed = { sets: news(read.sets), parameters: news(read.parameters) };
  if (Object.values(changed).some((each) => Object.keys(each).length)) showData(putProblem(currentData(), changed));
  notes = read.tables.length ? read.notes : [];
  byId("files").hidden = false;
  fill(byId("file-tables"), read.tables.length ? items(read.tables) : element("li", {}, `${Object.keys(sent).join(", ")}: nothing was taken so far.`));
  fill(byId("file-notes"), items(read.faults ?? read.notes));
}

export function onFiles(take) {
  const hasFiles = (event) => event.dataTransfer.types.includes("Files");
  const mark = (isOver) => document.body.classList.toggle("dropping", isOver);
  addEventListener("dragover", (event) => {
    if (hasFiles(event)) event.preventDefault();
    mark(hasFiles(event));
  });
  addEventListener("dragleave", (event) => event.relatedTarget || mark(false));
  addEventListener("drop", (event) => {
    if (!hasFiles(event)) return;
    event.preventDefault();
    mark(false);
    take([...event.dataTransfer.files]);
  });
  byId("choose-file").addEventListener("click", () => byId("file").click());
  byId("file").addEventListener("change", ({ target }) => {
    take([...target.files]);
    target.value = "";
  });
}
