// The building from the side, swaying with the estimate, with its loads and its sensors.

import { caption } from "../dom.js";
import { CROSS, DOT, Player, layers, roundUp, shape } from "../drawing.js";
import { capital, magnification, quantity } from "../format.js";
import { levelsOf } from "../geometry.js";

const [WIDTH, HEIGHT, TOP, GROUND] = [290, 290, 14, 272];
const [LEFT, RIGHT] = [128, 216]; // of the building at rest
const [SWAY, ARROW] = [34, 62]; // the longest that each is drawn
const MOST_ARROWS = 24;

const MARKS = {
  acceleration: ["●", DOT],
  drift: ["◆", "m0-4.5 4.5 4.5-4.5 4.5-4.5-4.5z"],
  displacement: ["■", "m-3.5-3.5h7v7h-7z"],
  velocity: ["▲", "m0-4 4.5 8h-9z"],
  tilt: ["▼", "m0 4 4.5-8h-9z"],
};

export class Elevation {
  note = caption();
  #scene = null;
  #player;

  constructor(building, units, signal) {
    const levels = levelsOf(building.structure);
    Object.assign(this, { units, sensors: building.sensors, pixelsPerMetre: (GROUND - TOP) / levels.at(-1) });
    this.y = levels.map((level) => GROUND - level * this.pixelsPerMetre);
    this.layers = layers("walls", "slabs", "flagged", "arrows", "sensors", "faulty");
    this.layers.paths.slabs.setAttribute("stroke-width", Math.min(1.2, 20 / levels.length));
    const every = roundUp(Math.max(1, levels.length / 12), [1, 2, 5, 10]);
    const labels = this.y.flatMap((y, floor) => (floor && floor % every === 0 ? [shape("text", { x: 20, y: y + 4 }, floor)] : []));
    this.node = shape(
      "svg",
      { class: "drawing elevation", viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": "The building from the side" },
      shape("path", { class: "rest", d: `M${LEFT} ${GROUND}V${TOP}H${RIGHT}V${GROUND}` }),
      shape("path", { class: "ground", d: `M28 ${GROUND}H${WIDTH - 10}` }),
      ...labels,
      ...this.layers.nodes,
    );
    this.#player = new Player(this.node, signal, (at) => this.#draw(at(this.#scene.block.displacement), at(this.#scene.block.load)));
  }

  /** With a `lag` in seconds it plays the block, that far behind its end; otherwise it holds `pose`. */
  show({ block, pose, sizes, lag, flagged, faulty, partial, twist }) {
    const [sway, load] = [sizes.sway, sizes.load].map((size) => roundUp(size > 1e-9 ? size : 1e-9));
    this.#scene = { block, flagged, faulty, sway, load };
    if (!this.#player.follow(block, lag)) this.#draw(pose?.displacement, pose?.load);
    const kinds = Object.keys(MARKS).filter((kind) => this.sensors.some((sensor) => sensor.quantity === kind));
    const key = [...kinds.map((kind) => `${MARKS[kind][0]}\u00a0${kind}`), ...(faulty.size ? ["✕\u00a0faulty"] : [])];
    const drawn = twist ? `twist is drawn as sway, up to ${quantity(sway, this.units.displacement, 2)}` : `sway ×${magnification(SWAY / sway / this.pixelsPerMetre)}`;
    const scales = `${lag ? capital(drawn) : `Peak ${drawn}`}; a full arrow is ${quantity(load, this.units.load, 2)}. `;
    this.note.textContent = `${sizes.sway ? scales : ""}Sensors: ${key.join(", ")}.${partial}`;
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
    this.layers.draw({
      walls: [`M${floors.map((floor) => at(LEFT, floor)).join("L")}L${floors.map((floor) => at(RIGHT, floor)).reverse().join("L")}`],
      slabs: floors.map((floor) => `M${at(LEFT, floor)}h${RIGHT - LEFT}`),
      flagged: [...flagged].filter((top) => top < floors.length).map(storey),
      arrows: floors.filter((floor) => floor && (floors.length - 1 - floor) % every === 0).map(arrow),
      sensors: marks.map(([sound]) => sound),
      faulty: marks.map(([, broken]) => broken),
    });
  }
}
