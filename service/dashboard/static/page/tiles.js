// The headline numbers.

import { rowAt } from "../blocks.js";
import { tile } from "../dom.js";
import { capital, change, number, quantity, withInterval } from "../format.js";

/**
 * `peaks(field)` gives the largest size by floor, and `peakStd(field, index)` the std at that peak.
 * With a `row`, its values lead and the peaks follow.
 */
export function responseTiles({ units, peaks, peakStd, status, row }) {
  const limits = status.limits ?? {};
  const part = status.static_observed === false ? " (dynamic)" : "";
  const peakTile = (title, field, i, note) =>
    tile(`Peak ${title}`, ...withInterval(peaks(field)[i], peakStd(field, i), units[field]), note);
  const top = (title, field) => {
    const i = peaks(field).length - 1;
    if (!row) return peakTile(title, field, i);
    const [value, std] = [field, `${field}_std`].map((name) => [row[name]].flat()[i]);
    return tile(capital(title), ...withInterval(value, std, units[field]), `Peak ${quantity(peaks(field)[i], units[field])}`);
  };
  const worst = (title, field, noun, limitOf) => {
    const shares = peaks(field).map((value, floor) => value / (limitOf(floor) ?? 1));
    const i = shares.indexOf(Math.max(...shares));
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

export function frequencyTile(parameters, baseline, units) {
  const row = rowAt(parameters, -1);
  const value = row?.frequency[0];
  const drift = baseline && `${change(value, baseline.frequency[0])} from the baseline`;
  const note = row && (row.converged ? drift || "Converged" : "Not converged");
  return tile("First frequency", ...withInterval(value, row?.frequency_std[0], units.frequency), note);
}
