// Data files. What is taken from one depends on the names that the problem uses, so it is read again as those change.

import { call } from "../api.js";
import { byId, element, fill, items, recall, remember } from "../dom.js";
import { isObject } from "../values.js";
import { currentData, showData } from "./data.js";
import { readRequest } from "./form.js";
import { labelsOf, putProblem, renameSet } from "./store.js";

const MOST_KEPT = 500_000; // characters of files that outlive a reload; the draft needs room too

let files = {}; // base64, by name
let taken = new Map(); // by name, the JSON that was last put in: a value that the user has edited since then stays
let notes = [];
let latestReading = 0;

export const fileNotes = () => notes;

const base64Of = (file) => new Promise((resolve, reject) => {
  const reader = Object.assign(new FileReader(), { onload: () => resolve(reader.result.replace(/^[^,]*,?/, "")), onerror: () => reject(reader.error) });
  reader.readAsDataURL(file);
});

export function forgetFiles() {
  [files, taken, notes] = [{}, new Map(), []];
  byId("files").hidden = true;
  remember("files", null);
}

// Returns a function that takes up the files of the last visit again.
export function earlierFiles() {
  const kept = recall("files");
  return () => kept && ([files, taken] = [kept.files, new Map(kept.taken)]);
}

// A column that is read later lacks the labels that the user has removed from their sets.
function withoutRemoved(value, removed) {
  if (!isObject(value)) return value;
  return Object.fromEntries(Object.entries(value).filter(([label]) => !removed.has(label)).map(([label, inner]) => [label, withoutRemoved(inner, removed)]));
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

// The sets that a file gave are not sent back as the user's own, since a further name in the problem may rename them.
function draftRequest() {
  const request = readRequest(false);
  const own = Object.entries(request.problem.sets ?? {}).filter(([name, labels]) => taken.get(name) !== JSON.stringify(labels));
  return { ...request, problem: { ...request.problem, sets: Object.fromEntries(own) } };
}

function followRenamedSets(data, sets) {
  for (const set of data.sets.filter(({ name }) => taken.has(name) && !Object.hasOwn(sets, name))) {
    const twin = Object.keys(sets).find((name) => JSON.stringify(sets[name]) === JSON.stringify(set.labels));
    if (!twin) continue;
    taken.delete(set.name);
    taken.delete(twin);
    if (labelsOf(data, twin)) data.sets = data.sets.filter((other) => other !== set);
    renameSet(data, set, twin);
  }
}

export async function readFiles() {
  const [sent, ticket] = [files, ++latestReading];
  if (!Object.keys(sent).length) return;
  const options = { sheets: [byId("sheet").value.trim()].filter(Boolean), decimal: byId("decimal").value || null };
  let read;
  try {
    read = await call("page/data", "POST", { request: draftRequest(), files: sent, ...options });
  } catch (error) {
    if (!error.errors) throw error;
    read = { sets: {}, parameters: {}, tables: [], notes: [], faults: error.errors.map(({ message }) => message) };
  }
  if (sent !== files || ticket !== latestReading) return;
  followRenamedSets(currentData(), read.sets);
  const changed = { sets: news(read.sets), parameters: news(read.parameters) };
  const kept = (name) => new Set(changed.sets[name] ?? labelsOf(currentData(), name) ?? read.sets[name]);
  const removed = new Set(Object.entries(read.sets).flatMap(([name, labels]) => [...new Set(labels).difference(kept(name))]));
  for (const [name, value] of Object.entries(changed.parameters)) changed.parameters[name] = withoutRemoved(value, removed);
  if (Object.values(files).join("").length < MOST_KEPT) remember("files", { files, taken: [...taken] });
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
