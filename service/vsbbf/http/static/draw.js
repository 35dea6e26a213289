// Elements and figures. Names and keys only ever become text nodes.

export const $ = (id) => document.getElementById(id);

export function make(tag, properties = {}, ...children) {
  const { style = {}, ...rest } = properties;
  const element = Object.assign(document.createElement(tag), rest);
  for (const [name, value] of Object.entries(style)) element.style.setProperty(name, value);
  element.append(...children.filter((child) => child || child === 0));
  return element;
}

// Replaces only what differs, so that a refresh keeps a selection and a screen reader's place.
export function show(parent, ...children) {
  const fresh = make("div", {}, ...children).childNodes;
  const same = fresh.length === parent.childNodes.length && [...fresh].every((each, at) => each.isEqualNode(parent.childNodes[at]));
  if (!same) parent.replaceChildren(...fresh);
}

export const soft = (...children) => make("span", { className: "soft" }, ...children);
export const usersText = (text) => make("bdi", {}, text);
export const count = (number) => number.toLocaleString("en");
export const brief = (number) => number.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 3 });
export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
export const width = (share) => `${100 * Math.min(share, 1)}%`;

const rounded = (number) => Number(number.toPrecision(3));

export function percent(share) {
  return share && share < 1e-6 ? share.toExponential(1) : `${rounded(100 * share)}%`;
}

export function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), 4);
  return `${Number((bytes / 1024 ** power).toPrecision(4))} ${["bytes", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

export function duration(seconds) {
  const [unit, name] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([each]) => seconds >= each) ?? [1, "s"];
  return `${Number((seconds / unit).toPrecision(2))} ${name}`;
}

export function meter(share, over) {
  return make("div", { className: over ? "bar over" : "bar", ariaHidden: "true" }, make("span", { style: { width: width(share) } }));
}

export function figure(title, value, remark, ...more) {
  return make("div", {}, make("dt", {}, title), make("dd", {}, make("b", {}, value), soft(remark), ...more));
}

// Each block is as wide as its bits, and filled as high as they are set.
export function blockRow(blocks, share = 1) {
  const bits = blocks.reduce((sum, block) => sum + block.bits, 0);
  const labels = blocks.map((block) => `${size(block.bits / 8)}, ${rounded(block.hashes)} hashes, ${percent(block.fill ?? 0)} set`);
  const drawn = blocks.map((block, at) =>
    make("div", { title: labels[at], style: { width: width(block.bits / bits) } }, make("div", { style: { height: width(block.fill ?? 0) } })),
  );
  return make("div", { className: "blocks", role: "img", ariaLabel: `Blocks: ${labels.join("; ")}`, style: { width: width(share) } }, ...drawn);
}
