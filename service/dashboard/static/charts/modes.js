// Figures of the tracked modes.

import { known } from "../format.js";
import { timeAxis, withBreaks } from "./series.js";
import { band, hover, interval, line } from "./traces.js";

const LOG_HERTZ = { title: "Frequency (Hz)", type: "log", minorloglabels: "complete", tickformat: "~g", zeroline: false };
const LONGEST_PAUSE = 1800; // s that a track may bridge

const dots = (name, x, y, marker, more) => ({ type: "scatter", mode: "markers", name, x, y, marker, ...more });

/** Every mode's frequency with its band, and the harmonics; or only the mode with this `id`. */
export function frequencyTracks(colours, { block: { time, tracked = [] }, id }) {
  const { place, axis } = timeAxis(time[0], time.length > 1 ? time.at(-1) : time[0] + 60);
  const ids = id === undefined ? new Set(tracked.flatMap(({ modes }) => modes.map((mode) => mode.id))) : [id];
  const rows = withBreaks(time, LONGEST_PAUSE);
  const points = [...ids].flatMap((one) => [...rows.map((i) => [time[i], tracked[i]?.modes.find((mode) => mode.id === one)]), []]);
  const kept = points.filter(([, mode], i) => mode || points[i - 1]?.[1]); // one break is enough
  const x = kept.map(([at, mode]) => (mode ? place(at) : null));
  const [y, stds] = ["frequency", "frequency_std"].map((name) => kept.map(([, mode]) => mode?.[name] ?? null));
  const machines = id === undefined ? tracked.flatMap(({ harmonics }, i) => harmonics.map((hertz) => [place(time[i]), hertz])) : [];
  const tip = hover("%{x}<br>%{y:.4~r} Hz");
  const found = y.filter(known);
  const wide = found.reduce((a, b) => Math.max(a, b), 0) > 4 * found.reduce((a, b) => Math.min(a, b), Infinity);
  return {
    data: [
      line("Mode", x, y, colours.accent, {}, { mode: "lines+markers", marker: { size: 3 }, cliponaxis: false, ...tip }),
      band("95%", x, interval(y, stds), colours.band),
      dots("Harmonic", machines.map(([at]) => at), machines.map(([, hertz]) => hertz), { symbol: "x-thin", size: 5, line: { color: colours.second, width: 1 } }, tip),
    ],
    layout: {
      xaxis: { ...axis, nticks: 5 },
      yaxis: { ...LOG_HERTZ, ...(wide ? { dtick: "D2" } : { type: "linear" }), uirevision: `${id}` },
      uirevision: "tracks",
      empty: "No mode has been found yet",
    },
  };
}

/** The poles of each model order, over the singular values of the cross-spectral matrix. */
export function stabilisationDiagram(colours, { stabilisation: diagram, row }) {
  const poles = (name, stable, marker) => {
    const kept = (values) => values?.filter((_, i) => diagram.pole_stable[i] === stable) ?? [];
    const customdata = kept(diagram?.pole_damping_ratio);
    return dots(name, kept(diagram?.pole_frequency), kept(diagram?.pole_order), marker, { customdata, yaxis: "y2", ...hover("%{x:.4~r} Hz, damping %{customdata:.2%}") });
  };
  const spectra = (diagram?.singular_values ?? []).map((values, i) =>
    line("Singular values", diagram.frequency, values, i ? colours.faint : colours.text, { width: 1 }, { showlegend: !i, ...hover("%{y:.2e} at %{x:.3~r} Hz") }),
  );
  const marks = row?.harmonics.map((hertz) => ({ type: "line", yref: "paper", x0: hertz, x1: hertz, y0: 0, y1: 1, line: { color: colours.second, width: 1, dash: "dot" } }));
  // The spectrum reaches far below the first mode, where there is nothing to choose.
  const clipmin = row?.modes.length ? row.modes[0].frequency / 4 : undefined;
  // Sensors that repeat each other leave a singular value near zero, which would flatten the rest.
  const first = diagram?.singular_values[0]?.filter((value) => value > 0).sort((a, b) => a - b) ?? [];
  const lowest = first.length ? first[first.length >> 1] / 300 : undefined;
  return {
    data: [
      ...spectra.reverse(),
      poles("Other pole", false, { symbol: "circle-open", size: 3, color: colours.faint }),
      poles("Mode", true, { size: 4.5, color: colours.accent }),
    ],
    layout: {
      margin: { l: 58, r: 44, t: 24, b: 38 },
      xaxis: { ...LOG_HERTZ, dtick: "D2", autorangeoptions: { clipmin } },
      yaxis: { title: "Density, (m/s²)²/Hz", type: "log", tickformat: ".0e", minorloglabels: "none", dtick: 1, autorangeoptions: { clipmin: lowest } },
      yaxis2: { title: { text: "Model order", standoff: 6, font: { size: 11 } }, overlaying: "y", side: "right", showgrid: false, zeroline: false, fixedrange: true, tickmode: "auto", visible: Boolean(diagram) },
      shapes: marks ?? [],
      uirevision: "poles",
      empty: "Too few samples for a diagram yet",
    },
  };
}
