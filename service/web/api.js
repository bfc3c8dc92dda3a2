// Calls to the server. Paths are relative, so the page also works under a prefix.

import { byId } from "./dom.js";

export class ApiError extends Error {
  constructor(status, { detail, errors }) {
    super(detail);
    Object.assign(this, { status, errors });
  }
}

// A fault that the page finds itself, in the form of the server's.
export const refusal = (pointer, message) => new ApiError(422, { detail: message, errors: [{ pointer, message }] });

export async function send(path, method = "GET", body = undefined) {
  const key = byId("key").value.trim();
  const headers = { "Content-Type": "application/json", ...(key && { Authorization: `Bearer ${key}` }) };
  const response = await fetch(path, { method, headers, body: JSON.stringify(body) }).catch(() => {
    throw new ApiError(503, { detail: "The server cannot be reached." });
  });
  if (response.ok) return response;
  throw new ApiError(response.status, await response.json().catch(() => ({ detail: `The server answered ${response.status}.` })));
}

export const call = async (...given) => (await send(...given)).json();
export const isLive = (job) => ["queued", "running"].includes(job.status);

// Calls back with the job and its trajectory until the job has ended, or the callback returns false.
export async function follow(id, onNews) {
  for (;;) {
    try {
      const job = await call(`v1/jobs/${id}?wait=0.25`);
      const trajectory = await call(`v1/jobs/${id}/trajectory?max_points=500`);
      if ((await onNews(job, trajectory)) === false || !isLive(job)) return;
    } catch (error) {
      if (error.status !== 503) throw error;
      await new Promise((resume) => setTimeout(resume, 1000));
    }
  }
}

// Runs an action, and shows whatever goes wrong in it.
export const guarded = (action) => async (...given) => {
  try {
    await action(...given);
  } catch (error) {
    notify(error.status === 401 ? "This server needs a valid API key." : error.message);
    if (error.status === 401) byId("access").open = true;
    if (!(error instanceof ApiError)) throw error;
  }
};

export const notify = (text = "") => Object.assign(byId("notice"), { textContent: text, hidden: !text });

export function curlCommand(request) {
  const quote = (text) => `'${text.replaceAll("'", "'\\''")}'`;
  const key = byId("key").value ? ' -H "Authorization: Bearer $CMO_API_KEY"' : "";
  return `curl ${quote(new URL("v1/jobs?wait=10", location.href).href)}${key} -d ${quote(JSON.stringify(request))}`;
}
