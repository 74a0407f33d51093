// Every building, with those that need attention first: by their latest earthquake, then by their alarms.

import { get, repeat } from "../api.js";
import { badge, caption, element, fill, notice, prose, table } from "../dom.js";
import { count, duration, moment, plural, sentence } from "../format.js";
import { eventLink, eventRank, verdictOf } from "./events.js";
import { stateBadge } from "./state.js";

const MOST_ROWS = 200;

export function showList(main, signal) {
  let [buildings, current] = [null, true];
  const search = element("input", { type: "search", placeholder: "Find a building", "aria-label": "Find a building", oninput: draw });
  const summary = element("p.muted");
  const notices = element("div.notices", { role: "status" });
  const content = element("section.card.list", {}, caption("Loading…"));
  const heading = element("div", {}, element("h1", {}, "Buildings"), summary);
  main.replaceChildren(element("div.row.spread", {}, heading, search), notices, content);

  function draw() {
    if (!buildings) return;
    const alarmed = buildings.filter((building) => building.open_alarms).length;
    fill(summary, `${plural(buildings.length, "building")}, ${count(alarmed)} with open alarms`);
    const words = search.value.trim().toLowerCase();
    const found = buildings.filter(({ id, name }) => `${id} ${name ?? ""}`.toLowerCase().includes(words));
    if (!buildings.length) {
      return fill(content, element("h2", {}, "No building is registered yet"), "Stream a record in with “swayline send”, or register one on the API page. “swayline demo” shows a simulated one.");
    }
    const rows = found.slice(0, MOST_ROWS).map((building) => row(building, current));
    const headings = ["Building", "Open alarms", "State", "Last data", "Parameters", "Static load", "Storeys", "Latest earthquake"];
    const more = found.length > rows.length && caption(`${count(found.length - rows.length)} more: search to find them.`);
    fill(content, found.length ? table(headings, rows) : "No building matches.", more);
  }

  repeat(3, signal, async () => {
    try {
      buildings = (await everyBuilding()).sort((a, b) => eventRank(b) - eventRank(a) || urgency(b) - urgency(a));
      current = true;
      fill(notices);
    } catch (error) {
      current = false;
      fill(notices, notice("alarm", "This list is not current.", `${sentence(error.message)} Reconnecting.`));
    }
    draw();
  });
}

async function everyBuilding() {
  const buildings = [];
  let after = null;
  do {
    const page = await get("buildings", { after });
    buildings.push(...page.buildings.map((building) => ({ ...building, now: page.now })));
    after = page.next;
  } while (after);
  return buildings;
}

const urgency = ({ open_alarms: alarms, state }) => (alarms ? 2 : 0) + (state === "live" ? 0 : 1);

function row(building, current) {
  const { id, name, simulated, state, now, last_received: received, open_alarms: alarms } = building;
  const link = element("a", { href: `#/buildings/${id}` }, name || id);
  const title = `Last sample: ${moment(building.last_sample)}`;
  return [
    prose(element("div.row", {}, link, simulated && badge("info", "Simulated")), name && caption(id)),
    alarms ? badge("alarm", plural(alarms, "alarm")) : current ? "None" : "Unknown",
    stateBadge(current ? state : "offline"),
    received ? element("span", { title }, current ? `${duration(now - received)} ago` : moment(received)) : "Never",
    building.converged ? "Converged" : "Not converged",
    { true: "Observed", false: "Not observed" }[received && building.static_observed] ?? "–",
    count(building.floors),
    element("div.row", {}, current && building.shaking && badge("warning", "Shaking"), latestEvent(building, current)),
  ];
}

function latestEvent({ id, shaking, latest_event: event }, current) {
  if (!event && !current) return element("span.none", {}, "Unknown");
  if (!event) return !shaking && element("span.none", {}, "None");
  return [element("a", { href: eventLink(id, event) }, badge(...verdictOf(event))), caption(moment(event.start))];
}
