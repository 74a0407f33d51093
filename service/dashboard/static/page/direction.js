// A spatial building is shown one axis at a time. What passes through here looks like a planar one's.

import { button, element } from "../dom.js";
import { unitsFor } from "../format.js";
import { headingOf, isSpatial, isVertical } from "../geometry.js";

const AXES = ["x", "y", "rotation"];
const LABELS = ["Along x", "Along y", "Rotation"];
const TOTALS = /^(base_shear|overturning_moment|base_moment)/;
const BY_FLOOR = /^(load|displacement|velocity|acceleration|drift|storey_shear|corner_drift|stiffness)/;

export class Direction {
  axis = 0;
  #projected = new WeakMap();

  /** `units` follows the choice, and `node` offers it; a planar building has none. */
  constructor(building, changed) {
    Object.assign(this, { spatial: isSpatial(building), units: unitsFor(building) });
    const mark = () => buttons.forEach((item, axis) => item.setAttribute("aria-pressed", axis === this.axis));
    const buttons = LABELS.map((label, axis) =>
      button(label, () => {
        [this.axis, this.#projected] = [axis, new WeakMap()];
        Object.assign(this.units, unitsFor(building, this.rotation));
        mark();
        changed();
      }),
    );
    mark();
    this.node = this.spatial && element("div.row.choices", { role: "group", "aria-label": "Direction" }, buttons);
  }

  get rotation() {
    return this.axis === 2;
  }

  /** The field that the drift limit applies to. */
  get drift() {
    return this.spatial && !this.rotation ? "corner_drift" : "drift";
  }

  /** To follow a quantity's name. */
  get suffix() {
    return this.spatial ? `, ${AXES[this.axis]}` : "";
  }

  /** Of one value. The past may hold planar ones, which belong to no axis. */
  pick(value) {
    return this.spatial ? (value?.[this.axis] ?? null) : value;
  }

  /** The same object for the same block, so that charts can tell what has changed. */
  block(block) {
    if (!this.spatial) return block;
    const pick = (value) => this.pick(value);
    const along = (name, rows) => (TOTALS.test(name) ? rows.map(pick) : BY_FLOOR.test(name) ? rows.map((row) => row.map(pick)) : rows);
    if (!this.#projected.has(block)) {
      this.#projected.set(block, Object.fromEntries(Object.entries(block).map(([name, rows]) => [name, along(name, rows)])));
    }
    return this.#projected.get(block);
  }

  /** Comfort is judged at the corners, so its limit does not go with the centre's acceleration. */
  status(status) {
    if (!this.spatial) return status;
    const { baseline, limits } = status;
    const storeys = ["stiffness", "stiffness_std"].map((name) => [name, baseline?.[name]?.map((value) => this.pick(value))]);
    return {
      ...status,
      baseline: baseline && { ...baseline, ...Object.fromEntries(storeys) },
      limits: { ...limits, comfort: null, drift: this.rotation ? null : limits?.drift },
    };
  }

  alarms(alarms) {
    return alarms.filter(({ direction }) => !this.spatial || !direction || direction === AXES[this.axis]);
  }

  /** Whether a sensor reads just what is shown: along this axis, and none of the floor's twist. */
  measures(sensor) {
    if (isVertical(sensor)) return false;
    if (!this.spatial) return true;
    const [heading, [x, y]] = [headingOf(sensor), sensor.position ?? [0, 0]];
    return Math.abs(heading[this.axis]) > 0.999 && Math.abs(x * heading[1] - y * heading[0]) < 1e-6;
  }
}
