// Alarms: a notice for each open one, and the table of recent ones.

import { badge, caption, element, notice, table } from "../dom.js";
import { capital, duration, moment, plural, sentence, uncertain } from "../format.js";

const MOST_NOTICES = 3;

const isOpen = (alarm) => alarm.cleared === null;

export const alarmTimes = (alarms, ...kinds) => alarms.filter(({ kind }) => kinds.includes(kind)).map(({ time }) => time);

/** The storey that an alarm names, or all those that may hold its loss. */
export function storeysOf({ storey, storeys }) {
  if (storey || !storeys) return storey ? [storey] : [];
  return Array.from({ length: storeys[1] - storeys[0] + 1 }, (_, i) => storeys[0] + i);
}

export function alarmNotices(alarms) {
  const open = alarms.filter(isOpen);
  const notices = open.slice(0, MOST_NOTICES).map((alarm) => {
    const seen = alarm.acknowledged ? " Acknowledged." : "";
    return notice("alarm", `${capital(alarm.kind)} alarm.`, `${sentence(alarm.message)} Raised ${moment(alarm.time)}.${seen}`);
  });
  const more = open.length - notices.length;
  return more ? [...notices, notice("alarm", `${plural(more, "more open alarm")}.`, "See the table of alarms.")] : notices;
}

/** `actions(alarm)` gives the buttons of its row. */
export function alarmTable(alarms, units, actions) {
  if (!alarms.length) return caption("No alarm has been raised.");
  const ordered = alarms.toSorted((a, b) => isOpen(b) - isOpen(a) || b.time - a.time);
  const rows = ordered.map((alarm) => {
    const peak = alarm.peak && ` Peak ${uncertain(alarm.peak, alarm.peak_std, alarm.kind === "drift" ? units.drift : units.acceleration)}.`;
    const lasted = isOpen(alarm) ? "" : `, for ${duration(alarm.cleared - alarm.time)}`;
    const words = [sentence(alarm.message), peak, " ", element("span.caption", {}, `At ${moment(alarm.time)}${lasted}.`)];
    return [
      isOpen(alarm) ? badge("alarm", "Open") : badge("idle", "Cleared"),
      element("td.prose.wide", {}, words, alarm.acknowledged && caption(acknowledgement(alarm.acknowledged)), actions && element("div.row", {}, actions(alarm))),
    ];
  });
  return table(["State", "Alarm"], rows);
}

function acknowledgement({ time, by, note }) {
  return `Acknowledged${by ? ` by ${by}` : ""}, ${moment(time)}${note ? `: ${note}` : ""}`;
}
