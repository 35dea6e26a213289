// The form that previews a plan and creates it.

import { ask, filterPath } from "./api.js";
import { $, blockRow, count, figure, make, percent, plural, show, size } from "./draw.js";
import { linkTo } from "./list.js";

const UNITS = {
  capacity: [{ "": 0, k: 3, m: 6, b: 9, g: 9, t: 12 }, "5000, 10M or 1e9"],
  error_rate: [{ "": 0, "%": -2 }, "0.001 or 0.1%"],
};
const SECONDS = { "": 1, s: 1, m: 60, min: 60, h: 3600, d: 86400, w: 604800 };

let requests = 0;

function split(text, units, examples) {
  const plain = /^[1-9]\d{0,2}(,\d{3})+$/.test(text) ? text.replaceAll(",", "") : text.replaceAll("_", "");
  const match = /^(\d+\.?\d*|\.\d+)(?:e([-+]?\d+))? ?([a-z%]*)$/.exec(plain.toLowerCase());
  if (!match || !Object.hasOwn(units, match[3])) throw new Error(`Write it like ${examples}, not "${text}".`);
  return [match[1], Number(match[2] ?? 0), units[match[3]]];
}

function readSpec() {
  const spec = {};
  for (const [field, value] of new FormData($("create"))) {
    const text = value.trim();
    if (!text || field === "name") continue;
    if (field in UNITS) {
      // Scaling the text, not the number, gives the same spec as the command line does.
      const [digits, exponent, shift] = split(text, ...UNITS[field]);
      spec[field] = Number(`${digits}e${exponent + shift}`);
    } else if (field === "window") {
      const [digits, exponent, unit] = split(text, SECONDS, "90s, 12h or 7d");
      spec.window = { seconds: Number(`${digits}e${exponent}`) * unit };
    } else {
      spec[field] = field === "exact" || text;
    }
  }
  return spec;
}

const complaint = (error) => make("p", { className: "bad" }, error.message);

async function preview() {
  const request = ++requests;
  let parts;
  try {
    const plan = await ask("plan", "POST", readSpec());
    parts = [
      make(
        "dl",
        {},
        figure("Memory", size(plan.memory_bytes), `${plan.bits_per_key.toFixed(1)} bits a key`),
        figure("Capacity", count(plan.capacity), `then ${plan.on_full}`),
        figure(plan.exact ? "Disk read rate" : "Error rate", percent(plan.error_rate), `${Number(plan.hashes.toPrecision(4))} hashes, ${plural(plan.blocks.length, "block")}`),
      ),
      blockRow(plan.blocks),
      !plan.fits && make("p", { className: "bad" }, "This does not fit what is free of the budget."),
    ];
  } catch (error) {
    parts = [complaint(error)];
  }
  if (request === requests) show($("preview"), ...parts);
}

export function watchCreator(refresh) {
  $("new").addEventListener("click", () => {
    $("creator").showModal();
    preview();
  });
  $("cancel").addEventListener("click", () => $("creator").close());
  $("create").addEventListener("input", preview);
  $("create").addEventListener("submit", async (event) => {
    event.preventDefault();
    requests++;
    try {
      const stats = await ask(filterPath(new FormData($("create")).get("name")), "PUT", readSpec());
      $("creator").close();
      $("create").reset();
      location.hash = linkTo(stats.name);
      refresh();
    } catch (error) {
      show($("preview"), complaint(error));
    }
  });
}
