// Figures over time, and over frequency.

import { column, extremes } from "../blocks.js";
import { isDate, iso, known, nameOf } from "../format.js";
import { band, hover, interval, line, scaled } from "./traces.js";

const SI = { acceleration: "(m/s²)²/Hz", velocity: "(m/s)²/Hz", displacement: "m²/Hz", drift: "m²/Hz" };
const MOST_OTHERS = 20;

const label = (field, unit) => `${nameOf(field)} (${unit.label})`;

/** Dates go to plotly as text, which it shows unchanged; numbers it would turn into local time. */
export function timeAxis(start, end) {
  const dated = isDate(end);
  const place = (time) => (dated && known(time) ? iso(time) : time);
  const axis = { title: dated ? "Time (UTC)" : "Time (s)", type: dated ? "date" : "linear", zeroline: false };
  // One line of label, where plotly would add the date below and run into the title.
  const formats = [[1000, "%H:%M:%S.%L"], [6e4, "%H:%M:%S"], [6 * 36e5, "%H:%M"], [864e5, "%e %b %H:%M"], [null, "%e %b %Y"]];
  if (dated) {
    axis.hoverformat = "%Y-%m-%d %H:%M:%S.%L";
    axis.tickformatstops = formats.map(([below, value], i) => ({ dtickrange: [formats[i - 1]?.[0] ?? null, below && below - 1], value }));
  }
  return { place, axis: { ...axis, tickangle: 0, ...(start < end && { range: [place(start), place(end)] }) } };
}

/** Row numbers with null at each gap in time, so that no line bridges missing data. */
export function withBreaks(time, least) {
  const steps = time.slice(1).map((value, i) => value - time[i]).sort((a, b) => a - b);
  const longest = Math.max(least, 5 * steps[Math.floor(0.9 * (steps.length - 1))]);
  return time.flatMap((value, i) => (value - time[i - 1] > longest ? [null, i] : [i]));
}

function estimateTraces(colours, block, { field, index, unit, place, gap, width }) {
  const rows = withBreaks(block.time, gap);
  const pick = (values) => rows.map((i) => values[i] ?? null);
  const x = pick(block.time).map(place);
  const values = (name, which) => pick(scaled(column(block[name], which), unit));
  const y = values(field, index);
  const mode = rows.length === 1 ? "markers" : "lines";
  const traces = [
    line("Estimate", x, y, colours.accent, { width }, { mode, ...hover(`%{x}<br>%{y:.4~r} ${unit.label}`) }),
    band("95%", x, interval(y, values(`${field}_std`, index)), colours.band),
  ];
  return { traces, x, values };
}

function level(name, axis, values, color, dash) {
  const ends = axis.range ?? [];
  const [x, y] = [values.flatMap(() => [...ends, null]), values.flatMap((value) => [value, value, null])];
  return line(name, ends.length ? x : [], y, color, { dash, width: 1.3 }, { hoverinfo: "skip" });
}

/** Keep an axis near these lists of values: within a share of their span, and `extra`. */
export function within(lists, unit, share, extra = 0) {
  const { low: [low], high: [high] } = extremes(...lists);
  const margin = share * (high - low) + extra;
  const [clipmin, clipmax] = scaled([low - margin, high + margin], unit);
  return margin > 0 ? { clipmin, clipmax } : {};
}

/** A line at each alarm, but only one for those too close to tell apart. */
function alarmMarks(colours, times, start, end, place) {
  const apart = [];
  for (const time of times.toSorted((a, b) => a - b)) {
    if (time >= start && time <= end && !(time - apart.at(-1) < 0.02 * (end - start))) apart.push(time);
  }
  const style = { type: "line", layer: "below", yref: "paper", y0: 0, y1: 1, line: { color: colours.alarm, width: 1, dash: "dot" } };
  const name = { textposition: "end", textangle: 0, yanchor: "top", padding: 3, font: { color: colours.alarm, size: 10 } };
  return apart.map((time, i) => {
    const crowded = time - (apart[i - 1] ?? -Infinity) < 0.12 * (end - start);
    const xanchor = time - start < 0.12 * (end - start) ? "left" : "right";
    return { ...style, x0: place(time), x1: place(time), label: { ...name, xanchor, text: crowded ? "" : "Alarm" } };
  });
}

/** Shade, and name, the spans in which the parameters had not converged. */
function doubtMarks(colours, spans, start, end, place) {
  const style = { type: "rect", layer: "below", yref: "paper", y0: 0, y1: 1, fillcolor: colours.shade, line: { width: 0 } };
  const name = { textposition: "bottom left", padding: 3, font: { color: colours.warning, size: 10 } };
  const shown = spans.map(([from, to]) => [Math.max(from, start), Math.min(to, end)]).filter(([from, to]) => from < to);
  return shown.map(([from, to], i) => ({ ...style, x0: place(from), x1: place(to), label: { ...name, text: i ? "" : "Not converged" } }));
}

/** A load or a motion: detailed where `estimates` reach, and as ten-minute `statistics` elsewhere. */
export function responseSeries(colours, { view, field, index, unit, limit, alarms = [], unconverged = [] }) {
  const { place, axis } = timeAxis(view.start, view.end);
  const data = estimateTraces(colours, view.estimates, { field, index, unit, place, gap: 0, width: 1.1 }).traces;
  if (view.statistics?.time.length) {
    const { time, end } = view.statistics;
    const spans = time.flatMap((start, i) => [...(start - end[i - 1] > 1 ? [[]] : []), [i, start], [i, end[i]]]);
    const x = spans.map(([, at]) => place(at) ?? null);
    const measure = (name) => {
      const values = scaled(column(view.statistics[`${field}_${name}`], index), unit);
      return spans.map(([i]) => values[i] ?? null);
    };
    data.unshift(
      band("Lowest to highest", x, [measure("min"), measure("max")], colours.faint),
      line("Mean", x, measure("mean"), colours.text, { width: 1 }, hover(`%{x}<br>%{y:.4~r} ${unit.label}`)),
    );
  }
  const [values, stds] = [field, `${field}_std`].map((name) => column(view.estimates[name], index));
  const spans = ["min", "max"].map((name) => column(view.statistics?.[`${field}_${name}`], index));
  // A limit far above the motion would flatten it.
  const limits = known(limit) && extremes(values, ...spans).peak[0] > limit / 4 ? (field === "corner_drift" ? [limit] : [limit, -limit]) : [];
  data.push(level("Limit", axis, scaled(limits, unit), colours.alarm, "dash"));
  // So would the band of a filter's first instants: the usual band fits, and a far wider one runs off.
  const usual = stds.filter(known).sort((a, b) => a - b)[Math.floor(0.9 * stds.length)] ?? 0;
  const autorangeoptions = within([values, ...spans, limits], unit, 0.25, 2.2 * usual);
  const yaxis = { title: label(field, unit), uirevision: `${field}${index}${view.start}`, autorangeoptions };
  const shapes = [...doubtMarks(colours, unconverged, view.start, view.end, place), ...alarmMarks(colours, alarms, view.start, view.end, place)];
  return { data, layout: { xaxis: axis, yaxis, shapes, uirevision: view.live ? undefined : `${view.start}` } };
}

/** One storey's or mode's parameter. With `others`, the rest are drawn faintly behind it. */
export function parameterSeries(colours, { block, field, index, unit, baseline, others = false, alarms = [], unconverged = [] }) {
  const [start, end] = [block.time[0], block.time.length > 1 ? block.time.at(-1) : block.time[0] + 60];
  const { place, axis } = timeAxis(start, end);
  const { traces, x, values } = estimateTraces(colours, block, { field, index, unit, place, gap: 1800, width: 2 });
  const count = block[field]?.[0]?.length ?? 0;
  const withOthers = others && count > 1 && count <= MOST_OTHERS;
  // The starting model's band would flatten all that follows, so it may run off the chart.
  const [own, stds] = [field, `${field}_std`].map((name) => column(block[name], index));
  const shown = [withOthers ? block[field].flat() : own, ...interval(own.slice(1), stds.slice(1)), [baseline]];
  const autorangeoptions = own.length > 1 ? within(shown, unit, 0.1) : {};
  if (autorangeoptions.clipmin < 0) autorangeoptions.clipmin = 0;
  traces[0].showlegend = false;
  if (withOthers) {
    const rest = [...Array(count).keys()].filter((other) => other !== index);
    const [xs, ys] = [rest.flatMap(() => [...x, null]), rest.flatMap((other) => [...values(field, other), null])];
    traces.unshift(line("Others", xs, ys, colours.faint, { width: 0.8 }, { hoverinfo: "skip", legendrank: 2000 }));
  }
  if (known(baseline)) traces.push(level("Baseline", axis, scaled([baseline], unit), colours.second, "dash"));
  const shapes = [...doubtMarks(colours, unconverged, start, end, place), ...alarmMarks(colours, alarms, start, end, place)];
  const yaxis = { title: label(field, unit), zeroline: false, uirevision: index + 1, autorangeoptions };
  return { data: traces, layout: { xaxis: { ...axis, nticks: 5 }, yaxis, shapes, uirevision: field } };
}

export function spectrum(colours, { spectra, sensor, missing }) {
  const index = spectra?.sensors.indexOf(sensor.name) ?? -1;
  const trace = (name, kind, color, style) => {
    const y = spectra?.[kind][index] ?? [];
    return line(name, y.some(known) ? spectra.frequency : [], y, color, style, hover(`${name}: %{y:.2e} at %{x:.3~r} Hz`));
  };
  return {
    data: [
      trace("Measured", "measured", colours.accent, { width: 1.2 }),
      trace("Modelled", "modelled", colours.second, { width: 1.8, dash: "dash" }),
    ],
    layout: {
      xaxis: { title: "Frequency (Hz)", type: "log", dtick: "D2", minorloglabels: "complete", tickformat: "~g" },
      yaxis: { title: `Density, ${SI[sensor.quantity]}`, type: "log", tickformat: ".0e", minorloglabels: "none", nticks: 6 },
      uirevision: `${index}`,
      empty: spectra ? "No spectrum for this sensor" : missing,
    },
  };
}
