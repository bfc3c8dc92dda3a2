// The list of recent jobs: what each solved, how, and with what end.

import { call } from "../api.js";
import { byId, element, fill, table } from "../dom.js";
import { labelOf } from "../study/laws.js";
import { counted, formatted } from "../values.js";

const briefs = new Map(); // by id: a job's request never changes

function row({ id, name, status, outcome, progress, created_at: created }) {
  const { sense, objective, constraints, method, search } = briefs.get(id) ?? {};
  const what = objective ? `${sense} ${objective}` : `meet ${counted(constraints ?? 0, "constraint")}`;
  const word = status === "finished" ? outcome : status;
  const [time, isToday] = [new Date(created), new Date(created).toDateString() === new Date().toDateString()];
  return [
    element("a", { href: `#job=${id}`, title: what }, name ? `${name}: ${what}` : what),
    labelOf(method ?? {}) + (search === "global" ? ", everywhere" : ""),
    element("span", { className: word }, word),
    objective && ["optimal", "feasible"].includes(outcome) && progress ? formatted(progress.objective) : "",
    isToday ? time.toLocaleTimeString([], { timeStyle: "short" }) : time.toLocaleDateString(),
  ];
}

export async function listJobs() {
  const { jobs } = await call("v1/jobs?limit=20");
  for (const { id } of jobs.filter((job) => !briefs.has(job.id))) briefs.set(id, await call(`page/jobs/${id}/brief`).catch(() => null));
  const headings = ["Problem", "Method", "Outcome", "Objective", "When"];
  fill(byId("jobs"), jobs.length ? table("Recent jobs", headings, jobs.map(row)) : element("p", { className: "empty" }, "No job has been run yet."));
}
