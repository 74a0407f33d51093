// A block is an object of equally long lists, one of them `time`.

import { Z95, known } from "./format.js";

export const emptyBlock = () => ({ time: [] });

/** Add the rows that are later than the block's last. A change of shape starts it afresh. */
export function extend(block, more) {
  const last = block.time.at(-1) ?? -Infinity;
  const first = more.time.findIndex((time) => time > last);
  if (first < 0) return block;
  const lists = Object.entries(more).filter(([, rows]) => Array.isArray(rows));
  const shapeOf = (row) => `${row?.length} ${row?.[0]?.length}`;
  const fits = lists.every(([name, rows]) => block[name] && shapeOf(block[name][0]) === shapeOf(rows[0]));
  return Object.fromEntries(
    lists.map(([name, rows]) => [name, (fits ? block[name] : []).concat(rows.slice(first))]),
  );
}

const mapFields = (block, change) =>
  Object.fromEntries(Object.entries(block).map(([name, rows]) => [name, change(rows)]));

export const blockOf = (row) => mapFields(row, (value) => [value]);
export const rowAt = (block, index) => (block.time.length ? mapFields(block, (rows) => rows.at(index)) : null);
export const keepRows = (block, keep) => mapFields(block, (rows) => rows.filter((_, i) => keep(block.time[i], i)));

/** One floor's, storey's or mode's values; or a total's, when `index` is left out. */
export const column = (rows, index) => (index === undefined ? rows : rows?.map((row) => row[index])) ?? [];

/**
 * One field's rows without the filter's start-up transient: for `settling` seconds after the start,
 * or after a gap over `longestGap`, a value counts only if it exceeds its own interval.
 */
export function settled(block, field, settling, longestGap) {
  const { time, [field]: rows, [`${field}_std`]: stds } = block;
  const step = (time.at(-1) - time[0]) / time.length; // thinning moves a value by up to two
  const sound = (value, std) => (Math.abs(value) < Z95 * std ? null : value);
  let until;
  return rows?.map((row, i) => {
    if (!(time[i] - time[i - 1] <= Math.max(longestGap, 5 * step))) until = time[i] + settling + 2 * step;
    if (time[i] > until) return row;
    return Array.isArray(row) ? row.map((value, j) => sound(value, stds[i][j])) : sound(row, stds[i]);
  });
}

/** The lowest and highest value of each column, over several lists of rows. */
export function extremes(...lists) {
  const [low, high] = [[], []];
  for (const row of lists.flatMap((rows) => rows ?? [])) {
    (Array.isArray(row) ? row : [row]).forEach((value, i) => {
      if (!known(value)) return;
      low[i] = Math.min(low[i] ?? value, value);
      high[i] = Math.max(high[i] ?? value, value);
    });
  }
  return { low, high, peak: low.map((value, i) => Math.max(-value, high[i])) };
}
