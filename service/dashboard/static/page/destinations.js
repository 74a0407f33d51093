// The admin's card for where a building's alarms and events are sent.

import { get, repeat, write } from "../api.js";
import { badge, button, caption, card, element, fill, notice, prose, table } from "../dom.js";
import { capital, moment, plural, sentence } from "../format.js";
import { ask } from "./ask.js";

const KINDS = { stiffness: "Stiffness", drift: "Drift", comfort: "Comfort", sensor: "Sensors", event: "Earthquakes" };

export function destinationsCard(id, signal) {
  const path = `buildings/${id}/destinations`;
  const [list, outcome] = [element("div"), element("div.notices", { "aria-live": "polite" })];
  const name = element("input", { required: true, maxLength: 64, pattern: "[A-Za-z0-9][A-Za-z0-9._\\-]*", title: "Letters, digits, '.', '_' and '-'", placeholder: "duty-engineer", autocomplete: "off" });
  const url = element("input", { required: true, type: "password", autocomplete: "new-password", placeholder: "mailtos://… or a chat's webhook address" });
  const kinds = Object.keys(KINDS).map((value) => element("input", { type: "checkbox", defaultChecked: true, value }));
  const cleared = element("input", { type: "checkbox", defaultChecked: true });
  const form = element(
    "form.row.destination",
    { onsubmit: save },
    element("label.row", {}, "Name", name),
    element("label.row.address", {}, "URL", url),
    kinds.map((box) => element("label.row", {}, box, KINDS[box.value])),
    element("label.row", {}, cleared, "Also when cleared"),
    element("button.primary", {}, "Save destination"),
  );
  // A failed read leaves the list as it was: the page already says that the service is away.
  const read = () => get(path).then(show, () => {});
  repeat(10, signal, read);

  function show({ destinations, public_url: link }) {
    const rows = destinations.map((found) => [
      prose(found.name),
      prose(found.service),
      prose(found.kinds?.map((kind) => KINDS[kind] ?? capital(kind)).join(", ") ?? "Everything", found.cleared ? "" : "; not when cleared"),
      prose(delivery(found)),
      [["Test", test], ["Remove", remove]].flatMap(([label, act]) => [button(label, () => act(found.name), { "aria-label": `${label} ${found.name}` }), " "]),
    ]);
    fill(
      list,
      rows.length ? table(["Destination", "Service", "Is told of", "Delivery", ""], rows) : element("p.muted", {}, "Nobody is notified of this building's alarms."),
      !link && caption("Messages have no link to this page until SWAYLINE_PUBLIC_URL is set."),
    );
  }

  /** `job` gives the notice of its success. */
  async function attempt(failed, job) {
    try {
      fill(outcome, await job());
    } catch (error) {
      fill(outcome, notice("warning", failed, sentence(error.message)));
    }
    await read();
  }

  function save(event) {
    event.preventDefault();
    const chosen = kinds.filter((box) => box.checked).map((box) => box.value);
    attempt("The destination was not saved.", async () => {
      if (!chosen.length) throw new Error("choose what it is told of");
      const wanted = { url: url.value, kinds: chosen.length < kinds.length ? chosen : null, cleared: cleared.checked };
      await write("PUT", `${path}/${name.value}`, wanted);
      form.reset();
      return notice("good", "Saved.", "Press Test to see that a message arrives.");
    });
  }

  function test(which) {
    fill(outcome, notice("info", `Sending a test to ${which}…`));
    attempt(`The test to ${which} failed.`, async () => {
      const { sent, reason } = await (await write("POST", `${path}/${which}/test`)).json();
      if (!sent) throw new Error(reason);
      return notice("good", `The test was sent to ${which}.`, "Check that it arrived.");
    });
  }

  function remove(which) {
    const act = () => write("DELETE", `${path}/${which}`).then(() => fill(outcome)).then(read);
    ask({ title: `Remove ${which}?`, text: "It gets no more messages, and its URL is forgotten.", confirm: "Remove", act });
  }

  return card("notifications", "Notifications", [], list, outcome, form, caption("A URL is never shown again. To change a destination, save it under the same name."));
}

function delivery({ failure, last_sent: sent, dropped }) {
  const lost = dropped ? ` ${plural(dropped, "message")} given up.` : "";
  if (failure) return [badge("alarm", "Failing"), ` ${sentence(failure.reason)}${lost}`];
  return [sent ? `Last sent ${moment(sent)}.` : "No alarm sent yet.", lost];
}
