// Places on a rigid floor. Its motion is [x, y, rotation], counter-clockwise about the plan's centre.

const DEGREES = { x: 0, y: 90 };

export const isSpatial = (building) => Boolean(building.structure.plan);
export const isVertical = (sensor) => sensor.direction === "z";
export const corners = ([width, depth]) => [[1, 1], [-1, 1], [-1, -1], [1, -1]].map(([x, y]) => [(x * width) / 2, (y * depth) / 2]);

/** How far the point `at` moves with its floor. */
export const shiftAt = ([x, y], [alongX, alongY, rotation]) => [alongX - y * rotation, alongY + x * rotation];

/** The height of the ground and of each floor. */
export const levelsOf = ({ heights }) => heights.reduce((levels, height) => [...levels, levels.at(-1) + height], [0]);

/** The unit vector along which a horizontal sensor reads. */
export function headingOf({ direction }) {
  const angle = ((DEGREES[direction] ?? direction ?? 0) * Math.PI) / 180;
  return [Math.cos(angle), Math.sin(angle)];
}
