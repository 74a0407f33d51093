// Figures over the building's height.

import { Z95 } from "../format.js";
import { band, hover, interval, line, scaled } from "./traces.js";

export const upwards = (values) => Array.from(values ?? [], (_, i) => i + 1);
export const MARKED = 30; // more floors than this would crowd the markers

export function layout(across, noun, floors, xaxis = {}) {
  const dtick = floors <= 12 ? 1 : floors <= 30 ? 5 : floors <= 120 ? 10 : 50;
  return {
    margin: { l: 40, r: 10, t: 24, b: 38 },
    xaxis: { title: across, ...xaxis },
    yaxis: { title: noun, range: [0.4, floors + 0.6], dtick, showgrid: false, zeroline: false },
  };
}

/** Each value held over its storey's height, as [values, heights]. */
function stepped(values) {
  return [values.flatMap((value) => [value, value]), values.flatMap((_, i) => [i + 0.5, i + 1.5])];
}

/** `load` and `std` are one instant's; `low` and `high` the extremes of a span. */
export function loadProfile(colours, { floors, unit, name, load, std, low, high }) {
  const [values, y] = [scaled(load, unit), upwards(load)];
  const tip = hover(`Floor %{y}: %{x:.3~r} ${unit.label}`);
  const extreme = (edge, showlegend) =>
    line("Range", scaled(edge, unit), upwards(edge), colours.muted, { dash: "dot", width: 1 }, { showlegend, ...tip });
  const marks = { mode: floors > MARKED ? "lines" : "lines+markers", marker: { size: 5 }, ...tip };
  return {
    data: [
      line(name, values, y, colours.accent, { width: 2 }, marks),
      band("95%", y, interval(values, scaled(std, unit)), colours.band, true),
      extreme(low, true),
      extreme(high, false),
    ],
    layout: layout(`Load (${unit.label})`, "Floor", floors, { rangemode: "tozero" }),
  };
}

/** `std` is each storey's at its peak. */
export function driftProfile(colours, { floors, unit, peak, std, limit }) {
  const over = peak.map((value, i) => limit && value > limit[i]);
  const bars = (name, wanted, marker) => {
    const y = upwards(peak).filter((storey) => Boolean(over[storey - 1]) === wanted);
    const x = scaled(y.map((storey) => peak[storey - 1]), unit);
    const array = scaled(y.map((storey) => Z95 * (std[storey - 1] ?? NaN)), unit);
    const error_x = { array, color: colours.text, thickness: floors > MARKED ? 0.6 : 1, width: 0 };
    return { type: "bar", orientation: "h", name, x, y, width: 0.7, marker, error_x, ...hover(`Storey %{y}: %{x:.3~r} ${unit.label}`) };
  };
  const hatched = { color: colours.alarm, pattern: { shape: "/", fgcolor: colours.card, bgcolor: colours.alarm, size: 6 } };
  const limits = stepped(scaled(peak.length ? limit : null, unit));
  return {
    data: [
      bars("Peak", false, { color: colours.accent }),
      bars("Over", true, hatched),
      line("Limit", ...limits, colours.alarm, { dash: "dash" }, hover(`Limit: %{x:.3~r} ${unit.label}`)),
    ],
    layout: { ...layout(`Drift (${unit.label})`, "Storey", floors, { rangemode: "tozero" }), barmode: "overlay" },
  };
}

/** Against the baseline once there is one, and until then against the starting model. */
export function stiffnessProfile(colours, { floors, unit, row, model, baseline, flagged }) {
  const [values, y] = [scaled(row?.stiffness, unit), upwards(row?.stiffness)];
  const [low, high] = interval(values, scaled(row?.stiffness_std, unit));
  const tip = hover(`Storey %{y}: %{x:.4~r} ${unit.label}`);
  const [name, reference, dash] = baseline ? ["Baseline", baseline, "dash"] : ["Start", model, "dot"];
  const marker = {
    size: y.map((storey) => (flagged.has(storey) ? 11 : floors > MARKED ? 3 : 6)),
    symbol: y.map((storey) => (flagged.has(storey) ? "x" : "circle")),
    color: y.map((storey) => (flagged.has(storey) ? colours.alarm : colours.accent)),
    line: { width: 0 },
    opacity: 1,
  };
  // An axis that spanned less than this would make noise look like damage.
  const include = values.length ? [0.9 * Math.min(...values), 1.1 * Math.max(...values)] : undefined;
  const [[lows, heights], [highs]] = [stepped(low), stepped(high)];
  return {
    data: [
      { type: "scatter", mode: "markers", name: "Estimate", x: values, y, marker, showlegend: false, ...tip },
      band("95%", heights, [lows, highs], colours.band, true),
      line(name, ...stepped(scaled(reference, unit)), colours.second, { dash, width: 1.3 }, { hoverinfo: "skip" }),
    ],
    layout: layout(`Stiffness (${unit.label})`, "Storey", floors, { autorangeoptions: { include } }),
  };
}
