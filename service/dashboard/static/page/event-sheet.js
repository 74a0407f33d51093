// One earthquake on one sheet. Its page on the dashboard and its printable report are both this.

import { Chart } from "../charts/chart.js";
import { PERCENT, damageOdds, driftRatios, eventHistory, floorPeaks, frequencyCourse, responseSpectrum } from "../charts/event.js";
import { badge, caption, card, element, notice, tile } from "../dom.js";
import { change, duration, inUnit, known, moment, number, plural, unitsFor, withInterval } from "../format.js";
import { verdictOf } from "./events.js";

const MOST_NOTES = 10; // on paper
const MEGANEWTONS = { label: "MN", size: 1e6 };

const indexOfLargest = (values) => values.indexOf(Math.max(...values.filter(known)));
const horizontal = (value) => [value].flat().slice(0, 2);

function tiles(event, units) {
  const shown = (title, parts, note) => (parts ? tile(title, ...parts, note) : tile(title, "Unknown", "", note));
  const both = (title, value, unit, note) => {
    const values = horizontal(value);
    return shown(title, values.some(known) && [values.map((one) => inUnit(one, unit)).join(" / "), unit.label], values.length > 1 ? `${note}, x / y` : note);
  };
  const [drift, std] = [event.peak_corner_drift_ratio, event.peak_corner_drift_ratio_std];
  const worst = indexOfLargest(drift);
  const corner = Array.isArray(event.peak_drift_ratio[0]) ? ", at the worst corner" : "";
  const residual = event.residual_drift_ratio.map((value) => Math.max(...horizontal(value).filter(known).map(Math.abs)));
  const measured = residual.filter(known).length;
  const left = indexOfLargest(residual);
  const rest = measured < residual.length ? `; unknown in ${plural(residual.length - measured, "other")}` : "";
  return [
    shown("Largest drift ratio", worst >= 0 && withInterval(drift[worst], std[worst], PERCENT), worst >= 0 ? `Storey ${worst + 1}${corner}` : ""),
    both("Residual drift ratio", measured ? residual[left] : null, PERCENT, measured ? `Storey ${left + 1}${rest}` : "No sensor measured it"),
    both("Peak ground acceleration", event.peak_ground_acceleration, units.acceleration, known(event.peak_ground_acceleration) ? `${number(event.peak_ground_acceleration / 9.80665, 2)} g` : "Not measured"),
    both("Peak roof displacement", event.peak_displacement.at(-1), units.displacement, "Relative to the ground"),
    both("Peak base shear", event.peak_base_shear, Math.max(...horizontal(event.peak_base_shear)) > 1e6 ? MEGANEWTONS : units.storey_shear, "In the first storey"),
  ];
}

function frequencyWords(event) {
  const { frequency_before: before, frequency_after: after, recovery_time: times } = event;
  const hertz = (name) => `${name} ${known(event[`frequency_${name}`]) ? `${number(event[`frequency_${name}`])} Hz` : "unknown"}`;
  const when = times.length ? `up to ${duration(times.at(-1) - event.end)} after the shaking` : "from the last of the shaking, when a building is still soft";
  const last = known(after) ? ` (${known(before) ? `${change(after, before)}, ` : ""}${when})` : "";
  return `First mode: ${["before", "during", "lowest", "after"].map(hertz).join(", ")}${last}.`;
}

function limitWords({ drift_limits: limits, drift_limits_source: source }) {
  if (!limits) return "Set the building's “events” to get a damage state.";
  return `Slight to complete damage begin at ${limits.map((limit) => `${inUnit(limit, PERCENT, 2)}%`).join(", ")} (${source}).`;
}

function notes(all, most) {
  const items = all.slice(0, most).map((text) => element("li", {}, text));
  const more = all.length > most && element("li", {}, `The event's data have ${plural(all.length - most, "more note")}.`);
  return all.length > 0 && card("whole", "Limits of this result", [], element("ul", {}, items, more));
}

/** `options` are those of a Chart. With `eager`, the sheet is for paper. */
export function eventSheet(building, event, options, controls = []) {
  const units = unitsFor(building);
  const chartCard = (size, title, figure, note, tall = false) => {
    const chart = new Chart(title, { ...options, tall });
    chart.show([], (colours) => figure(colours, event));
    return card(size, title, [], chart.node, caption(note));
  };
  const peaks = (name, field) => chartCard("quarter", `Peak ${name.toLowerCase()}`, (colours) => floorPeaks(colours, event[`peak_${field}`], name, units[field]), field === "acceleration" ? "Absolute." : "Relative to the ground.", true);
  const history = (title, field, name, unit, note) => chartCard("half", title, (colours) => eventHistory(colours, event, event[field], name, unit), note);
  const inferred = event.history_time.length > 0 && !(event.spectrum_period.length && horizontal(event.spectrum_acceleration[0]).every(known));
  const [tone, verdict] = verdictOf(event);
  const inspect = event.inspect_first.length ? ` Inspect first: ${event.inspect_first.map((storey) => `storey ${storey}`).join(", ")}.` : "";
  const title = element("div.row", {}, element("h1", {}, `Earthquake at ${building.name || building.id}`), building.simulated && badge("info", "Simulated"));
  const when = `Shaking began at ${moment(event.start)} and lasted ${duration(event.end - event.start)} · ${building.id} · ${event.id}`;
  return [
    element("header.row.spread", {}, element("div", {}, title, element("p.muted", {}, when)), element("div.row", {}, controls)),
    notice(tone, `${event.damage_state ? `Damage state: ${event.damage_state}` : verdict}.${inspect}`, event.advice),
    element("div.tiles", {}, tiles(event, units)),
    element(
      "div.grid",
      {},
      chartCard("half", "Peak drift by storey", driftRatios, limitWords(event), true),
      peaks("Displacement", "displacement"),
      peaks("Acceleration", "acceleration"),
      chartCard("third", "Damage state", damageOdds, event.damage_state && "From the drifts, their bands, and the scatter of the limits between buildings."),
      chartCard("third", "First frequency", frequencyCourse, frequencyWords(event)),
      chartCard("third", "Response spectrum", responseSpectrum, "Of the ground: pseudo-acceleration at 5% damping."),
      history("Ground acceleration", "history_ground", "Acceleration", units.acceleration, inferred && "Inferred from the model along a direction that no ground sensor measures."),
      history(event.history_storey ? `Drift of storey ${event.history_storey}` : "Drift", "history_drift_ratio", "Drift ratio", PERCENT, "Where it ends is no measure of residual drift."),
      notes(event.notes, options.eager ? MOST_NOTES : Infinity),
    ),
    caption("Bars and ± are 95% intervals. This report from Swayline is advice for an engineer, and does not replace an inspection."),
  ];
}
