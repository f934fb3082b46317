// The service's HTTP API.

import { element, sleep } from "./dom.js";

export class ApiError extends Error {
  constructor(message, status, code) {
    super(message);
    Object.assign(this, { status, code });
  }

  get isPassing() {
    return this.status === undefined || this.status >= 500;
  }
}

// The key lasts as long as the tab, and never enters a URL.
export const key = {
  get: () => sessionStorage.getItem("key"),
  set: (value) => sessionStorage.setItem("key", value),
  forget: () => sessionStorage.clear(),
};

// Its events: `unauthorized`, and `changed` when this page has added, stopped or removed a job.
export const service = new EventTarget();

export const urlOf = (path) => new URL(path, document.baseURI).href;

export const pathOf = (id) =>
  `v1/${id.startsWith("study-") ? "studies" : "simulations"}/${encodeURIComponent(id)}`;

export async function call(path, { json, ...options } = {}) {
  const headers = {};
  if (key.get()) headers.Authorization = `Bearer ${key.get()}`;
  if (json) [headers["Content-Type"], options.body] = ["application/json", JSON.stringify(json)];
  const response = await fetch(path, { ...options, headers }).catch((error) => {
    if (error.name === "AbortError") throw error;
    throw new ApiError("The service cannot be reached. Check that it is running, and try again.");
  });
  if (response.status === 401) service.dispatchEvent(new Event("unauthorized"));
  if (!response.ok) {
    const problem = await response.json().catch(() => ({}));
    throw new ApiError(
      problem.detail ?? `The server answered ${response.status}. Try again.`,
      response.status,
      problem.code,
    );
  }
  if (options.method) service.dispatchEvent(new Event("changed"));
  return response;
}

export const get = async (path, signal) => (await call(path, { signal })).json();

export const post = async (path, options) => (await call(path, { method: "POST", ...options })).json();

// Repeats `attempt` until it returns true, through any outage.
export async function persist(signal, attempt) {
  for (;;) {
    signal.throwIfAborted();
    try {
      if (await attempt()) return;
    } catch (error) {
      // A connection that breaks in the middle of a body gives a TypeError.
      if (!(error.isPassing || error instanceof TypeError)) throw error;
    }
    await sleep(1000);
  }
}

// Server-Sent Events, as lists of [name, data]. They are read by hand, since EventSource cannot send a key.
export async function* events(path, signal) {
  const reader = (await call(path, { signal })).body.pipeThrough(new TextDecoderStream()).getReader();
  let pending = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const blocks = (pending + chunk.value).split("\n\n");
    pending = blocks.pop();
    const found = blocks.map((block) => /event: (\w+)\ndata: ([^\n]*)/.exec(block)).filter(Boolean);
    yield found.map(([, name, data]) => [name, JSON.parse(data)]);
  }
}

// A link cannot send a key either, so with one the file passes through memory. So does one that may be refused.
export async function download(path, name, mayBeRefused = false) {
  const href = key.get() || mayBeRefused ? URL.createObjectURL(await (await call(path)).blob()) : urlOf(path);
  element("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
