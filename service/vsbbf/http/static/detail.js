// One filter's figures and blocks, and the box to try keys.

import { ask, filterPath, listFilters } from "./api.js";
import { $, blockRow, brief, count, duration, figure, make, meter, percent, plural, show, size, soft, usersText } from "./draw.js";

const MAX_LAYERS = 24;
const MAX_ANSWERS = 100;
const WORDS = {
  query: { field: "present", true: "may be present", false: "certainly absent" },
  insert: { field: "added", true: "added", false: "probably there already" },
};
const EXACT_WORDS = {
  query: { field: "present", true: "present", false: "absent" },
  insert: { field: "added", true: "added", false: "there already" },
  remove: { field: "removed", true: "removed", false: "was not there" },
};

let current = null;
let isExact = false;
let last = null; // the stats before, and when they came

export function watchDetail(refresh) {
  $("try").addEventListener("submit", async (event) => {
    event.preventDefault();
    const [name, operation] = [current, event.submitter.value];
    const keys = $("keys").value.split("\n").filter(Boolean);
    const words = (isExact ? EXACT_WORDS : WORDS)[operation];
    let lines;
    try {
      const answer = await ask(`${filterPath(name)}/${operation}`, "POST", { keys });
      const flags = answer[words.field];
      lines = keys.slice(0, MAX_ANSWERS).map((key, at) => make("li", {}, usersText(key), ": ", make("b", {}, words[flags[at]])));
      if (keys.length > MAX_ANSWERS) lines.push(make("li", {}, soft(`In all, ${count(flags.filter(Boolean).length)} of ${count(keys.length)}: ${words.true}`)));
      if (answer.doubt) lines.unshift(make("li", { className: "warn" }, `Every key is reported present for now (${answer.doubt}).`));
    } catch (error) {
      lines = [make("li", { className: "bad" }, error.message)];
    }
    if (name === current) $("answers").replaceChildren(...lines);
    refresh();
  });
}

export async function refreshDetail(name) {
  if (name !== current) {
    [current, last] = [name, null];
    $("answers").replaceChildren();
  }
  // A browser would resolve a name of dots in a path, and the list takes it as a parameter.
  const found = name ? (await listFilters({ prefix: name, limit: 1 })).filters[0] : null;
  if (name !== current) return;
  const stats = found?.name === name ? found : null;
  $("detail").hidden = !name;
  $("try").hidden = !stats;
  isExact = Boolean(stats?.exact);
  $("remove").hidden = !isExact;
  show($("name"), usersText(name));
  show($("facts"), ...(stats ? facts(stats) : [make("p", {}, "There is no such filter now.")]));
}

function facts(stats) {
  const properties = [
    stats.exact && "exact",
    stats.exact && stats.rebuilding && "being rebuilt",
    `${Number(stats.hashes.toPrecision(4))} hashes`,
    `when full: ${stats.on_full}`,
    stats.window && `forgets keys after ${duration(stats.window.seconds)}`,
    stats.ttl_seconds !== null && `dropped in ${duration(stats.ttl_seconds)}`,
  ];
  const error = stats.estimated_error_rate;
  const widest = Math.max(...stats.layers.map((layer) => layer.bits));
  const hidden = stats.layers.length - MAX_LAYERS;
  return [
    make("p", { className: "soft" }, properties.filter(Boolean).join(" · ")),
    stats.over_capacity && make("p", { className: "warn" }, `Over capacity: ${stats.exact ? "more keys cost a disk read" : "its error rate is rising"}.`),
    stats.follow && following(stats.follow),
    ...(stats.follow?.warnings ?? []).map((warning) => make("p", { className: "warn" }, `Warning: ${warning}.`)),
    make(
      "dl",
      {},
      figure("Keys", count(stats.count), `of ${count(stats.capacity)}`, meter(stats.count / stats.capacity, stats.over_capacity)),
      figure(stats.exact ? "Disk read rate" : "Estimated error", percent(error), `${percent(stats.error_rate)} planned`, meter(error / stats.error_rate, error > stats.error_rate)),
      figure("Memory", size(stats.memory_bytes), `${percent(stats.fill)} of bits set`),
      ...(stats.exact ? [figure("Disk", size(stats.disk_bytes), `${plural(stats.runs, "run")}; blocks read: ${brief(stats.disk_reads)}; keys removed: ${brief(stats.removed_keys)}`)] : []),
      traffic(stats),
    ),
    make("h3", {}, "Blocks ", soft("to scale, filled as high as their bits are set")),
    ...stats.layers.slice(0, MAX_LAYERS).map((layer, at) => layerRow(layer, at, widest)),
    hidden > 0 && soft(`and ${plural(hidden, "more layer")}`),
  ];
}

function traffic(stats) {
  const now = { at: performance.now(), keys: stats.inserted_keys + stats.queried_keys, rate: 0 };
  const seconds = last ? (now.at - last.at) / 1000 : 0;
  if (seconds >= 1) now.rate = Math.max(now.keys - last.keys, 0) / seconds;
  if (seconds >= 1 || !last) last = now;
  const present = stats.queried_keys ? `, ${percent(stats.present_keys / stats.queried_keys)} present` : "";
  return figure("Traffic", `${brief(last.rate)} keys/s`, `${brief(stats.inserted_keys)} inserted, ${brief(stats.queried_keys)} queried${present}`);
}

function following(follow) {
  const live = follow.state === "live";
  const state = live ? `Live, at most ${duration(follow.lag_seconds)} behind` : `Syncing: ${follow.detail}. Every key is reported present`;
  const store = follow.role ? ` (${follow.role} ${follow.servers.join(", ")})` : "";
  const scan = follow.rebuilding ? ` Scan at ${percent(follow.progress)}.` : "";
  return make("p", {}, make("b", { className: live ? "good" : "warn" }, `${state}.${scan} `), soft("Follows ", usersText(follow.source), store));
}

function layerRow(layer, at, widest) {
  const title = layer.generation === null ? `Layer ${at + 1}` : `Generation ${layer.generation}`;
  const about = `${size(layer.bits / 8)} in ${plural(layer.blocks.length, "block")}, ${brief(layer.count)} of ${brief(layer.capacity)} keys`;
  return make("div", {}, soft(`${title}: ${about}`), blockRow(layer.blocks, layer.bits / widest));
}
