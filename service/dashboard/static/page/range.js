// The choice between the live view and a range of the past.

import { button, element } from "../dom.js";
import { iso } from "../format.js";

const PRESETS = { "10 min": 600, "1 h": 3600, Day: 86400, Week: 7 * 86400, Month: 30 * 86400, Year: 365 * 86400 };

/** `choose` gets [start, end], or null for live. Presets end at `latest()`, the last sample. */
export function rangePicker(latest, choose) {
  const field = (label) => element("input", { type: "datetime-local", step: 1, required: true, "aria-label": label });
  const [from, to] = [field("From"), field("To")];
  const custom = element("form.row", { hidden: true, onsubmit }, from, "to", to, "UTC", element("button", {}, "Show"));
  const buttons = [
    option("Live", () => choose(null)),
    ...Object.entries(PRESETS).map(([label, span]) => option(label, () => choose([latest() - span, latest()]))),
    option("Custom", () => {
      from.value ||= iso(latest() - 3600).slice(0, 19);
      to.value ||= iso(latest() + 1).slice(0, 19);
    }),
  ];
  to.oninput = from.oninput = () => to.setCustomValidity("");

  function option(label, action) {
    return button(label, () => {
      mark(label);
      action();
    });
  }

  function mark(label) {
    buttons.forEach((item) => item.setAttribute("aria-pressed", item.textContent === label));
    custom.hidden = label !== "Custom";
  }

  function onsubmit(event) {
    event.preventDefault();
    const [start, end] = [from, to].map((input) => Date.parse(`${input.value}Z`) / 1000);
    to.setCustomValidity(start < end ? "" : "The end must be later than the start.");
    if (to.reportValidity()) choose([start, end]);
  }

  mark("Live");
  return { node: element("div.row.ranges", { role: "group", "aria-label": "Time range" }, buttons), custom, mark };
}
