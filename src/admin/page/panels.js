// The lists and tables around the grid.

import { byId, colour, count, html, size, update } from "./view.js";

const HOT_KEYS = 8;
const CHANGES = 6;
const TONES = { up: "good", draining: "warn", down: "bad" };

const swatch = (addr) => html("i", { class: "swatch", style: { background: colour(addr) } });
const pill = (state) => html("span", { class: `pill ${TONES[state]}` }, state);

function bar(part, background) {
  return html("span", { class: "bar" }, html("i", { style: { width: `${Math.round(100 * part) || 0}%`, background } }));
}

export function condition(text, tone) {
  Object.assign(byId("condition"), { textContent: text, className: `pill ${tone}` });
}

export function warnings(texts) {
  const parts = (text) => text.split("`").map((part, index) => (index % 2 ? html("code", { class: "mono" }, part) : part));
  update(byId("warnings"), texts.map((text) => html("li", {}, ...parts(text))));
}

export function nodes(status, buckets) {
  const traffic = new Map();
  for (const view of buckets) traffic.set(view.primary, (traffic.get(view.primary) ?? 0) + view.traffic);
  const row = (node) => {
    const notes = [node.leader && "leader", node.zone, node.weight !== 1 && `weight ${node.weight}`].filter(Boolean);
    const figures = [node.primaries, node.backups, count(node.items), count(traffic.get(node.addr) ?? 0)];
    const memory = node.memory ? `${size(node.bytes)} of ${size(node.memory)}` : "–";
    return html(
      "tr",
      {},
      html("td", {}, swatch(node.addr), html("span", { class: "mono" }, node.addr), " ", html("span", { class: "quiet" }, notes.join(", "))),
      html("td", {}, pill(node.state)),
      ...figures.map((figure) => html("td", { class: "number" }, figure)),
      html("td", {}, html("span", { class: "quiet" }, memory), bar(node.bytes / node.memory, colour(node.addr))),
    );
  };
  update(byId("nodes"), status.nodes.map(row));
}

/** From the samples of a gauge that is 1 for each stock server that is up. */
export function servers(samples) {
  const row = ({ labels, value }) =>
    html("tr", {}, html("td", {}, labels.pool), html("td", { class: "mono" }, labels.server), html("td", {}, pill(value ? "up" : "down")));
  update(byId("servers"), samples.map(row));
}

export function hot(keys) {
  const row = ({ key, rate, node }) =>
    html(
      "li",
      {},
      html("button", { class: "key mono", title: key }, key),
      bar(rate / keys[0].rate, node ? colour(node) : "var(--accent)"),
      html("span", { class: "number" }, count(rate)),
    );
  update(byId("hot"), keys.slice(0, HOT_KEYS).map(row));
}

export function location(entries) {
  const rows = Object.entries(entries).flatMap(([name, value]) => [html("dt", {}, name), html("dd", {}, value)]);
  update(byId("location"), rows);
}

export function changes({ moved, split }) {
  const note = (...parts) => {
    const time = html("time", { class: "quiet" }, new Date().toLocaleTimeString("en-GB"));
    byId("changes").prepend(html("li", {}, time, ...parts));
    byId("changes").children[CHANGES]?.remove();
  };
  if (split) note(`${split} new buckets from a split`);
  for (const primary of new Set(moved.map((view) => view.primary))) {
    const views = moved.filter((view) => view.primary === primary);
    note(`${views.length === 1 ? views[0].bucket : `${views.length} buckets`} → ${primary ?? "no node"}`);
  }
}
