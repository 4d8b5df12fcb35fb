// Asking the operator something, and showing the service's refusal beside the question.

import { $ } from "./dom.js";

/** Does `work`, and says in the dialog why if that fails. Returns whether it succeeded. */
export async function attempt(dialog, work) {
  const error = dialog.querySelector(".error");
  error.textContent = "";
  try {
    await work();
    return true;
  } catch ({ message }) {
    error.textContent = `That did not work: ${message}`;
    return false;
  }
}

/** Opens a dialog, which closes once `submit` has succeeded. */
export function ask(id, submit) {
  const dialog = $(id);
  let busy = false; // a double click must not act twice
  dialog.querySelector(".error").textContent = "";
  dialog.querySelector(".cancel").onclick = () => dialog.close();
  dialog.querySelector("form").onsubmit = async (event) => {
    event.preventDefault();
    if (busy) return;
    busy = true;
    if (await attempt(dialog, submit)) dialog.close();
    busy = false;
  };
  dialog.showModal();
}
