// Requests to the server. A refusal becomes an Error that carries the server's message.

import { byId, element } from "./dom.js";

let tokenPrompt = null; // shared by all requests that wait for the token

function askForToken() {
  tokenPrompt ??= new Promise((resolve) => {
    byId("login").onclose = () => {
      sessionStorage.setItem("token", byId("token").value);
      byId("token").value = "";
      tokenPrompt = null;
      resolve();
    };
    byId("login").showModal();
  });
  return tokenPrompt;
}

async function request(path, options = {}) {
  for (;;) {
    const token = sessionStorage.getItem("token");
    const headers = { ...options.headers, ...(token && { Authorization: `Bearer ${token}` }) };
    const response = await fetch(path, { ...options, headers });
    if (response.ok) return response;
    if (response.status !== 401) {
      const { detail } = await response.json().catch(() => ({}));
      throw new Error(detail ?? `The server answered ${response.status}.`);
    }
    if (token === sessionStorage.getItem("token")) await askForToken(); // else it was entered meanwhile
  }
}

export const get = async (path, signal) => (await request(path, { signal })).json();

const post = async (path, body, headers) => (await request(path, { method: "POST", body, headers })).json();

export const cancel = (id) => post(`api/jobs/${id}/cancel`);

export async function submit(grid, name) {
  const headers = { "Content-Type": "application/json" };
  return (await post(`api/jobs?${new URLSearchParams({ name })}`, JSON.stringify(grid), headers)).id;
}

/** Send a model file. Resolves to the server's description of its model. */
export const upload = (file) => post(`api/models?${new URLSearchParams({ name: file.name })}`, file);

export async function download(path, name) {
  const href = URL.createObjectURL(await (await request(path)).blob());
  element("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** Fetch a slice of a result, and unpack it into its JSON header and typed arrays (see slices.py). */
export async function getSlice(id, query, signal) {
  const response = await request(`explorer/${id}/map?${new URLSearchParams(query)}`, { signal });
  const buffer = await response.arrayBuffer();
  const headerBytes = new DataView(buffer).getUint32(0, true);
  const slice = JSON.parse(new TextDecoder().decode(new Uint8Array(buffer, 4, headerBytes)));
  const types = { float64: Float64Array, int32: Int32Array, int8: Int8Array };
  let offset = 4 + headerBytes;
  for (const [name, type] of slice.planes) {
    slice[name] = new types[type](buffer, offset, slice.width * slice.height);
    offset += slice[name].byteLength;
  }
  return slice;
}

/** Returns a function that makes abort signals. Each aborts the one before, so only the latest request counts. */
export function latestOnly() {
  let controller = null;
  return () => {
    controller?.abort();
    controller = new AbortController();
    return controller.signal;
  };
}
