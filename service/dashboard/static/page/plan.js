// One floor from above: its outline, its sensors, and how it sways and twists.

import { caption, card, numbered, select } from "../dom.js";
import { CROSS, DOT, Player, layers, point, polyline, roundUp, shape } from "../drawing.js";
import { known, magnification, number } from "../format.js";
import { corners, headingOf, isVertical, shiftAt } from "../geometry.js";

const SIZE = 290;
const [SIDE, SWAY, ARROW] = [200, 20, 20]; // the longest that each is drawn
const MOST_NAMES = 12;

export function planCard(building, signal, redraw) {
  const { plan, heights } = building.structure;
  const outline = corners(plan);
  const farthest = Math.max(...building.sensors.flatMap(({ position }) => position ?? []).map(Math.abs), ...outline[0]);
  const pixelsPerMetre = SIDE / 2 / farthest;
  const place = ([x, y]) => [SIZE / 2 + x * pixelsPerMetre, SIZE / 2 - y * pixelsPerMetre];
  const floor = select("Plan of", [...numbered("Floor", heights.length).reverse(), [-1, "Ground"]], redraw);
  const { nodes, draw } = layers("walls", "arrows", "sensors", "faulty");
  const [names, note] = [shape("g", { class: "names" }), caption()];
  const node = shape(
    "svg",
    { class: "drawing", viewBox: `0 0 ${SIZE} ${SIZE}`, role: "img", "aria-label": "The floor from above" },
    shape("path", { class: "rest", d: `${polyline(outline.map(place))}z` }),
    shape("path", { class: "axes", d: `M12 ${SIZE - 36}v26h26` }),
    shape("text", { x: 49, y: SIZE - 6 }, "x"),
    shape("text", { x: 15, y: SIZE - 42 }, "y"),
    ...nodes,
    names,
  );
  let scene = null;
  const player = new Player(node, signal, (at) => pose(at(scene.block.displacement)));

  function pose(displacement) {
    const { index, sensors, faulty, times } = scene;
    const motion = displacement?.[index]?.every?.(known) ? displacement[index] : [0, 0, 0];
    const moved = (at) => place(shiftAt(at, motion).map((shift, axis) => at[axis] + times * shift));
    const arrow = (sensor) => {
      const [[x, y], from] = [headingOf(sensor), moved(sensor.position ?? [0, 0])];
      const along = (forwards, across) => [from[0] + forwards * x + across * y, from[1] - forwards * y + across * x];
      return polyline([from, along(ARROW, 0)]) + polyline([along(ARROW - 5, 3), along(ARROW, 0), along(ARROW - 5, -3)]);
    };
    const marks = (wanted, mark) => sensors.filter(({ name }) => faulty.has(name) === wanted).map(({ position }) => `M${point(moved(position ?? [0, 0]))}${mark}`);
    sensors.slice(0, names.children.length).forEach((sensor, i) => names.children[i].setAttribute("transform", `translate(${point(moved(sensor.position ?? [0, 0]))})`));
    draw({
      walls: [`${polyline(outline.map(moved))}z`],
      arrows: sensors.filter((sensor) => !isVertical(sensor)).map(arrow),
      sensors: marks(false, DOT),
      faulty: marks(true, CROSS),
    });
  }

  function label(sensor) {
    const [across, up] = isVertical(sensor) ? [0.5, -0.5] : headingOf(sensor);
    // Over a level arrow, and beyond the tip of an upright one.
    const at = { x: 16 * across, y: Math.abs(up) < 0.4 ? -8 : 4 - 29 * up };
    return shape("text", at, sensor.name.length > 12 ? `${sensor.name.slice(0, 11)}…` : sensor.name);
  }

  /** With a `lag` it plays the block; otherwise it holds `peak`, each floor's [x, y, rotation]. */
  function update({ block, peak, lag, faulty }) {
    const index = Number(floor.value);
    const sensors = building.sensors.filter((sensor) => sensor.floor === index + 1);
    const largest = peak[index]?.every(known) ? Math.max(...outline.map((at) => Math.hypot(...shiftAt(at, peak[index])))) : 0;
    const times = largest > 1e-12 ? SWAY / roundUp(largest) / pixelsPerMetre : 0;
    if (scene?.index !== index) names.replaceChildren(...(sensors.length <= MOST_NAMES ? sensors.map(label) : []));
    scene = { block, index, sensors, faulty, times };
    const playing = player.follow(block, lag);
    if (!playing) pose(peak);
    const scale = times ? `${playing ? "Sway and twist" : "Sway and twist, each at its peak,"} ×${magnification(times)}. ` : "";
    note.textContent = `${number(plan[0])} by ${number(plan[1])} m. ${scale}${sensors.length ? "An arrow shows the way that a sensor reads." : "No sensor is on this floor."}`;
  }

  return { node: card("third.plan", "Plan", [floor], node, note), update };
}
