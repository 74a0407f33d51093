// The building from the side, swaying with the estimate, with its loads and its sensors.

import { caption } from "../dom.js";
import { count, number, quantity } from "../format.js";

const [WIDTH, HEIGHT, TOP, GROUND] = [290, 290, 14, 272];
const [LEFT, RIGHT] = [128, 216]; // of the building at rest
const [SWAY, ARROW] = [34, 62]; // the longest that each is drawn
const FRAME = 1000 / 20; // ms
const MOST_ARROWS = 24;

const MARKS = {
  acceleration: ["●", "m-3.5 0a3.5 3.5 0 1 0 7 0a3.5 3.5 0 1 0-7 0"],
  drift: ["◆", "m0-4.5 4.5 4.5-4.5 4.5-4.5-4.5z"],
  displacement: ["■", "m-3.5-3.5h7v7h-7z"],
  velocity: ["▲", "m0-4 4.5 8h-9z"],
};
const CROSS = "m-4-4 8 8m0-8-8 8";

function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => node.setAttribute(name, value));
  node.append(...children);
  return node;
}

/** The next round number: a scale then seldom changes. */
function roundUp(value, factors = [1, 1.5, 2, 3, 4, 6, 8, 10]) {
  const power = 10 ** Math.floor(Math.log10(value));
  return factors.find((factor) => factor * power >= value) * power;
}

export class Elevation {
  note = caption();
  #scene = null;
  #playhead = -Infinity;
  #seen = false;

  constructor(building, units, signal) {
    const levels = [0];
    building.structure.heights.forEach((height) => levels.push(levels.at(-1) + height));
    Object.assign(this, { units, sensors: building.sensors, pixelsPerMetre: (GROUND - TOP) / levels.at(-1) });
    this.y = levels.map((level) => GROUND - level * this.pixelsPerMetre);
    const names = ["walls", "slabs", "flagged", "arrows", "sensors", "faulty"];
    this.layers = Object.fromEntries(names.map((name) => [name, shape("path", { class: name })]));
    this.layers.slabs.setAttribute("stroke-width", Math.min(1.2, 20 / levels.length));
    const every = roundUp(Math.max(1, levels.length / 12), [1, 2, 5, 10]);
    const labels = this.y.flatMap((y, floor) => (floor && floor % every === 0 ? [shape("text", { x: 20, y: y + 4 }, floor)] : []));
    this.node = shape(
      "svg",
      { class: "elevation", viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": "The building from the side" },
      shape("path", { class: "rest", d: `M${LEFT} ${GROUND}V${TOP}H${RIGHT}V${GROUND}` }),
      shape("path", { class: "ground", d: `M28 ${GROUND}H${WIDTH - 10}` }),
      ...labels,
      ...Object.values(this.layers),
    );
    const watcher = new IntersectionObserver((entries) => (this.#seen = entries.at(-1).isIntersecting));
    watcher.observe(this.node);
    let last = performance.now();
    const timer = setInterval(() => {
      const now = performance.now();
      if (this.#seen && !document.hidden && this.#scene?.lag) this.#play((now - last) / 1000);
      last = now;
    }, FRAME);
    signal.addEventListener("abort", () => {
      clearInterval(timer);
      watcher.disconnect();
    });
  }

  /** With a `lag` in seconds it plays the block, that far behind its end; otherwise it holds `pose`. */
  show({ block, pose, sizes, lag, flagged, faulty, partial }) {
    const [sway, load] = [sizes.sway, sizes.load].map((size) => roundUp(size > 1e-9 ? size : 1e-9));
    const still = matchMedia("(prefers-reduced-motion: reduce)").matches || block.time.length < 2;
    this.#scene = { block, flagged, faulty, sway, load, lag: still ? 0 : lag };
    if (!this.#scene.lag) this.#draw(pose?.displacement, pose?.load);
    else this.#play(0, true);
    const kinds = Object.keys(MARKS).filter((kind) => this.sensors.some((sensor) => sensor.quantity === kind));
    const key = [...kinds.map((kind) => `${MARKS[kind][0]}\u00a0${kind}`), ...(faulty.size ? ["✕\u00a0faulty"] : [])];
    const times = Number((SWAY / sway / this.pixelsPerMetre).toPrecision(2));
    const scales = `${lag ? "Sway" : "Peak sway"} ×${times < 10 ? number(times, 2) : count(times)}; a full arrow is ${quantity(load, this.units.load, 2)}. `;
    this.note.textContent = `${sizes.sway ? scales : ""}Sensors: ${key.join(", ")}.${partial}`;
  }

  /** Rows arrive in bursts. Chasing the newest at a speed that grows with the distance evens them out. */
  #play(elapsed, always = false) {
    const { block, lag } = this.#scene;
    const end = block.time.at(-1);
    if (!(this.#playhead >= block.time[0] && end - this.#playhead < 20 * lag)) this.#playhead = Math.max(block.time[0], end - lag);
    if (end - this.#playhead < 1e-3 && !always) return;
    this.#playhead += (end - this.#playhead) * Math.min(1, elapsed / lag);
    const i = Math.min(block.time.findLastIndex((time) => time <= this.#playhead), block.time.length - 2);
    const share = (this.#playhead - block.time[i]) / (block.time[i + 1] - block.time[i]);
    const between = (rows) => rows[i].map((value, floor) => value + share * (rows[i + 1][floor] - value));
    this.#draw(between(block.displacement), between(block.load));
  }

  #draw(displacement = [], load = []) {
    const { flagged, faulty, sway, load: fullLoad } = this.#scene;
    const shift = this.y.map((_, floor) => ((displacement[floor - 1] ?? 0) / sway) * SWAY);
    const at = (x, floor) => `${(x + shift[floor]).toFixed(1)} ${this.y[floor].toFixed(1)}`;
    const floors = [...this.y.keys()];
    const every = Math.ceil(floors.length / MOST_ARROWS);
    const arrow = (floor) => {
      // In a tall building one arrow stands for the largest load among its neighbours.
      const near = load.slice(Math.max(0, floor - every), floor);
      const length = (near.reduce((a, b) => (Math.abs(b) > Math.abs(a) ? b : a), 0) / fullLoad) * ARROW;
      const [tip, barb] = [LEFT - 7 + Math.min(length, 0), Math.sign(length) * Math.min(4, Math.abs(length))];
      return Math.abs(length) < 1 ? "" : `M${at(tip - length, floor)}L${at(tip, floor)}m${-barb} -3l${barb} 3l${-barb} 3`;
    };
    const storey = (top) =>
      `M${at(LEFT, top)}L${at(RIGHT, top)}L${at(RIGHT, top - 1)}L${at(LEFT, top - 1)}z` +
      `M${at(LEFT, top)}L${at(RIGHT, top - 1)}M${at(RIGHT, top)}L${at(LEFT, top - 1)}`;
    const taken = floors.map(() => 0);
    const marks = this.sensors.map(({ name, quantity: kind, floor }) => {
      const place = `M${at(RIGHT + 11 + 11 * Math.min(taken[floor]++, 3), floor)}`;
      return faulty.has(name) ? ["", place + CROSS] : [place + MARKS[kind][1], ""];
    });
    const paths = {
      walls: [`M${floors.map((floor) => at(LEFT, floor)).join("L")}L${floors.map((floor) => at(RIGHT, floor)).reverse().join("L")}`],
      slabs: floors.map((floor) => `M${at(LEFT, floor)}h${RIGHT - LEFT}`),
      flagged: [...flagged].filter((top) => top < floors.length).map(storey),
      arrows: floors.filter((floor) => floor && (floors.length - 1 - floor) % every === 0).map(arrow),
      sensors: marks.map(([sound]) => sound),
      faulty: marks.map(([, broken]) => broken),
    };
    Object.entries(paths).forEach(([name, parts]) => this.layers[name].setAttribute("d", parts.join("")));
  }
}
