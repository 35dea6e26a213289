// The budget as one bar, divided among the largest filters and the rest.

import { listFilters } from "./api.js";
import { ownShare } from "./cluster.js";
import { $, make, percent, plural, show, size, soft, usersText, width } from "./draw.js";

const TINTS = ["#3b7ddd", "#e08a2e", "#2fa37a", "#c9539c", "#8468d6", "#2aa7c4", "#b5a122", "#d4604f"];
const REST_TINT = "#8b94a3";
const MAX_AGE_MS = 30000;

let known = { key: null, at: 0, largest: [] };

export async function refreshBudget(server) {
  // Finding the largest passes over every filter, so that waits for a change.
  const key = `${server.used_bytes} ${server.filters}`;
  if (key !== known.key || Date.now() - known.at > MAX_AGE_MS || server.filters < 1000) {
    known = { key, at: Date.now(), largest: (await listFilters({ order: "size", limit: TINTS.length })).filters };
  }
  const parts = known.largest.map((each, at) => ({ name: each.name, bytes: each.charged_bytes * ownShare(server.cluster), tint: TINTS[at] }));
  const rest = server.used_bytes - parts.reduce((sum, part) => sum + part.bytes, 0);
  const others = server.filters - parts.length;
  if (rest > 0) parts.push({ name: others > 0 ? plural(others, "other filter") : "overhead", bytes: rest, tint: REST_TINT });

  const used = percent(server.used_bytes / server.budget_bytes);
  show($("budget-text"), `${size(server.used_bytes)} of ${size(server.budget_bytes)} `, soft(`${used} used, ${size(server.free_bytes)} free`));
  show($("budget-bar"), ...parts.map((part) => make("span", { title: part.name, style: { width: width(part.bytes / server.budget_bytes), "--tint": part.tint } })));
  show($("legend"), ...parts.map((part) => make("li", { style: { "--tint": part.tint } }, usersText(part.name), soft(size(part.bytes)))));
}
