// Sensor health, and what became of the packets.

import { badge, caption, prose, table } from "../dom.js";
import { capital, count, duration, known, moment, number, plural, quantity } from "../format.js";

// A sensor with one of the milder faults is corrected and still used.
const TONES = { ok: "good", waiting: "idle", dead: "alarm", stuck: "alarm", unresponsive: "alarm", misscaled: "alarm", misdirected: "alarm" };
const WEATHER_UNITS = { temperature: " °C", humidity: "%", wind_speed: " m/s", wind_direction: "° from x" };

export function faultySensors(status) {
  const faulty = Object.entries(status.sensors ?? {}).filter(([, health]) => TONES[health.status] === "alarm");
  return new Set(faulty.map(([name]) => name));
}

export function sensorHealth(building, status, units) {
  const health = new Map(Object.entries(status.sensors ?? {}));
  const sensors = building.sensors.map((sensor) => ({ ...sensor, health: health.get(sensor.name) ?? { status: "waiting" } }));
  const troubled = ({ health }) => (health.status === "ok" ? 0 : 1);
  const rows = sensors.sort((a, b) => troubled(b) - troubled(a)).map(({ name, quantity: kind, floor, direction, health }) => [
    prose(name),
    badge(TONES[health.status] ?? "warning", health.status === "ok" ? "OK" : capital(health.status)),
    `${capital(kind)}, ${floor ? `${kind === "drift" ? "storey" : "floor"} ${floor}` : "ground"}${known(direction) ? `, at ${direction}°` : direction ? `, along ${direction}` : ""}`,
    health.samples ? `${number((100 * health.missing) / health.samples, 2)}%` : "–",
    count(health.spikes),
    count(health.clipped),
    quantity(health.noise, units[kind], 2),
  ]);
  return [table(["Sensor", "Status", "Measures", "Missing", "Spikes", "Clipped", "Noise"], rows), caption(streamSummary(status)), ...weather(status)];
}

function weather({ environment }) {
  return Object.entries(environment ?? {}).map(([name, { quantity: kind, value, time, implausible }]) => {
    const reading = known(value) ? `${value.toFixed(1)}${WEATHER_UNITS[kind]} at ${moment(time)}` : "no reading yet";
    return caption(`${name} (${kind.replace("_", " ")}): ${reading}${implausible ? `; ${plural(implausible, "implausible reading")} dropped` : ""}.`);
  });
}

function streamSummary({ stream, rejected_packets: rejected }) {
  if (!stream?.samples) return "";
  const faults = [
    stream.gaps && `${plural(stream.gaps, "gap")} (${duration(stream.gap_seconds)} in all)`,
    stream.late_samples && `${plural(stream.late_samples, "sample")} too late to use`,
    stream.repeated_samples && plural(stream.repeated_samples, "repeated sample"),
    stream.stray_samples && plural(stream.stray_samples, "stray sample"),
    stream.clock_steps && plural(stream.clock_steps, "clock step"),
    rejected && plural(rejected, "refused packet"),
  ].filter(Boolean);
  return `${plural(stream.samples, "sensor sample")}; ${faults.join(", ") || "no gaps, and none late"}.`;
}
