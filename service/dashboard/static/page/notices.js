// What a reader must know before trusting the numbers.

import { badge, notice } from "../dom.js";
import { duration, isDate, moment, sentence } from "../format.js";

const STATES = {
  live: ["good", "Live"],
  waiting: ["idle", "Waiting for data"],
  behind: ["warning", "Behind"],
  stale: ["warning", "Stale"],
  failed: ["alarm", "Failed"],
  offline: ["alarm", "Disconnected"],
};

export const stateBadge = (state) => badge(...(STATES[state] ?? ["idle", state]));

/** Whether what is shown is current. */
export function stateNotices(state, status) {
  if (state === "offline") {
    return [notice("alarm", "No connection to the service.", "What is shown is not current. Reconnecting.")];
  }
  const silence = duration(status.now - status.last_received);
  const lastSample = `The last sample is from ${moment(status.last_sample)}.`;
  const otherClock = Math.abs(status.last_received - status.last_sample) > 300;
  const origin = isDate(status.last_sample) ? "A record is being replayed, or the gateway's clock is wrong." : "A record is being replayed.";
  const words = {
    waiting: ["info", "Waiting for data.", "No sample has been processed yet."],
    stale: ["warning", "Data is stale.", `Nothing has arrived for ${silence}. ${lastSample}`],
    behind: ["warning", "Results are behind.", `Packets are waiting for a worker. ${lastSample}`],
    failed: ["alarm", "The filter failed.", sentence(status.failure?.message ?? "it is being restarted")],
    live: otherClock && ["info", "These samples are not from now.", `${lastSample} ${origin}`],
  }[state];
  return words ? [notice(...words)] : [];
}

/** How far the estimates can be trusted. */
export function trustNotices(building, status) {
  const warnings = [status.model?.warnings, status.stream?.warnings].flat().filter(Boolean);
  return [
    status.model?.fits === false &&
      notice("warning", "The model does not fit the measurements.", "Compare the spectra below; every estimate is less certain."),
    status.static_observed === false &&
      notice("warning", "The static load is not observed.", "Loads, displacement and drift show the dynamic part only, so their true peaks can be larger. A displacement or drift sensor would show the rest."),
    !status.converged &&
      (building.estimator.identify
        ? notice("warning", "Parameters have not converged.", "Stiffness, frequencies and damping still lean on the starting model, and so do the loads.")
        : notice("info", "Parameters are not identified.", "Stiffness, frequencies and damping are the model's, as given.")),
    ...[...new Set(warnings)].map((text) => notice("info", "", sentence(text))),
  ];
}
