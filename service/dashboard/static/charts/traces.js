// The pieces that every figure is made of. Lines differ in their dashes as well as their colour.

import { Z95, known } from "../format.js";

export const scaled = (values, { size }) => Array.from(values ?? [], (value) => (known(value) ? value / size : null));

export function line(name, x, y, color, style = {}, more = {}) {
  return { type: "scatter", mode: "lines", name, x, y, line: { color, width: 1.6, ...style }, ...more };
}

/** The edges of the 95% interval. They are null where the uncertainty is not known. */
export function interval(values, stds) {
  const edge = (sign) => values.map((value, i) => (known(value) && known(stds?.[i]) ? value + sign * Z95 * stds[i] : null));
  return [edge(-1), edge(1)];
}

/** A filled area between `low` and `high`, broken wherever either is null. */
export function band(name, along, [low, high], fillcolor, upright = false) {
  const [position, value] = [[], []];
  let run = [];
  for (let i = 0; i <= along.length; i++) {
    if (known(low[i]) && known(high[i])) run.push(i);
    else if (run.length) {
      const back = run.toReversed();
      position.push(...run.map((j) => along[j]), ...back.map((j) => along[j]), null);
      value.push(...run.map((j) => high[j]), ...back.map((j) => low[j]), null);
      run = [];
    }
  }
  const [x, y] = upright ? [value, position] : [position, value];
  return line(name, x, y, fillcolor, { width: 0 }, { fill: "toself", fillcolor, hoverinfo: "skip" });
}

export const hover = (template) => ({ hovertemplate: `${template}<extra></extra>` });
