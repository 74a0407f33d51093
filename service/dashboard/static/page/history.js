// Read a range of the past at about the detail that a chart can show.

import { get } from "../api.js";
import { blockOf, emptyBlock, extend, keepRows, rowAt } from "../blocks.js";

const VALUES = ["load", "displacement", "velocity", "acceleration", "drift", "base_shear"];
export const FIELDS = VALUES.flatMap((name) => [name, `${name}_std`]).join();

const MEASURES = ["mean", "min", "max"];
const LOOK_BACK = 1200; // s: old parameter rows are ten minutes apart

export async function pages(path, query, flatten = (page) => page) {
  let [block, start] = [emptyBlock(), query.start];
  do {
    const { next, ...page } = await get(path, { ...query, start });
    [block, start] = [extend(block, flatten(page)), next];
  } while (start !== null && start !== undefined);
  return block;
}

/** Full-rate results where they are still stored, and ten-minute statistics before them. */
export async function readRange(path, floors, from, end) {
  const start = await firstResult(path, from, end);
  const step = (end - start) / Math.min(1200, 30_000 / floors);
  const [estimates, statistics, parameters] = await Promise.all([
    pages(`${path}/history`, { start, end, fields: FIELDS, rate: 1 / step }),
    pages(`${path}/statistics`, { start, end, fields: VALUES.join(), step: 2 * step }, flattenStatistics),
    readParameters(path, start, end, 2 * step),
  ]);
  const detailed = estimates.time[0] ?? Infinity;
  return { start, end, estimates, parameters, statistics: keepRows(statistics, (time) => time + 1 < detailed) };
}

/** With the row that was in force at the start, since a short range may hold none of its own. */
async function readParameters(path, start, end, step) {
  const route = `${path}/parameters/history`;
  const [before, within] = await Promise.all([pages(route, { start: start - LOOK_BACK, end: start }), pages(route, { start, end, step })]);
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
export async function readCapture(path, floors, alarm) {
  const query = { fields: FIELDS, rate: Math.min(50, 1000 / floors) };
  const [estimates, parameters] = await Promise.all([
    pages(`${path}/alarms/${alarm.id}/capture`, query),
    readParameters(path, alarm.time - 1800, alarm.time + 30, 4),
  ]);
  return { start: alarm.time - 30, end: alarm.time + 30, estimates, parameters, statistics: emptyBlock(), alarm };
}

function flattenStatistics(page) {
  const fields = MEASURES.flatMap((measure) =>
    Object.entries(page[measure] ?? {}).map(([name, rows]) => [`${name}_${measure}`, rows]),
  );
  return { time: page.time, end: page.end, ...Object.fromEntries(fields) };
}
