// The lists and tables around the grid.

import { byId, colour, count, html, update } from "./view.js";

const HOT_KEYS = 8;
const TONES = {
  up: "good",
  draining: "warn",
  // An import's phases, and the states of its old servers.
  relay: "busy",
  copy: "busy",
  copied: "good",
  waiting: "quiet",
  listing: "busy",
  copying: "busy",
  on_demand: "warn",
};

export const pill = (state) => html("span", { class: `pill ${TONES[state] ?? "bad"}` }, state.replace("_", " "));

export function bar(part, background) {
  return html("span", { class: "bar" }, html("i", { style: { width: `${Math.round(100 * part) || 0}%`, background } }));
}

export function condition(text, tone) {
  Object.assign(byId("condition"), { textContent: text, className: `pill ${tone}` });
}

export function warnings(texts) {
  const parts = (text) => text.split("`").map((part, index) => (index % 2 ? html("code", { class: "mono" }, part) : part));
  update(byId("warnings"), texts.map((text) => html("li", {}, ...parts(text))));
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

function describe({ change, node, bucket, buckets, cluster, phase }) {
  const which = buckets === 1 ? bucket : `${buckets} buckets`;
  const texts = {
    joined: `${node} joined`,
    left: `${node} left`,
    split: `${which} split`,
    moved: `${which} → ${node ?? "no node"}`,
    founded: `now cluster ${cluster}`,
    import: phase ? `import in the ${phase} phase` : "import ended",
  };
  return texts[change];
}

export function changes(entries) {
  const row = (entry) => {
    const time = new Date(entry.time);
    const day = time.toDateString() === new Date().toDateString() ? {} : { day: "numeric", month: "short" };
    const text = time.toLocaleString("en-GB", { ...day, hour: "2-digit", minute: "2-digit", second: "2-digit" });
    return html("li", {}, html("time", { class: "quiet", datetime: entry.time }, text), describe(entry));
  };
  update(byId("changes"), entries.map(row));
}
