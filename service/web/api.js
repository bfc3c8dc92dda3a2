// Calls to the server. Paths are relative, so the page also works under a prefix.

import { byId } from "./dom.js";

export class ApiError extends Error {
  constructor(status, { detail, errors }) {
    super(detail);
    Object.assign(this, { status, errors });
  }
}

export async function call(path, method = "GET", body = undefined) {
  const key = byId("key").value.trim();
  const headers = { "Content-Type": "application/json", ...(key && { Authorization: `Bearer ${key}` }) };
  const response = await fetch(path, { method, headers, body: JSON.stringify(body) }).catch(() => {
    throw new ApiError(503, { detail: "The server cannot be reached." });
  });
  const answer = await response.json().catch(() => ({ detail: `The server answered ${response.status}.` }));
  if (!response.ok) throw new ApiError(response.status, answer);
  return answer;
}

export function curlCommand(request) {
  const quote = (text) => `'${text.replaceAll("'", "'\\''")}'`;
  const key = byId("key").value ? ' -H "Authorization: Bearer $CMO_API_KEY"' : "";
  return `curl ${quote(new URL("v1/jobs?wait=10", location.href).href)}${key} -d ${quote(JSON.stringify(request))}`;
}
