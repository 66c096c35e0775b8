// The panel for a box that was dragged on the map. It shows a finer grid, to sweep or to copy.

import { submit } from "./api.js";
import { byId } from "./dom.js";
import { toToml } from "./grids.js";

const showNote = (text) => (byId("box-note").textContent = text);

export function openBox(grid, name, { onSubmitted, onClose }) {
  byId("toml").textContent = toToml(grid);
  byId("box").hidden = false;
  showNote("");
  byId("close-box").onclick = onClose;
  byId("sweep-box").onclick = () => submit(grid, name).then(onSubmitted, (error) => showNote(error.message));
}

export function closeBox() {
  byId("box").hidden = true;
}

byId("copy").onclick = async () => {
  try {
    await navigator.clipboard.writeText(byId("toml").textContent);
    showNote("Copied.");
  } catch {
    // A page from another machine over plain HTTP has no clipboard object.
    getSelection().selectAllChildren(byId("toml"));
    showNote(document.execCommand("copy") ? "Copied." : "Selected: press Ctrl+C to copy.");
  }
};
