// One mode, swinging: the whole building where the model has that mode, and what each sensor measured.

import { DOT, animate, layers, point, polyline, reducedMotion, shape } from "../drawing.js";
import { known } from "../format.js";
import { corners, headingOf, isSpatial, levelsOf, shiftAt } from "../geometry.js";

const SIZE = 290;
const [TALL, WIDE, SWAY] = [205, 150, 22]; // the longest that each is drawn
const PERIOD = 2; // s, whatever the mode's own
const [AROUND, ABOVE] = [0.5, 0.42]; // rad: where a spatial building is seen from
const MOST_FLOORS = 20;

export class ModeShape {
  #mode = null;
  #phase = 0;

  constructor(building, signal) {
    const { structure, sensors } = building;
    const [spatial, levels] = [isSpatial(building), levelsOf(structure)];
    const plan = structure.plan ?? [1, 0];
    // The height has a scale of its own, so that neither a tower nor a shed becomes a line.
    const [across, up] = [(spatial ? WIDE : WIDE / 2) / Math.hypot(...plan), (spatial ? TALL : 1.2 * TALL) / levels.at(-1)];
    const [cos, sin, tilt] = spatial ? [Math.cos(AROUND), Math.sin(AROUND), Math.sin(ABOVE)] : [1, 0, 0];
    this.place = ([x, y], floor) => [
      SIZE / 2 + across * (x * cos + y * sin),
      SIZE / 2 - up * (levels[floor] - levels.at(-1) / 2) - across * tilt * (y * cos - x * sin),
    ];
    Object.assign(this, { spatial, sensors, floors: [...levels.keys()], outline: corners(plan), reach: SWAY / across });
    this.layers = layers("rest", "walls", "slabs", "arrows", "sensors");
    this.layers.draw({ rest: this.#edges((at, floor) => this.place(at, floor), [0, structure.heights.length]) });
    this.node = shape("svg", { class: "drawing", viewBox: `0 0 ${SIZE} ${SIZE}`, role: "img", "aria-label": "The mode's shape" }, ...this.layers.nodes);
    animate(this.node, signal, (elapsed) => {
      if (!this.#mode || reducedMotion()) return;
      this.#phase += (2 * Math.PI * elapsed) / PERIOD;
      this.#draw();
    });
    addEventListener("beforeprint", () => this.show(this.#mode, 0), { signal });
  }

  show(mode, phase = this.#phase) {
    [this.#mode, this.#phase] = [mode, phase];
    this.#draw();
  }

  #edges(place, slabs) {
    const columns = this.outline.map((at) => polyline(this.floors.map((floor) => place(at, floor))));
    return [...columns, ...slabs.map((floor) => `${polyline(this.outline.map((at) => place(at, floor)))}z`)];
  }

  #draw() {
    const { shape: measured = {}, building_shape: whole } = this.#mode ?? {};
    const motions = whole && [[0, 0, 0], ...whole.map((floor) => (this.spatial ? floor : [floor, 0, 0]))];
    const sizes = motions?.flatMap((motion) => this.outline.map((at) => Math.hypot(...shiftAt(at, motion)))) ?? [];
    const times = (Math.cos(this.#phase) * this.reach) / Math.max(1, ...sizes);
    const shifted = (at, shift, floor) => this.place([at[0] + times * shift[0], at[1] + times * shift[1]], floor);
    const moved = (at, floor) => shifted(at, shiftAt(at, motions[floor]), floor);
    const [top, every] = [this.floors.at(-1), Math.ceil(this.floors.length / MOST_FLOORS)];
    // A drift sensor reads a difference of two floors, which has no place in the picture.
    const readings = this.sensors.filter(({ name, quantity }) => quantity !== "drift" && known(measured[name])).map((sensor) => {
      const [at, heading] = this.spatial ? [sensor.position ?? [0, 0], headingOf(sensor)] : [[0, 0], [1, 0]];
      return [this.place(at, sensor.floor), shifted(at, heading.map((part) => part * measured[sensor.name]), sensor.floor)];
    });
    this.layers.draw({
      walls: motions ? [`${polyline(this.outline.map((at) => moved(at, top)))}z`] : [],
      slabs: motions ? this.#edges(moved, this.floors.filter((floor) => !floor || (top - floor) % every === 0)) : [],
      arrows: readings.map(polyline),
      sensors: readings.map(([, end]) => `M${point(end)}${DOT}`),
    });
  }
}
