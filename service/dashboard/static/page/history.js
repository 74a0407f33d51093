// Read a range of the past at about the detail that a chart can show.

import { get } from "../api.js";
import { blockOf, emptyBlock, extend, keepRows, rowAt } from "../blocks.js";
import { isSpatial } from "../geometry.js";
import { modeBlock } from "./modes.js";

const VALUES = ["load", "displacement", "velocity", "acceleration", "drift", "base_shear"];

export function fieldsOf(building) {
  const derived = ["storey_shear", "base_moment", ...(isSpatial(building) ? ["corner_drift"] : [])];
  return [...VALUES, ...derived].flatMap((name) => [name, `${name}_std`]).join();
}

const columnsOf = (building) => building.structure.heights.length * (isSpatial(building) ? 3 : 1);

const MEASURES = ["mean", "min", "max"];
const LOOK_BACK = 1200; // s: old rows of parameters and modes are ten minutes apart

export async function pages(path, query, flatten = (page) => page) {
  let [block, start] = [emptyBlock(), query.start];
  do {
    const { next, ...page } = await get(path, { ...query, start });
    [block, start] = [extend(block, flatten(page)), next];
  } while (start !== null && start !== undefined);
  return block;
}

/** Full-rate results where they are still stored, and ten-minute statistics before them. */
export async function readRange(path, building, from, end) {
  const start = await firstResult(path, from, end);
  const step = (end - start) / Math.min(1200, 30_000 / columnsOf(building));
  const [estimates, statistics, parameters, modes] = await Promise.all([
    pages(`${path}/history`, { start, end, fields: fieldsOf(building), rate: 1 / step }),
    pages(`${path}/statistics`, { start, end, fields: VALUES.join(), step: 2 * step }, flattenStatistics),
    readRows(`${path}/parameters/history`, start, end, 2 * step),
    readRows(`${path}/modes/history`, start, end, 2 * step, modeBlock),
  ]);
  const detailed = estimates.time[0] ?? Infinity;
  return { start, end, estimates, parameters, modes, statistics: keepRows(statistics, (time) => time + 1 < detailed) };
}

/** With the row that was in force at the start, since a short range may hold none of its own. */
async function readRows(route, start, end, step, flatten) {
  const [before, within] = await Promise.all([pages(route, { start: start - LOOK_BACK, end: start }, flatten), pages(route, { start, end, step }, flatten)]);
  const held = rowAt(before, -1);
  return held ? extend(blockOf({ ...held, time: start }), within) : within;
}

/** The charts begin where the results do, and spend all their detail on what exists. */
async function firstResult(path, start, end) {
  const query = { start, end, fields: "base_shear", limit: 1 };
  const firsts = await Promise.all(["history", "statistics"].map((route) => get(`${path}/${route}`, query)));
  const first = Math.min(...firsts.flatMap(({ time }) => time));
  return first < end ? Math.max(start, first) : start;
}

/** One alarm's capture, which outlasts the full-rate history. */
export async function readCapture(path, building, alarm) {
  const query = { fields: fieldsOf(building), rate: Math.min(50, 1000 / columnsOf(building)) };
  const [estimates, parameters, modes] = await Promise.all([
    pages(`${path}/alarms/${alarm.id}/capture`, query),
    readRows(`${path}/parameters/history`, alarm.time - 1800, alarm.time + 30, 4),
    readRows(`${path}/modes/history`, alarm.time - 1800, alarm.time + 30, 4, modeBlock),
  ]);
  return { start: alarm.time - 30, end: alarm.time + 30, estimates, parameters, modes, statistics: emptyBlock(), alarm };
}

function flattenStatistics(page) {
  const fields = MEASURES.flatMap((measure) =>
    Object.entries(page[measure] ?? {}).map(([name, rows]) => [`${name}_${measure}`, rows]),
  );
  return { time: page.time, end: page.end, ...Object.fromEntries(fields) };
}
