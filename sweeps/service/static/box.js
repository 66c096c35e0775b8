// The panel for a dragged box: its grid, to sweep or to copy.

import { submit } from "./api.js";
import { byId } from "./dom.js";
import { toToml } from "./grids.js";

const say = (text) => (byId("box-note").textContent = text);

export function openBox(grid, name, { onSubmitted, onClose }) {
  byId("toml").textContent = toToml(grid);
  byId("box").hidden = false;
  say("");
  byId("close-box").onclick = onClose;
  byId("sweep-box").onclick = () => submit(grid, name).then(onSubmitted, (error) => say(error.message));
}

export function closeBox() {
  byId("box").hidden = true;
}

byId("copy").onclick = async () => {
  try {
    await navigator.clipboard.writeText(byId("toml").textContent);
    say("Copied.");
  } catch {
    // A page from another machine over plain HTTP has no clipboard object.
    getSelection().selectAllChildren(byId("toml"));
    say(document.execCommand("copy") ? "Copied." : "Selected: press Ctrl+C to copy.");
  }
};
