// The cards about loads and motion.

import { column, extremes, rowAt, settled } from "../blocks.js";
import { Chart } from "../charts/chart.js";
import { driftProfile, loadProfile } from "../charts/profiles.js";
import { responseSeries } from "../charts/series.js";
import { caption, card, element, fill, numbered, select } from "../dom.js";
import { duration, known, nameOf } from "../format.js";
import { alarmTimes } from "./alarms.js";
import { Elevation } from "./elevation.js";
import { modesOf } from "./modes.js";
import { planCard } from "./plan.js";
import { frequencyTile, responseTiles } from "./tiles.js";
import { driftNotes, overlaps, spansFor } from "./trust.js";

const MOTIONS = ["displacement", "velocity", "acceleration", "drift", "load"];

export function responseCards(building, direction, signal, redraw) {
  const [floors, { units, spatial }] = [building.structure.heights.length, direction];
  const plan = spatial && planCard(building, signal, redraw);
  const elevation = new Elevation(building, units, signal);
  const [loads, drifts] = ["Floor loads", "Drift by storey"].map((label) => new Chart(label, { signal, tall: true }));
  const [total, motion, shear, moment] = ["Total load", "Floor motion", "Storey shear", "Base moment"].map((label) => new Chart(label, { signal }));
  const [loadNote, driftNote, totalNote, motionNote, shearNote, momentNote] = Array.from({ length: 6 }, () => caption());
  const storey = select("Storey carrying it", numbered("Storey", floors), redraw);
  const floor = select("Floor", numbered("Floor", floors).reverse(), redraw);
  const kind = select("Quantity", [...MOTIONS, ...(spatial ? ["corner_drift"] : [])].map((name) => [name, nameOf(name)]), redraw);
  const tiles = element("div.tiles");

  function update({ view, whole, status, modes, alarms, flagged, faulty, unconverged, lag }) {
    const { estimates, statistics, live } = view;
    const ranges = {};
    const settling = Math.max(1 / (view.parameters.frequency?.[0]?.[0] ?? 1), 0.5, 16 / building.sample_rate);
    // The statistics have no corners, and the centre's drift is the least that a corner's can be.
    const stored = (name) => ["min", "max"].map((measure) => statistics[`${name.replace("corner_", "")}_${measure}`]);
    const range = (name) => (ranges[name] ??= extremes(settled(estimates, name, settling, building.stream.max_gap), ...stored(name)));
    const row = live ? rowAt(estimates, -1) : null;
    const [drift, limits] = [range(direction.drift).peak, status.limits ?? {}];
    const span = live ? `the last ${duration(view.end - view.start)} of data` : "this range";
    const partial = status.static_observed === false ? " Dynamic part only." : "";
    const [field, index] = [kind.value === "corner_drift" ? direction.drift : kind.value, Number(floor.value)];
    const marked = alarmTimes(alarms, "drift", "comfort");
    const limit = { [direction.drift]: limits.drift?.[index], acceleration: limits.comfort }[field];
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
    elevation.show({ block: estimates, pose, sizes, lag: live ? lag : 0, flagged, faulty, partial, twist: direction.rotation });
    if (plan) plan.update({ block: whole.estimates, peak: peakPose(whole, floors), lag: live ? lag : 0, faulty });
    loads.show(inputs, (colours) =>
      loadProfile(colours, { floors, unit: units.load, name: "Latest", load: row?.load, std: row?.load_std, ...load }),
    );
    drifts.show(inputs, (colours) =>
      driftProfile(colours, { floors, unit: units.drift, peak: drift, std: drift.map((_, i) => atPeak(direction.drift, i).std), limit: limits.drift }),
    );
    total.show(inputs, (colours) => responseSeries(colours, { view, field: "base_shear", unit: units.base_shear, alarms: marked, unconverged: unconverged.modes }));
    const internal = (name, at) => (colours) =>
      responseSeries(colours, { view: { ...view, statistics: null }, field: name, index: at, unit: units[name], alarms: marked, unconverged: unconverged.modes });
    shear.show([...inputs, storey.value], internal("storey_shear", Number(storey.value)));
    moment.show(inputs, internal("base_moment"));
    motion.show([...inputs, field, index], (colours) =>
      responseSeries(colours, { view, field, index, unit: units[field], limit, alarms: marked, unconverged: spansFor(unconverged, field) }),
    );

    const measured = building.sensors.some((sensor) => sensor.floor === index + 1 && sensor.quantity === field && direction.measures(sensor) && !faulty.has(sensor.name));
    fill(loadNote, `Dotted: the lowest and highest of ${span}.${partial}`);
    const [corner, early] = [direction.drift === "corner_drift", statistics.time.length > 0];
    const where = corner ? `, at the worst corner${early ? ", or at the centre where only statistics are kept" : ""}` : "";
    fill(driftNote, `The peak of ${span}${where}.${limits.drift || !drift.length || direction.rotation ? "" : " No limit is set."}${partial}`, driftNotes(status));
    fill(totalNote, `The sum of the floor ${direction.rotation ? "torques" : "loads"}.${partial}`);
    const kept = early ? " Only where full-rate results are kept." : "";
    fill(shearNote, `The ${direction.rotation ? "torque" : "force"} that the storey carries: the loads above it, less their inertia.${partial}${kept}`);
    fill(momentNote, `The ${direction.rotation ? "torque" : "overturning moment"} that the base carries.${partial}${kept}`);
    fill(motionNote, measured ? "A sensor measures this." : "No sensor measures this: it is estimated from the others.", field === "acceleration" || field === "velocity" ? "" : partial);
    const latest = row && { ...row, doubtful: overlaps(unconverged.modes, row.time) };
    fill(tiles, responseTiles({ floors, direction, peaks, atPeak, status, row: latest }), frequencyTile(building, whole, status, units, modesOf(view, modes)));
  }

  return {
    tiles,
    profiles: [
      card("quarter", "Elevation", [], elevation.node, elevation.note),
      card("quarter", "Floor loads", [], loads.node, loadNote),
      card("quarter", "Drift by storey", [], drifts.node, driftNote),
    ],
    plan: plan?.node,
    series: [
      card("half", "Total load", [], total.node, totalNote),
      card("half", "Floor motion", [floor, kind], motion.node, motionNote),
      card("half", "Storey shear", [storey], shear.node, shearNote),
      card("half", "Base moment", [], moment.node, momentNote),
    ],
    update,
  };
}

/** Each floor's [x, y, rotation], each at its value furthest from zero. */
function peakPose({ estimates, statistics }, floors) {
  const lists = [estimates.displacement, statistics.displacement_min, statistics.displacement_max];
  const { low, high } = extremes(...lists.map((rows) => rows?.map((row) => row.flat())));
  const peak = low.map((value, i) => (-value > high[i] ? value : high[i]));
  return peak.length === 3 * floors ? Array.from({ length: floors }, (_, floor) => peak.slice(3 * floor, 3 * floor + 3)) : [];
}
