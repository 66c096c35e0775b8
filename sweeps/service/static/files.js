// Model files, dropped anywhere on the page or chosen in a dialog.

import { upload } from "./api.js";
import { byId } from "./dom.js";
import { addModel } from "./form.js";

export function acceptFiles() {
  byId("choose-file").onclick = () => byId("file").click();
  byId("file").onchange = async () => {
    await uploadAll([...byId("file").files]);
    byId("file").value = ""; // so that the same file can be chosen again after an edit
  };
  for (const type of ["dragover", "dragleave", "drop"]) {
    addEventListener(type, (event) => {
      if (!event.dataTransfer.types.includes("Files")) return;
      event.preventDefault();
      document.body.classList.toggle("dragging", type === "dragover");
      if (type === "drop") uploadAll([...event.dataTransfer.files]);
    });
  }
}

async function uploadAll(files) {
  const button = byId("choose-file");
  if (button.disabled || !files.length) return;
  const idleText = button.textContent;
  byId("file-error").textContent = "";
  byId("submit").disabled = button.disabled = true;
  try {
    for (const file of files) {
      button.textContent = `Reading ${file.name}…`;
      addModel(await upload(file));
    }
  } catch (error) {
    byId("file-error").textContent = error.message;
  }
  button.textContent = idleText;
  byId("submit").disabled = button.disabled = false;
}
