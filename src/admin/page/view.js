// Elements, figures and node colours. Text only ever enters the page as text nodes, never as markup.

export const byId = (id) => document.getElementById(id);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    // The content security policy forbids style attributes, but not the style object.
    if (name === "style") Object.assign(element.style, value);
    else element.setAttribute(name, value);
  }
  element.append(...children);
  return element;
}

export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Replaces only the children that differ, so that the others keep their focus and selection. */
export function update(parent, children) {
  children.forEach((child, index) => {
    const old = parent.children[index];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.children.length > children.length) parent.lastChild.remove();
}

const COMPACT = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

export const count = (number) => COMPACT.format(Math.round(number * 100) / 100);

export function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return `${Number((bytes / 1024 ** power).toPrecision(3))} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

const HUES = [255, 170, 70, 305, 20, 215, 130, 345];
const places = new Map();

/** A node keeps its colour for as long as the page is open. */
export function colour(addr) {
  if (!addr) return "var(--line)";
  if (!places.has(addr)) places.set(addr, places.size);
  const round = Math.floor(places.get(addr) / HUES.length);
  const hue = HUES[places.get(addr) % HUES.length] + 17 * round;
  return `oklch(calc(var(--shade) + ${[0, -0.16, 0.13][round % 3]}) 0.125 ${hue})`;
}
