// A dialog that confirms an action, and stays open to say why if the action fails.

import { button, caption, element, fill, notice } from "../dom.js";
import { sentence } from "../format.js";

/** `fields` maps names to labels; `act` gets the values that were filled in. */
export function ask({ title, text, fields = {}, confirm, act }) {
  const problem = element("div.notices", { role: "alert" });
  const inputs = Object.entries(fields).map(([name, label]) => element("label", {}, label, element("input", { name, maxLength: 200 })));
  const buttons = element("div.row", {}, element("button.primary", {}, confirm), button("Cancel", () => dialog.close()));
  const form = element("form.card.form", { onsubmit }, element("h2", {}, title), caption(text), problem, inputs, buttons);
  const dialog = element("dialog", { "aria-label": title, onclose: () => dialog.remove() }, form);

  async function onsubmit(event) {
    event.preventDefault();
    try {
      await act(Object.fromEntries([...new FormData(form)].filter(([, value]) => value)));
      dialog.close();
    } catch (error) {
      fill(problem, notice("alarm", sentence(error.message)));
    }
  }

  document.querySelector("main").append(dialog);
  dialog.showModal();
}
