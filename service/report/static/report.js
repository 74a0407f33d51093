// Lay out a replay's report from the dashboard's own parts.

import { rowAt } from "../../dashboard/static/blocks.js";
import { Chart } from "../../dashboard/static/charts/chart.js";
import { driftProfile, loadProfile } from "../../dashboard/static/charts/profiles.js";
import { responseSeries } from "../../dashboard/static/charts/series.js";
import { badge, caption, card, element, notice, select, table } from "../../dashboard/static/dom.js";
import { capital, count, describe, duration, moment, number, uncertain, unitsFor } from "../../dashboard/static/format.js";
import { alarmTable, alarmTimes } from "../../dashboard/static/page/alarms.js";
import { sensorHealth } from "../../dashboard/static/page/sensors.js";
import { structureCards } from "../../dashboard/static/page/structure.js";
import { frequencyTile, responseTiles } from "../../dashboard/static/page/tiles.js";
import { blindSpots, convergenceBadge, overlaps, spanNotices, spansFor, trustNotices, unconvergedSpans } from "../../dashboard/static/page/trust.js";
import { setTheme, systemTheme } from "../../dashboard/static/theme.js";

const data = JSON.parse(document.getElementById("data").textContent);
const { building, status, peaks, series, alarms, parameters, start, end } = data;
const [units, floors, limits] = [unitsFor(building), building.structure.heights.length, status.limits ?? {}];
const BY_FLOOR = ["load", "displacement", "velocity", "acceleration", "drift"];
const partial = status.static_observed === false ? " Dynamic part only." : "";
const sizes = (field) => peaks[field].peak.map((value) => value && Math.abs(value));
const unconverged = unconvergedSpans(building, parameters, status);
const atPeak = (field, index) => ({ std: peaks[field].peak_std[index], doubtful: overlaps(spansFor(unconverged, field), peaks[field].peak_time[index]) });
const peak = (field, index) => uncertain(peaks[field].peak[index], atPeak(field, index).std, units[field]);

function profileCard(title, note, figure, options) {
  const chart = new Chart(title, { eager: true, tall: true });
  chart.show([], (colours) => figure(colours, { floors, ...options }));
  return card("quarter", title, [], chart.node, caption(note, partial));
}

/** A time history of one of `fields`; where they are by floor, of a floor that the reader picks. */
function seriesCard(title, fields) {
  const own = series.filter(({ field }) => fields.includes(field));
  const chart = new Chart(title, { eager: true });
  const indices = [...new Set(own.map(({ index }) => index))].reverse();
  const floor = select("Floor", indices.map((index) => [index, `Floor ${index + 1}`]), draw);
  const kind = select("Quantity", fields.map((field) => [field, capital(field)]), draw);
  const note = element("p.caption");

  function draw() {
    const { field, index, block } = own.find((one) => one.field === kind.value && one.index === Number(floor.value));
    const limit = { drift: limits.drift?.[index], acceleration: limits.comfort }[field];
    const view = { start, end, estimates: block };
    const marked = alarmTimes(alarms, "drift", "comfort");
    chart.show([block], (colours) => responseSeries(colours, { view, field, unit: units[field], limit, alarms: marked, unconverged: spansFor(unconverged, field) }));
    const whole = field === "velocity" || field === "acceleration";
    note.textContent = `Peak ${peak(field, index)} at ${moment(peaks[field].peak_time[index])}.${whole ? "" : partial}`;
  }

  draw();
  return card("half", title, fields.length > 1 ? [floor, kind] : [], chart.node, note);
}

function peakTable() {
  const share = (i) => (limits.drift && end !== null ? `${number((100 * sizes("drift")[i]) / limits.drift[i], 2)}%` : "–");
  const marked = (field, i) => peak(field, i) + (atPeak(field, i).doubtful ? " †" : "");
  const rows = [...Array(floors).keys()].reverse().map((i) => [i + 1, ...BY_FLOOR.map((field) => marked(field, i)), share(i)]);
  const key = rows.flat().some((text) => `${text}`.endsWith("†")) && " † Reached while the parameters had not converged.";
  return [table(["Floor", ...BY_FLOOR.map(capital), "Share of the drift limit"], rows), caption("Each column's value furthest from zero.", partial, key)];
}

function stiffnessTable() {
  const [values, stds] = [parameters.stiffness.at(-1), parameters.stiffness_std.at(-1)];
  const show = (value, std) => uncertain(value, std, units.stiffness);
  const rows = building.structure.stiffnesses.map((given, i) => [
    i + 1,
    show(values[i], stds[i]),
    show(status.baseline?.stiffness?.[i], status.baseline?.stiffness_std?.[i]),
    show(given),
  ]);
  return table(["Storey", "At the end", "Baseline", "Starting model"], rows.reverse());
}

function verdict() {
  if (end === null) return notice("warning", "The record gave no estimates.");
  const blind = blindSpots(building, status);
  const doubted = blind || !status.converged || status.model?.fits === false;
  if (!data.alarms_raised) return notice(doubted ? "idle" : "good", "No alarm was raised.", blind);
  const kinds = [...new Set(alarms.map(({ kind }) => kind))].join(", ");
  const open = alarms.filter(({ cleared }) => cleared === null).length;
  const listed = alarms.length < data.alarms_raised ? ` The first ${count(alarms.length)} are listed; summary.json has all.` : "";
  return notice("alarm", `Alarms raised: ${count(data.alarms_raised)} (${kinds}).`, `Open at the end: ${count(open)}.${listed} ${blind}`);
}

const structure = structureCards(building, units, { eager: true }, drawStructure);

function drawStructure() {
  structure.update({ view: { parameters, start, end }, status, alarms, unconverged, spectra: data.spectra });
}

setTheme(systemTheme());
document.querySelector("main").replaceChildren(
  element(
    "header",
    {},
    element("div.row", {}, element("h1", {}, building.name || building.id), building.simulated && badge("info", "Simulated")),
    element("p.muted", {}, describe(building)),
    element("p.muted", {}, `Swayline report on ${duration(end - start)} of record, from ${moment(start)} to ${moment(end)}.`),
  ),
  element("div.notices", {}, verdict(), trustNotices(building, status, rowAt(parameters, -1)), spanNotices({ start, end }, unconverged, alarms)),
  element("div.tiles", {}, responseTiles({ floors, units, peaks: sizes, atPeak, status }), frequencyTile(building, { parameters, end }, status, units)),
  element(
    structure.profile ? "div.grid" : "div.grid.no-storeys",
    {},
    alarms.length ? card("whole", "Alarms", [], alarmTable(alarms, units)) : null,
    profileCard("Floor loads", "The mean and the range of the record.", loadProfile, { unit: units.load, name: "Mean", ...peaks.load, load: peaks.load.mean }),
    profileCard("Drift by storey", "The peak of the record.", driftProfile, { unit: units.drift, peak: sizes("drift"), std: peaks.drift.peak_std, limit: limits.drift }),
    structure.profile,
    seriesCard("Base shear", ["base_shear"]),
    seriesCard("Overturning moment", ["overturning_moment"]),
    seriesCard("Floor motion", ["displacement", "velocity", "load"]),
    seriesCard("Acceleration and drift", ["acceleration", "drift"]),
    structure.series,
    card("whole", "Peak values", [], peakTable()),
    parameters.stiffness && card("whole", "Storey stiffness", [convergenceBadge(building, status.converged)], stiffnessTable()),
    card("whole", "Data quality", [], sensorHealth(building, status, units)),
  ),
  caption(
    "Bands and ± are 95% intervals. Long plots keep the lowest and highest sample of each span, so no peak is lost. ",
    `For ${number(data.settling, 2)} s after the filter starts, a value counts as a peak only if it exceeds its own interval.`,
  ),
);
drawStructure();

for (const [event, printing] of [["beforeprint", true], ["afterprint", false]]) {
  addEventListener(event, () => {
    document.body.classList.toggle("printing", printing);
    setTheme(printing ? "light" : systemTheme());
  });
}
