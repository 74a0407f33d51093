// The printable report of one earthquake.

import { eventSheet } from "../../dashboard/static/page/event-sheet.js";
import { followPaper } from "./paper.js";

const { building, event } = JSON.parse(document.getElementById("data").textContent);
const main = document.querySelector("main");

followPaper();
main.className = "event";
main.replaceChildren(...eventSheet(building, event, { eager: true }));
