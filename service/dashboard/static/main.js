// Choose the page from the address: #/ lists the buildings, #/buildings/ID shows one, and
// #/buildings/ID/events/EVENT one of its earthquakes.

import { forgetToken, get } from "./api.js";
import { notice } from "./dom.js";
import { sentence } from "./format.js";
import { showBuilding } from "./page/building.js";
import { showEvent } from "./page/event.js";
import { showList } from "./page/list.js";
import { showSignIn } from "./page/sign-in.js";
import { followTheme } from "./theme.js";

const main = document.querySelector("main");
const signOut = document.getElementById("sign-out");
let visit = new AbortController();

async function route() {
  visit.abort();
  visit = new AbortController();
  const { signal } = visit;
  document.title = "Swayline";
  main.className = "";
  try {
    const access = await get("access");
    if (signal.aborted) return;
    signOut.hidden = !access.token_required || !access.role;
    if (access.token_required && !access.role) return showSignIn(main, route);
    const [, id, event] = location.hash.match(/^#\/buildings\/([A-Za-z0-9][\w.-]*)(?:\/events\/([\w-]+))?$/) ?? [];
    if (!id) return showList(main, signal);
    const building = await get(`buildings/${id}`);
    if (signal.aborted) return;
    if (event) showEvent(main, signal, building, event);
    else showBuilding(main, signal, building, access, route);
  } catch (error) {
    if (!signal.aborted) explain(error, signal);
  }
}

function explain(error, signal) {
  if (error.status === 401) {
    forgetToken();
    signOut.hidden = true;
    return showSignIn(main, route, "The token is no longer valid.");
  }
  const title = error.status === 404 ? "No such building." : "Nothing can be shown.";
  main.replaceChildren(notice("warning", title, `${sentence(error.message)} This page keeps trying.`));
  setTimeout(() => signal.aborted || route(), 3000);
}

signOut.onclick = () => {
  forgetToken();
  route();
};
addEventListener("hashchange", route);
addEventListener("signedout", route);
followTheme(document.getElementById("theme"));
route();
