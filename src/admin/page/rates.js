// The tiles of rates, worked out from the difference between two readings of /metrics.

import { byId, count, html, size, svg, update } from "./view.js";

const HISTORY = 60;
const histories = new Map();
let previous = null;

/** The samples in Prometheus's text format. */
export function parse(text) {
  return [...text.matchAll(/^hashmask_(\w+)(?:\{(.*)\})? (\S+)$/gm)].map(([, name, labels = "", value]) => ({
    name,
    labels: Object.fromEntries([...labels.matchAll(/(\w+)="((?:[^"\\]|\\.)*)"/g)].map((pair) => pair.slice(1))),
    value: Number(value),
  }));
}

const duration = (seconds) => (seconds < 1 ? `${count(seconds * 1000)} ms` : `${count(seconds)} s`);

function sum(samples, name, labels = {}) {
  const fits = (sample) => Object.entries(labels).every(([label, value]) => sample.labels[label] === value);
  return samples.filter((sample) => sample.name === name && fits(sample)).reduce((all, { value }) => all + value, 0);
}

/** The bound of the histogram's bucket that holds the 99th percentile, in seconds. */
function slowest(samples, rate) {
  const name = "proxy_request_duration_seconds";
  const all = rate(`${name}_count`);
  const bounds = samples.filter((sample) => sample.name === `${name}_bucket`).map((sample) => sample.labels.le);
  const bound = bounds.find((le) => rate(`${name}_bucket`, { le }) >= 0.99 * all);
  return all > 0 ? Number(bound.replace("+Inf", "Infinity")) : NaN;
}

function tile([title, value, format]) {
  const history = [...(histories.get(title) ?? []), ...(Number.isFinite(value) ? [value] : [])].slice(-HISTORY);
  histories.set(title, history);
  const top = Math.max(...history) || 1;
  const points = history.map((value, index) => `${index},${28 - (24 * value) / top}`).join(" ");
  const end = Math.max(history.length - 1, 1);
  const lines = history.length < 2 ? [] : [svg("polygon", { points: `0,30 ${points} ${end},30` }), svg("polyline", { points })];
  return html(
    "div",
    { class: "card" },
    html("div", { class: "quiet" }, title),
    html("div", { class: "value" }, Number.isNaN(value) ? "–" : format(value)),
    svg("svg", { viewBox: `0 0 ${end} 30`, preserveAspectRatio: "none", "aria-hidden": true }, ...lines),
  );
}

/** `role` is "proxy" or "node": whose requests these are. */
export function show(samples, role) {
  const [before, now] = [previous, performance.now() / 1000];
  previous = { samples, now };
  const rate = (name, labels) =>
    before ? Math.max(0, sum(samples, name, labels) - sum(before.samples, name, labels)) / (now - before.now) : NaN;
  const requests = (labels) => rate(`${role}_requests_total`, labels);
  const hitRatio = requests({ command: "get", outcome: "hit" }) / requests({ command: "get" });
  const latency = (seconds) => (Number.isFinite(seconds) ? `≤ ${duration(seconds)}` : "off the scale");
  const own = {
    proxy: [
      ["Latency, 99th percentile", slowest(samples, rate), latency],
      ["Errors/s", requests({ outcome: "error" }), count],
    ],
    node: [
      ["Replication lag", sum(samples, "node_replication_lag_seconds"), duration],
      ["Evictions/s", rate("node_evictions_total"), count],
    ],
  };
  const tiles = [
    [`Requests/s at this ${role}`, requests(), count],
    ["Hit ratio", hitRatio, (ratio) => `${(100 * ratio).toFixed(1)}%`],
    ...own[role],
    ["Network", rate(`${role}_read_bytes_total`) + rate(`${role}_written_bytes_total`), (bytes) => `${size(bytes)}/s`],
    ["Client connections", sum(samples, `${role}_connections`), count],
  ];
  update(byId("tiles"), tiles.map(tile));
}
