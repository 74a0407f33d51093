// The headline numbers.

import { rowAt } from "../blocks.js";
import { badge, tile } from "../dom.js";
import { capital, change, known, moment, number, quantity, withInterval } from "../format.js";
import { convergenceBadge, identifies, modesSettled } from "./trust.js";

const HELD = 900; // s after which a parameter row is too old to pass for the present

/**
 * `peaks(field)` gives the largest size by floor, and `atPeak(field, index)` its {std, doubtful}.
 * With a `row`, its values lead and the peaks follow.
 */
export function responseTiles({ floors, units, peaks, atPeak, status, row }) {
  const limits = status.limits ?? {};
  const part = status.static_observed === false ? " (dynamic)" : "";
  const doubt = (unconverged) => (status.model?.fits === false ? badge("warning", "Poor fit") : unconverged && badge("warning", "Not converged"));
  const peakTile = (title, field, i, note) => {
    const { std, doubtful } = atPeak(field, i);
    return tile(`Peak ${title}`, ...withInterval(peaks(field)[i], std, units[field]), note, doubt(doubtful && peaks(field)[i] > 0));
  };
  const top = (title, field) => {
    const i = field === "base_shear" ? 0 : floors - 1;
    if (!row) return peakTile(title, field, i);
    const [value, std] = [field, `${field}_std`].map((name) => [row[name]].flat()[i]);
    const peak = `Peak ${quantity(peaks(field)[i], units[field])}`;
    return tile(capital(title), ...withInterval(value, std, units[field]), peak, doubt(row.doubtful || atPeak(field, i).doubtful));
  };
  const worst = (title, field, noun, limitOf) => {
    const shares = peaks(field).map((value, floor) => value / (limitOf(floor) ?? 1));
    const i = shares.indexOf(Math.max(...shares.filter(known)));
    const size = shares[i] < 2 ? `${number(100 * shares[i], 2)}% of` : `${number(shares[i], 2)} times`;
    const share = limitOf(i) ? `, ${size} the limit` : "";
    return peakTile(title, field, i, shares[i] ? `${noun} ${i + 1}${share}` : "");
  };
  return [
    top(`base shear${part}`, "base_shear"),
    top(`roof displacement${part}`, "displacement"),
    worst(`drift${part}`, "drift", "Storey", (i) => limits.drift?.[i]),
    worst("acceleration", "acceleration", "Floor", () => limits.comfort),
  ];
}

export function frequencyTile(building, { parameters, end }, status, units) {
  const { baseline } = status;
  const row = rowAt(parameters, -1);
  const value = row?.frequency[0];
  const notes = [
    row && baseline && `${change(value, baseline.frequency[0])} from the baseline`,
    identifies(building) && end - row?.time > HELD && `as of ${moment(row.time)}`,
  ].filter(Boolean);
  const state = row && !modesSettled(building, row, status) && convergenceBadge(building, false);
  return tile("First frequency", ...withInterval(value, row?.frequency_std[0], units.frequency), notes.join(", "), state);
}
