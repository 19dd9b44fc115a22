// Follows the maps of the server that this page came from, through restarts too.

import { byId, element, showNotice } from "./dom.js";
import { readScene } from "./scene.js";

const PAUSE_MS = 1000;
const sleep = () => new Promise((resolve) => setTimeout(resolve, PAUSE_MS));
const chosen = () => new URLSearchParams(location.hash.slice(1)).get("map");

class Unauthorised extends Error {}

// Calls show(scene) with each new scene of the map that the address names, and show(null) between
// two maps.
export async function follow({ needsToken }, show) {
  let watched = null;
  const watchOnly = (name) => {
    if (name === watched?.name) return;
    watched?.stop.abort();
    show(null);
    watched = name === undefined ? null : { name, stop: new AbortController() };
    if (watched) watch(name, watched.stop.signal, show);
  };
  let names = [];
  const choose = () => {
    if (!chosen() && names.length) history.replaceState(null, "", `#map=${names[0]}`);
    listMaps(names);
    watchOnly(names.find((name) => name === chosen()));
    if (!watched) showNotice(missing());
  };
  addEventListener("hashchange", choose);
  byId("maps").onchange = ({ target }) => (location.hash = `map=${target.value}`);

  if (needsToken && !sessionStorage.token) await askForToken("This server needs a token.");
  for (;;) {
    try {
      names = await (await get("maps")).json();
      showStatus(true);
      choose();
      await sleep();
    } catch (error) {
      showStatus(false);
      if (error instanceof Unauthorised) {
        names = [];
        choose();
        await askForToken("The server does not know this token.");
      } else await sleep();
    }
  }
}

async function watch(name, signal, show) {
  let seen = "";
  showNotice(`Waiting for an estimate of ${name}…`);
  while (!signal.aborted) {
    try {
      const reply = await get(`scene?${new URLSearchParams({ map: name, seen })}`, signal);
      const blob = await reply.blob();
      if (!blob.size) continue;
      const scene = await readScene(blob);
      if (signal.aborted) return;
      seen = reply.headers.get("ETag").replace(/\D/g, "");
      show(scene);
      await new Promise(requestAnimationFrame); // a hidden tab waits here, and costs nothing
    } catch (error) {
      const isOutage = error instanceof TypeError || error instanceof Unauthorised;
      if (!signal.aborted && !isOutage) showNotice(error.message);
      seen = "";
      await sleep();
    }
  }
}

async function get(path, signal) {
  const headers = sessionStorage.token ? { Authorization: `Bearer ${sessionStorage.token}` } : {};
  const reply = await fetch(path, { headers, signal });
  if (reply.ok) return reply;
  throw new (reply.status === 401 ? Unauthorised : Error)(await reply.text());
}

function missing() {
  if (chosen()) return `There is no map ${chosen()} to be seen. It will appear here once there is.`;
  return "There are no maps yet. Send one with: graphslam replay FILE --map NAME";
}

function listMaps(names) {
  const list = byId("maps");
  if (String([...list.options].map((option) => option.value)) !== String(names)) {
    list.replaceChildren();
    for (const name of names) list.append(element("option", { value: name }, name));
  }
  if (list.value !== chosen()) list.value = chosen();
  list.hidden = !names.length;
  byId("title").hidden = !list.hidden;
  document.title = list.value || byId("title").textContent;
}

function showStatus(connected) {
  Object.assign(byId("status"), {
    hidden: false,
    className: connected ? "connected" : "",
    textContent: connected ? "Live" : "Reconnecting",
  });
}

// The token lasts as long as the tab, and never stands in an address.
async function askForToken(reason) {
  const [form, field] = [byId("login"), byId("token")];
  showNotice(`${reason} Enter one from “graphslam token”.`);
  form.hidden = false;
  byId("status").hidden = true;
  field.focus();
  await new Promise((resolve) => {
    form.onsubmit = (event) => resolve(event.preventDefault());
  });
  sessionStorage.token = field.value.trim();
  form.reset();
  form.hidden = true;
}
