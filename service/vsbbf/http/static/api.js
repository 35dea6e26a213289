// Requests to the server that this page came from.

const PATIENCE_MS = 15000;

export class Refusal extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

export const hasToken = () => Boolean(sessionStorage.getItem("token"));
export const setToken = (token) => sessionStorage.setItem("token", token.replace(/[^!-~]/g, "?"));
export const filterPath = (name) => `filters/${encodeURIComponent(name)}`;

export async function ask(path, method = "GET", body = undefined) {
  if (/^filters\/\.\.?(\/|$)/.test(path)) {
    throw new Refusal(400, "A browser takes this name for a folder: use the command line.");
  }
  const headers = hasToken() ? { authorization: `Bearer ${sessionStorage.getItem("token")}` } : {};
  const request = { method, headers, body: JSON.stringify(body), signal: AbortSignal.timeout(PATIENCE_MS) };
  if (body) headers["content-type"] = "application/json";
  let response, answer;
  try {
    response = await fetch(`v1/${path}`, request);
    answer = await response.json();
  } catch {
    throw new Refusal(0, "The server does not answer.");
  }
  if (!response.ok) throw new Refusal(response.status, answer.detail);
  return answer;
}

export const listFilters = (query) => ask(`filters?${new URLSearchParams(query)}`);
