// The cards about loads and motion.

import { column, extremes, rowAt, settled } from "../blocks.js";
import { Chart } from "../charts/chart.js";
import { driftProfile, loadProfile } from "../charts/profiles.js";
import { responseSeries } from "../charts/series.js";
import { caption, card, element, fill, numbered, select } from "../dom.js";
import { capital, duration, known } from "../format.js";
import { alarmTimes } from "./alarms.js";
import { Elevation } from "./elevation.js";
import { frequencyTile, responseTiles } from "./tiles.js";
import { overlaps, spansFor } from "./trust.js";

const MOTIONS = ["displacement", "velocity", "acceleration", "drift", "load"];

export function responseCards(building, units, signal, redraw) {
  const floors = building.structure.heights.length;
  const elevation = new Elevation(building, units, signal);
  const [loads, drifts] = ["Floor loads", "Drift by storey"].map((label) => new Chart(label, { signal, tall: true }));
  const [shear, motion] = ["Base shear", "Floor motion"].map((label) => new Chart(label, { signal }));
  const [loadNote, driftNote, shearNote, motionNote] = [caption(), caption(), caption(), caption()];
  const floor = select("Floor", numbered("Floor", floors).reverse(), redraw);
  const kind = select("Quantity", MOTIONS.map((name) => [name, capital(name)]), redraw);
  const tiles = element("div.tiles");

  function update({ view, status, alarms, flagged, faulty, unconverged, lag }) {
    const { estimates, statistics, live } = view;
    const ranges = {};
    const settling = Math.max(1 / (view.parameters.frequency?.[0]?.[0] ?? 1), 0.5, 16 / building.sample_rate);
    const range = (name) =>
      (ranges[name] ??= extremes(settled(estimates, name, settling, building.stream.max_gap), statistics[`${name}_min`], statistics[`${name}_max`]));
    const row = live ? rowAt(estimates, -1) : null;
    const [drift, limits] = [range("drift").peak, status.limits ?? {}];
    const span = live ? `the last ${duration(view.end - view.start)} of data` : "this range";
    const partial = status.static_observed === false ? " Dynamic part only." : "";
    const [field, index] = [kind.value, Number(floor.value)];
    const marked = alarmTimes(alarms, "drift", "comfort");
    const limit = { drift: limits.drift?.[index], acceleration: limits.comfort }[field];
    const inputs = [estimates, marked.length, `${limits.drift}`, `${Object.values(unconverged).join(";")}`];
    const peaks = (name) => range(name).peak;
    // A peak that only the statistics hold has no std, and its time is known only to be in the range.
    const atPeak = (name, i) => {
      const [values, stds] = [name, `${name}_std`].map((key) => column(estimates[key], name === "base_shear" ? undefined : i));
      const at = values.findIndex((value) => Math.abs(value) === peaks(name)[i]);
      const when = at < 0 ? [view.start, estimates.time[0] ?? view.end] : [estimates.time[at]];
      return { std: stds[at], doubtful: overlaps(spansFor(unconverged, name), ...when) };
    };

    const [sway, load] = [range("displacement"), range("load")];
    const sizes = { sway: Math.max(0, ...sway.peak.filter(known)), load: Math.max(0, ...load.peak.filter(known)) };
    // Thinned rows of the past are not instants, so it is shown by its extremes.
    const side = sway.high.at(-1) >= -sway.low.at(-1) ? "high" : "low";
    const pose = live ? row : { displacement: sway[side], load: load[side] };
    elevation.show({ block: estimates, pose, sizes, lag: live ? lag : 0, flagged, faulty, partial });
    loads.show(inputs, (colours) =>
      loadProfile(colours, { floors, unit: units.load, name: "Latest", load: row?.load, std: row?.load_std, ...load }),
    );
    drifts.show(inputs, (colours) =>
      driftProfile(colours, { floors, unit: units.drift, peak: drift, std: drift.map((_, i) => atPeak("drift", i).std), limit: limits.drift }),
    );
    shear.show(inputs, (colours) => responseSeries(colours, { view, field: "base_shear", unit: units.base_shear, alarms: marked, unconverged: unconverged.modes }));
    motion.show([...inputs, field, index], (colours) =>
      responseSeries(colours, { view, field, index, unit: units[field], limit, alarms: marked, unconverged: spansFor(unconverged, field) }),
    );

    const measured = building.sensors.some((sensor) => sensor.floor === index + 1 && sensor.quantity === field && !faulty.has(sensor.name));
    fill(loadNote, `Dotted: the lowest and highest of ${span}.${partial}`);
    fill(driftNote, `The peak of ${span}.${limits.drift || !drift.length ? "" : " No limit is set."}${partial}`);
    fill(shearNote, `The sum of the floor loads.${partial}`);
    fill(motionNote, measured ? "A sensor measures this." : "No sensor measures this: it is estimated from the others.", field === "acceleration" || field === "velocity" ? "" : partial);
    const latest = row && { ...row, doubtful: overlaps(unconverged.modes, row.time) };
    fill(tiles, responseTiles({ floors, units, peaks, atPeak, status, row: latest }), frequencyTile(building, view, status, units));
  }

  return {
    tiles,
    profiles: [
      card("quarter", "Elevation", [], elevation.node, elevation.note),
      card("quarter", "Floor loads", [], loads.node, loadNote),
      card("quarter", "Drift by storey", [], drifts.node, driftNote),
    ],
    series: [card("half", "Base shear", [], shear.node, shearNote), card("half", "Floor motion", [floor, kind], motion.node, motionNote)],
    update,
  };
}
