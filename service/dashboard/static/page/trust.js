// What a reader must know before trusting the numbers. Reports say the same as the dashboard.

import { badge, notice } from "../dom.js";
import { moment, sentence } from "../format.js";

const MOST_NAMES = 5;

export const identifies = (building) => Boolean(building.estimator.identify);

export function convergenceBadge(building, converged) {
  if (!identifies(building)) return badge("idle", "As given");
  return converged ? badge("good", "Converged") : badge("warning", "Not converged");
}

/** The [from, to] spans in which estimates rested on parameters that had not converged. */
export function unconvergedSpans(building, { time, converged }, status) {
  if (!identifies(building)) return [];
  if (!time.length) return status.converged ? [] : [[-Infinity, Infinity]];
  const spans = [];
  time.forEach((from, i) => {
    if (converged[i]) return;
    const to = time[i + 1] ?? Infinity;
    if (i && !converged[i - 1]) spans.at(-1)[1] = to;
    else spans.push([i ? from : -Infinity, to]);
  });
  return spans;
}

export const overlaps = (spans, start, end = start) => spans.some(([from, to]) => from <= end && start < to);

/** Of the model and the sensors as they are now. */
export function trustNotices(building, status) {
  const doubts = [...new Set(status.model?.warnings)];
  const misfit = doubts.some((text) => text.includes("does not fit"));
  const unobserved = status.static_observed === false;
  // Two of the review's warnings have notices of their own. A method's name keeps its spelling.
  const layout = (status.warnings ?? [])
    .filter((text) => !(unobserved && text.includes("static load is not observed")) && !text.includes("stiffness and damping as given"))
    .map((text) => (text.startsWith(building.estimator.method) ? `The method ${text}` : text));
  return [
    status.model?.fits === false && !misfit &&
      notice("warning", "The model does not fit the measurements.", "Compare the spectra below; every estimate is less certain."),
    ...doubts.map(sentence).map((text) => notice("warning", ...text.split(/(?<=\.) (.*)/s, 2))),
    unobserved &&
      notice("warning", "The static load is not observed.", "Loads, displacement and drift show the dynamic part only, so their true peaks can be larger. It takes a working displacement or drift sensor, and a method that reads it."),
    !status.converged &&
      (identifies(building)
        ? notice("warning", "Parameters have not converged.", "The data have not yet fixed them all: those with a wide interval still lean on the starting model, and so do the loads.")
        : notice("warning", "Parameters are not identified.", "Stiffness, frequencies and damping are the model's, as given, and the loads are only as right as they are.")),
    ...[...new Set(status.stream?.warnings)].map((text) => notice("info", "", sentence(text))),
    layout.length > 0 && notice("info", "Limits of these sensors and this method.", layout.map(sentence).join(" ")),
  ].filter(Boolean);
}

/** Of a span of the past, which the present status does not speak for. */
export function spanNotices({ start, end }, unconverged, alarms) {
  const until = unconverged.findLast((span) => overlaps([span], start, end))?.[1];
  const faults = alarms.filter(({ sensor, time, cleared }) => sensor && overlaps([[time, cleared ?? Infinity]], start, end));
  const names = [...new Set(faults.map(({ sensor, fault }) => `${sensor} (${fault})`))];
  const listed = names.slice(0, MOST_NAMES).join(", ") + (names.length > MOST_NAMES ? " and more" : "");
  return [
    until < Infinity &&
      notice("warning", "Part of this rests on parameters that had not converged.", `It is shaded in the charts, and ends at ${moment(until)}.`),
    names.length > 0 &&
      notice("warning", "Sensors were faulty in this time.", `${listed}. While no displacement or drift sensor works, results lack their static part.`),
    alarms.some(({ kind, time }) => kind === "stiffness" && time >= start && time <= end) &&
      notice("warning", "Stiffness was lost in this time.", "Between a loss and its alarm the model is out of date, so the loads then can be wrong by more than their intervals."),
  ].filter(Boolean);
}

/** Why the lack of an alarm may prove nothing; empty when everything is watched. */
export function blindSpots(building, status) {
  const limits = status.limits ?? {};
  const noBaseline = identifies(building) ? "no baseline has been learned" : "it is not identified";
  return [
    (!limits.stiffness || !status.baseline) && `Stiffness is not watched: ${limits.stiffness ? noBaseline : "its alarm is off"}.`,
    !limits.drift && "Drift is not watched: it has no limit.",
    limits.drift && status.static_observed === false && "Drift is judged by its dynamic part only.",
    !limits.comfort && "Comfort is not watched: no limit applies.",
    !building.alarms.sensors && "Sensor faults raise no alarm.",
  ].filter(Boolean).join(" ");
}
