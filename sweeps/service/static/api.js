// Requests to the server. A refusal becomes an Error that carries the server's message.

import { byId, element } from "./dom.js";

let asking = null;

function askForToken() {
  asking ??= new Promise((resolve) => {
    byId("login").onclose = () => {
      sessionStorage.setItem("token", byId("token").value);
      byId("token").value = "";
      asking = null;
      resolve();
    };
    byId("login").showModal();
  });
  return asking;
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
    if (token === sessionStorage.getItem("token")) await askForToken();
  }
}

export const get = async (path, signal) => (await request(path, { signal })).json();

export const cancel = (id) => request(`api/jobs/${id}/cancel`, { method: "POST" });

export async function submit(grid, name) {
  const response = await request(`api/jobs?${new URLSearchParams({ name })}`, {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(grid),
  });
  return (await response.json()).id;
}

/** Send a model file. Resolves to the server's description of its model. */
export async function upload(file) {
  const query = new URLSearchParams({ name: file.name });
  return (await request(`api/models?${query}`, { method: "POST", body: file })).json();
}

export async function download(path, name) {
  const href = URL.createObjectURL(await (await request(path)).blob());
  element("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** A slice of a result, in the packing that maps.py describes. */
export async function getSlice(id, query, signal) {
  const response = await request(`explorer/${id}/map?${new URLSearchParams(query)}`, { signal });
  const buffer = await response.arrayBuffer();
  const length = new DataView(buffer).getUint32(0, true);
  const slice = JSON.parse(new TextDecoder().decode(new Uint8Array(buffer, 4, length)));
  const types = { float64: Float64Array, int32: Int32Array, int8: Int8Array };
  let offset = 4 + length;
  for (const [name, type] of slice.planes) {
    slice[name] = new types[type](buffer, offset, slice.width * slice.height);
    offset += slice[name].byteLength;
  }
  return slice;
}

/** A source of abort signals, each of which aborts the one before: only the latest answer counts. */
export function latestOnly() {
  let controller = null;
  return () => {
    controller?.abort();
    controller = new AbortController();
    return controller.signal;
  };
}
