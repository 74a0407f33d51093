import { get, keepToken } from "../api.js";
import { caption, element, fill, notice } from "../dom.js";
import { sentence } from "../format.js";

export function showSignIn(main, done, reason) {
  const token = element("input", { type: "password", required: true, autocomplete: "current-password" });
  const remember = element("input", { type: "checkbox" });
  const problem = element("div.notices", { role: "alert" }, reason && notice("warning", reason));

  async function onsubmit(event) {
    event.preventDefault();
    const value = token.value.trim();
    const refusal = await check(value);
    if (refusal) return fill(problem, notice("alarm", refusal));
    keepToken(value, remember.checked);
    done();
  }

  const form = element(
    "form.card.form",
    { onsubmit },
    element("h1", {}, "Sign in"),
    caption("Use a read token from this service's administrator, or the admin token."),
    problem,
    element("label", {}, "Access token", token),
    element("label.row", {}, remember, "Stay signed in on this device"),
    element("button.primary", {}, "Sign in"),
  );
  main.replaceChildren(form);
  token.focus();
}

/** Why the token cannot be used, or null. */
async function check(token) {
  const unknown = "That token is not valid.";
  if (!/^[\x20-\x7e]+$/.test(token)) return unknown; // it could not be sent in a header
  try {
    const { role } = await get("access", {}, { bearer: token });
    return role === "ingest" ? "That token only sends data. Ask for a read token." : null;
  } catch (error) {
    return error.status === 401 ? unknown : sentence(error.message);
  }
}
