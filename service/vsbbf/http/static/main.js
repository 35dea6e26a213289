// Refreshing the page, and what to show when that fails.

import { ask, hasToken, setToken } from "./api.js";
import { refreshBudget } from "./budget.js";
import { showCluster } from "./cluster.js";
import { watchCreator } from "./create.js";
import { refreshDetail, watchDetail } from "./detail.js";
import { $, duration, plural, show } from "./draw.js";
import { linkedName, markCurrent, refreshList, watchList } from "./list.js";

const REFRESH_MS = 2000;

const main = document.querySelector("main");
let underWay = null;
let again = false;
let firstName = null;

function warn(...lines) {
  const text = lines.filter(Boolean).join("\n");
  $("alert").hidden = !text;
  show($("alert"), text);
}

async function load() {
  const server = await ask("stats");
  showCluster(server.cluster);
  if (server.cluster) main.hidden = false; // its state explains why the rest may fail
  const [first] = await Promise.all([refreshList(), refreshBudget(server)]);
  firstName = server.filters ? (first ?? firstName) : null;
  const name = server.filters ? (linkedName() ?? firstName) : null;
  await refreshDetail(name);
  markCurrent(name);

  const kept = server.storage ? `fsync ${server.storage.fsync}` : server.cluster ? "on JetStream" : "no persistence";
  const about = [plural(server.filters, "filter"), `version ${server.version}`, `${server.kernel} kernel`, kept, `up ${duration(server.uptime_seconds)}`];
  show($("server"), about.join(" · "));
  $("empty").hidden = server.filters > 0;
  $("filters").hidden = server.filters === 0;
  const damaged = server.damaged_filters;
  warn(server.storage?.error, damaged.length && `Damaged, and answering only errors: ${damaged.slice(0, 20).join(", ")}`);
}

async function loadOrExplain() {
  try {
    await load();
    main.hidden = $("new").hidden = false;
    $("login").hidden = true;
    main.classList.remove("stale");
  } catch (error) {
    if (error.status === 401) {
      main.hidden = $("new").hidden = true;
      warn(hasToken() && "That token is wrong.");
      if ($("login").hidden) {
        $("login").hidden = false;
        $("token").focus();
      }
    } else {
      main.classList.add("stale");
      warn(error.message);
    }
  }
}

// One refresh at a time. A call during one is followed by another.
function refresh() {
  again = true;
  underWay ??= (async () => {
    while (again) {
      again = false;
      await loadOrExplain();
    }
    underWay = null;
  })();
  return underWay;
}

$("login").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken($("token").value.trim());
  $("login").reset();
  refresh();
});
addEventListener("hashchange", async () => {
  await refresh();
  $("name").focus();
});
document.addEventListener("visibilitychange", refresh);
watchList(refresh);
watchDetail(refresh);
watchCreator(refresh);

refresh();
setInterval(() => document.hidden || underWay || !$("login").hidden || refresh(), REFRESH_MS);
