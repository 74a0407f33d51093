// The headline numbers.

import { column, indexOfLargest, rowAt } from "../blocks.js";
import { tile } from "../dom.js";
import { Z95, capital, change, inUnit, number, quantity } from "../format.js";

const spread = (std, unit) => (std > 0 ? `± ${inUnit(Z95 * std, unit, 2)} ${unit.label}` : unit.label);

/** `peaks(field)` gives the largest size by floor. With a `row`, its values lead and peaks follow. */
export function responseTiles({ units, peaks, status, row }) {
  const limits = status.limits ?? {};
  const part = status.static_observed === false ? " (dynamic)" : "";
  const current = (title, field, byFloor) => {
    const [unit, peak] = [units[field], peaks(field).at(-1)];
    if (!row) return tile(`Peak ${title}${part}`, inUnit(peak, unit), unit.label, "");
    const [value, std] = column([row[field], row[`${field}_std`]], byFloor ? row[field].length - 1 : undefined);
    return tile(capital(title) + part, inUnit(value, unit), spread(std, unit), `Peak ${quantity(peak, unit)}`);
  };
  const worst = (title, field, noun, limitOf) => {
    const values = peaks(field);
    const i = indexOfLargest(values.map((value, floor) => value / (limitOf(floor) ?? 1)));
    const share = limitOf(i) ? `, ${number((100 * values[i]) / limitOf(i), 2)}% of the limit` : "";
    return tile(title, inUnit(values[i], units[field]), units[field].label, values[i] ? `${noun} ${i + 1}${share}` : "");
  };
  return [
    current("base shear", "base_shear", false),
    current("roof displacement", "displacement", true),
    worst(`Peak drift${part}`, "drift", "Storey", (i) => limits.drift?.[i]),
    worst("Peak acceleration", "acceleration", "Floor", () => limits.comfort),
  ];
}

export function frequencyTile(parameters, baseline, units) {
  const row = rowAt(parameters, -1);
  const value = row?.frequency[0];
  const drift = baseline && `${change(value, baseline.frequency[0])} from the baseline`;
  const note = row && (row.converged ? drift || "Converged" : "Not converged");
  return tile("First frequency", inUnit(value, units.frequency, 4), spread(row?.frequency_std[0], units.frequency), note);
}
