// The searchable list. The server searches, and only one page is ever held.

import { listFilters } from "./api.js";
import { $, brief, make, meter, show, size, soft, usersText } from "./draw.js";

const PAGE_FILTERS = 50;

let starts = [""]; // the name before each page up to this one
let next = null;

export const linkTo = (name) => `#${new URLSearchParams({ filter: name })}`;
export const linkedName = () => new URLSearchParams(location.hash.slice(1)).get("filter");

export function watchList(refresh) {
  const go = (pages) => {
    [starts, next] = [pages, null];
    $("list").scrollTop = 0;
    refresh();
  };
  $("search").addEventListener("input", () => go([""]));
  $("next").addEventListener("click", () => next !== null && go([...starts, next]));
  $("previous").addEventListener("click", () => starts.length > 1 && go(starts.slice(0, -1)));
}

// Returns the first name on the page.
export async function refreshList() {
  const page = await listFilters({ search: $("search").value, after: starts.at(-1), limit: PAGE_FILTERS });
  next = page.next;
  const names = new Set(page.filters.map((stats) => stats.name));
  // Rows stay in place, so that the keyboard's focus does.
  for (const row of [...$("list").children]) if (!names.has(row.dataset.name)) row.remove();
  page.filters.forEach((stats, at) => {
    let row = $("list").children[at];
    if (row?.dataset.name !== stats.name) {
      row = $("list").insertBefore(make("li", {}, make("a", { href: linkTo(stats.name) })), row ?? null);
      row.dataset.name = stats.name;
    }
    show(row.firstChild, ...summary(stats));
  });
  $("no-match").hidden = names.size > 0 || next !== null;
  $("pager").hidden = starts.length === 1 && next === null;
  $("previous").ariaDisabled = starts.length === 1;
  $("next").ariaDisabled = next === null;
  show($("page"), `Page ${starts.length}`);
  return page.filters[0]?.name;
}

export function markCurrent(name) {
  for (const row of $("list").children) row.firstChild.ariaCurrent = row.dataset.name === name;
}

function summary(stats) {
  const syncing = stats.follow?.state === "syncing";
  const note = stats.over_capacity ? "over capacity" : stats.follow?.state;
  return [
    make("div", { className: "spread" }, usersText(stats.name), note && make("span", { className: stats.over_capacity || syncing ? "warn" : "good" }, note)),
    make("div", { className: "spread" }, soft(`${brief(stats.count)} of ${brief(stats.capacity)} keys${stats.exact ? ", exact" : ""}`), soft(size(stats.memory_bytes))),
    meter(stats.count / stats.capacity, stats.over_capacity),
  ];
}
