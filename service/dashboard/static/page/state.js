// Whether a building's numbers are current.

import { badge, notice } from "../dom.js";
import { duration, isDate, moment, sentence } from "../format.js";

const STATES = {
  live: ["good", "Live"],
  waiting: ["idle", "Waiting for data"],
  scheduled: ["idle", "Between records"],
  behind: ["warning", "Behind"],
  stale: ["warning", "Stale"],
  failed: ["alarm", "Failed"],
  offline: ["alarm", "Disconnected"],
};

export const stateBadge = (state) => badge(...(STATES[state] ?? ["idle", state]));

export function stateNotices(state, status) {
  if (state === "offline") {
    return [notice("alarm", "No connection to the service.", "What is shown is not current. Reconnecting.")];
  }
  const quiet = status.now - status.last_received;
  const silence = quiet >= 3 ? `Nothing has arrived for ${duration(quiet)}.` : "No new samples are arriving.";
  const lastSample = `The last sample is from ${moment(status.last_sample)}.`;
  const otherClock = Math.abs(status.last_received - status.last_sample) > 300;
  const origin = isDate(status.last_sample) ? "A record is being replayed, or the gateway's clock is wrong." : "A record is being replayed.";
  const words = {
    waiting: ["info", "Waiting for data.", "No sample has been processed yet."],
    scheduled: ["info", "Between records.", `One is due every ${duration(status.stream?.schedule)}. ${lastSample}`],
    stale: ["warning", "Data is stale.", `${silence} ${lastSample}`],
    behind: ["warning", "Results are behind.", `Packets are waiting for a worker. ${lastSample}`],
    failed: ["alarm", "The filter failed.", sentence(status.failure?.message ?? "it is being restarted")],
    live: otherClock && ["info", "These samples are not from now.", `${lastSample} ${origin}`],
  }[state];
  return words ? [notice(...words)] : [];
}
