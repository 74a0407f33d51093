// Numbers, units and times as people read them. Values arrive in SI units.

export const Z95 = 1.96;
export const known = Number.isFinite;

const unit = (label, size) => ({ label, size });

/** Roughly, in kg. An outline need not give its masses. */
function massOf({ masses, mass_matrix: matrix, heights, plan }) {
  const sum = (values) => values.reduce((total, value) => total + value, 0);
  const given = masses ?? matrix?.map(sum);
  if (!given) return 300 * sum(heights) * (plan ? plan[0] * plan[1] : 600);
  return sum(given.filter((_, i) => i % (given.length / heights.length) === 0));
}

/** Chosen from the building's mass, not from the data, so an axis never changes its unit. */
export function unitsFor({ structure }, rotation = false) {
  const mass = massOf(structure);
  const prefixed = (label, power) => unit(["", "k", "M", "G"][power] + label, 1000 ** power);
  const weight = mass > 3e7 ? 2 : mass > 1e4 ? 1 : 0;
  const [force, length] = rotation ? ["N·m", "mrad"] : ["N", "mm"];
  const [total, moment] = [prefixed(force, weight), prefixed("N·m", rotation ? weight : weight && weight + 1)];
  return {
    load: prefixed(force, Math.min(weight, 1)),
    base_shear: total,
    storey_shear: total,
    overturning_moment: moment,
    base_moment: moment,
    stiffness: rotation ? prefixed("N·m/rad", weight ? 3 : 1) : prefixed("N/m", weight + 1),
    displacement: unit(length, 1e-3),
    drift: unit(length, 1e-3),
    corner_drift: unit("mm", 1e-3),
    tilt: unit("µrad", 1e-6),
    velocity: unit(`${length}/s`, 1e-3),
    acceleration: rotation ? unit("mrad/s²", 1e-3) : unit("m/s²", 1),
    frequency: unit("Hz", 1),
    damping_ratio: unit("%", 0.01),
  };
}

export function number(value, digits = 3) {
  if (!known(value)) return "–";
  if (value && Math.abs(value) < 1e-4) return value.toExponential(1).replaceAll("-", "−");
  const whole = Math.abs(value) >= 10 ** (digits - 1);
  const style = whole
    ? { maximumFractionDigits: 0 }
    : { minimumSignificantDigits: value ? digits : 1, maximumSignificantDigits: digits };
  return value.toLocaleString("en-US", style).replace("-", "−");
}

export const count = (value) => (known(value) ? value.toLocaleString("en-US") : "–");
export const magnification = (times) => (times < 10 ? number(times, 2) : count(Number(times.toPrecision(2))));
export const plural = (n, noun) => `${count(n)} ${noun}${n === 1 ? "" : "s"}`;
export const inUnit = (value, { size }, digits) => number(known(value) ? value / size : null, digits);
export const quantity = (value, as, digits) => (known(value) ? `${inUnit(value, as, digits)} ${as.label}` : "–");

/** A value and the half-width of its 95% interval, both rounded where the latter has two digits. */
export function withInterval(value, std, as) {
  if (!known(value) || !(std > 0)) return [inUnit(value, as, 4), as.label];
  const half = (Z95 * std) / as.size;
  const places = Math.max(0, 1 - Math.floor(Math.log10(half)));
  const fixed = { minimumFractionDigits: places, maximumFractionDigits: places, signDisplay: "negative" };
  const show = (x) => (places > 6 ? number(x) : x.toLocaleString("en-US", fixed).replace("-", "−"));
  return [show(value / as.size), `± ${show(half)} ${as.label}`];
}

export const uncertain = (value, std, as) => (known(value) ? withInterval(value, std, as).join(" ") : "–");

export function change(value, reference) {
  if (!known(value) || !known(reference)) return "–";
  const percent = 100 * (value / reference - 1);
  return `${percent < 0 ? "−" : "+"}${Math.abs(percent).toFixed(1)}%`.replace(/^.0\.0%$/, "0.0%");
}

// A record without a clock counts seconds from 0, which would otherwise read as 1970.
export const isDate = (seconds) => seconds > 1e8;
export const iso = (seconds) => new Date(seconds * 1000).toISOString().slice(0, -1);

export function moment(seconds) {
  if (!known(seconds)) return "–";
  return isDate(seconds) ? `${iso(seconds).slice(0, 19).replace("T", " ")} UTC` : `${seconds.toFixed(2)} s`;
}

export function duration(seconds) {
  const spans = [[86400, "days"], [3600, "h"], [60, "min"]];
  const [size, label] = spans.find(([length]) => seconds >= 2 * length) ?? [1, "s"];
  return `${count(Math.max(0, Math.round(seconds / size)))} ${label}`;
}

export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
const NAMES = { base_shear: "total load", overturning_moment: "moment of the loads" };
export const nameOf = (field) => capital(NAMES[field] ?? field.replaceAll("_", " "));
export const sentence = (text) => capital(text) + (text.endsWith(".") ? "" : ".");

export function describe({ id, name, structure, sensors, sample_rate: rate, estimator }) {
  const height = structure.heights.reduce((sum, value) => sum + value, 0);
  const storeys = `${plural(structure.heights.length, "storey")}, ${number(height)} m`;
  const plan = structure.plan && `${number(structure.plan[0])} by ${number(structure.plan[1])} m in plan`;
  return [name && id, storeys, plan, `${plural(sensors.length, "sensor")} at ${rate} Hz`, estimator.method].filter(Boolean).join(" · ");
}
