// The figures of one earthquake. A spatial building's values have a last axis, of which x and y are drawn.

import { Z95, capital, known } from "../format.js";
import { MARKED, layout, upwards } from "./profiles.js";
import { hover, line, scaled } from "./traces.js";

export const PERCENT = { label: "%", size: 0.01 };
const [PLAIN, REACH] = [{ size: 1 }, 4]; // the next limit is drawn if it is within so many times the largest band
const STATES = ["none", "slight", "moderate", "extensive", "complete"];

/** `trace(name, values, colour, style)` makes one line: of a planar building's values, or of each direction's. */
function byDirection(colours, name, rows, unit, trace) {
  if (!Array.isArray(rows[0])) return [trace(name, scaled(rows, unit), colours.accent, {})];
  const along = (axis) => scaled(rows.map((row) => row[axis]), unit);
  const lines = [["Along x", along(0), colours.accent, {}], ["Along y", along(1), colours.second, { dash: "dash" }]];
  return lines.filter(([, values]) => values.some(known)).map((parts) => trace(...parts));
}

const legendOf = (data) => ({ showlegend: data.some(({ name }) => name.startsWith("Along")) });

export function driftRatios(colours, event) {
  const [peak, std, limits] = [event.peak_corner_drift_ratio, event.peak_corner_drift_ratio_std, event.drift_limits].map((values) => scaled(values, PERCENT));
  const [storeys, array] = [upwards(peak), std.map((value) => Z95 * value)];
  const largest = Math.max(...peak.map((value, i) => value + array[i]));
  const next = limits.find((limit) => limit > largest);
  const shown = limits.filter((limit) => limit <= largest || (limit === next && next < REACH * largest));
  const error_x = { array, color: colours.text, thickness: peak.length > MARKED ? 0.6 : 1.2, width: peak.length > MARKED ? 0 : 3 };
  const color = peak.map((value) => (value >= limits[0] ? colours.second : colours.accent));
  const bars = { type: "bar", orientation: "h", name: "Peak", x: peak.some(known) ? peak : [], y: storeys, width: 0.7, marker: { color, opacity: 0.75 }, error_x };
  const label = (i) => ({ text: capital(STATES[i + 1]), textposition: "end", textangle: 0, xanchor: "center", yanchor: "bottom", padding: 2, font: { color: colours.alarm, size: 11 } });
  const shapes = shown.map((x, i) => ({ type: "line", yref: "paper", x0: x, x1: x, y0: 0, y1: 1, line: { color: colours.alarm, width: 1.2, dash: "dash" }, label: label(i) }));
  const range = [0, 1.06 * Math.max(largest, ...shown)];
  return {
    data: [{ ...bars, ...hover("Storey %{y}: %{x:.3~r}%") }],
    layout: { ...layout("Drift ratio (%)", "Storey", peak.length, { range }), shapes, showlegend: false, empty: "Unknown" },
  };
}

export function floorPeaks(colours, peaks, title, unit) {
  const marks = { mode: peaks.length > MARKED ? "lines" : "lines+markers", marker: { size: 5 }, ...hover(`Floor %{y}: %{x:.3~r} ${unit.label}`) };
  const data = byDirection(colours, "Peak", peaks, unit, (name, x, ...style) => line(name, x.some(known) ? x : [], upwards(x), ...style, marks));
  return { data, layout: { ...layout(`${title} (${unit.label})`, "Floor", peaks.length, { rangemode: "tozero" }), ...legendOf(data), empty: "Unknown" } };
}

export function responseSpectrum(colours, event) {
  const tip = hover("%{x:.3~r} s: %{y:.3~r} m/s²");
  const data = byDirection(colours, "Spectrum", event.spectrum_acceleration, PLAIN, (name, y, ...style) => line(name, event.spectrum_period, y, ...style, tip));
  const period = 1 / event.frequency_during;
  const label = { text: "First mode", textposition: "end", textangle: 0, xanchor: "left", yanchor: "top", font: { size: 10 } };
  const mark = { type: "line", yref: "paper", x0: period, x1: period, y0: 0, y1: 1, line: { color: colours.muted, width: 1, dash: "dot" }, label };
  const axes = { xaxis: logarithmic("Period (s)"), yaxis: { title: "Acceleration (m/s²)", rangemode: "tozero" } };
  return { data, layout: { ...axes, ...legendOf(data), shapes: known(period) ? [mark] : [], empty: "The ground was not measured" } };
}

function logarithmic(title) {
  const tickvals = [0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000];
  return { title, type: "log", tickvals, ticktext: tickvals.map(String) };
}

/** On a logarithmic time, since the building softens in seconds and heals in minutes. */
export function frequencyCourse(colours, event) {
  const since = (times) => times.map((time) => (time - event.start >= 1 ? time - event.start : null));
  const [during, after] = [since(event.course_time), since(event.recovery_time)];
  const [times, tip] = [[...during, ...after].filter(known), hover("%{x:.3~r} s: %{y:.3~r} Hz")];
  const error_y = { array: event.recovery_frequency_std.map((std) => Z95 * std), thickness: 0.7, width: 0 };
  const ends = times.length && known(event.frequency_before) ? [times[0], Math.max(...times)] : [];
  const data = [
    line("Before", ends, ends.map(() => event.frequency_before), colours.muted, { dash: "dash", width: 1.2 }, { hoverinfo: "skip" }),
    line("Shaking", during, event.course_frequency, colours.accent, {}, tip),
    line("After", after, event.recovery_frequency, colours.second, {}, { mode: "markers", marker: { size: 4 }, error_y, ...tip }),
  ];
  return { data, layout: { xaxis: logarithmic("Time from the onset (s)"), yaxis: { title: "Frequency (Hz)" }, empty: "Unknown" } };
}

export function damageOdds(colours, { damage_probabilities: odds, damage_state: state, drift_limits: limits }) {
  const states = odds ? STATES : [];
  const x = states.map((name) => 100 * odds[name]);
  // No state is ruled out, and none is certain.
  const text = x.map((value) => (value < 1 ? "under 1%" : value > 99 ? "over 99%" : `${Math.round(value)}%`));
  const marker = { color: states.map((name) => (name === state ? colours.accent : colours.faint)) };
  const bars = { type: "bar", orientation: "h", name: "Probability", x, y: states.map(capital), text, textposition: x.map((value) => (value < 60 ? "outside" : "inside")), marker, hoverinfo: "skip" };
  const axes = { xaxis: { title: "Probability (%)", range: [0, 100] }, yaxis: { showgrid: false }, margin: { l: 70, r: 14, t: 8, b: 38 } };
  return { data: [bars], layout: { ...axes, showlegend: false, empty: limits ? "Unknown" : "No drift limits are set" } };
}

export function eventHistory(colours, event, rows, title, unit) {
  const [x, tip] = [event.history_time.map((time) => time - event.start), hover(`%{x:.1f} s: %{y:.3~r} ${unit.label}`)];
  const data = byDirection(colours, "History", rows, unit, (name, y, colour, { dash }) => line(name, y.some(known) ? x : [], y, colour, { width: dash ? 0.7 : 1.2 }, tip));
  const axes = { xaxis: { title: "Time from the onset (s)", zeroline: false }, yaxis: { title: `${title} (${unit.label})` } };
  return { data, layout: { ...axes, ...legendOf(data), empty: "Unknown" } };
}
