// An import's phase and progress, and the table of its old servers.

import { bar, pill } from "./panels.js";
import { byId, count, html, update } from "./view.js";

/** The rate is that of this many polls. */
const RATE_POLLS = 6;
const NEXT_STEPS = {
  relay: "Requests are passed on to the old pool. Once every application uses the cluster, run the copy.",
  copied: "No server is left to copy. Finish the import, and then turn the old servers off.",
};

/** The keys that were copied at each of the last polls, and when those were. */
let readings = [];

const whole = (number) => number.toLocaleString("en");

/** Keys a second, or NaN at the first poll. */
function copyRate(copied, time) {
  // A new leader goes on from an earlier count, and a copy can start over.
  if (copied < readings.at(-1)?.copied) readings = [];
  readings = [...readings, { copied, time }].slice(-RATE_POLLS);
  return (copied - readings[0].copied) / (time - readings[0].time);
}

function duration(seconds) {
  if (seconds < 100) return `${Math.ceil(seconds)} s`;
  return seconds < 6000 ? `${Math.round(seconds / 60)} min` : `${count(seconds / 3600)} h`;
}

function progress({ copied, expected, rate: limit, servers }, rate) {
  const isWaiting = servers.some((server) => server.problem);
  const parts = [
    `${whole(copied)} of ${whole(Math.max(expected, copied))} keys`,
    rate >= 0 && `${count(Math.round(rate))} a second`,
    limit && `limited to ${whole(limit)}`,
    rate > 0 && expected > copied && !isWaiting && `${duration((expected - copied) / rate)} left`,
  ];
  return parts.filter(Boolean).join(" · ");
}

function row({ addr, state, listed, copied }) {
  const figures = [listed, copied].map((keys) => html("td", { class: "number" }, whole(keys)));
  return html("tr", {}, html("td", { class: "mono" }, addr), html("td", {}, pill(state)), ...figures);
}

/** A status of an earlier release has no such field. */
export function show({ import: shown, time }) {
  byId("import").hidden = !shown;
  if (shown?.phase !== "copy") readings = [];
  if (!shown) return;
  const { phase, copied, expected, servers } = shown;
  const part = phase === "copied" ? 1 : Math.min(1, copied / expected);
  update(byId("import-phase"), [pill(phase)]);
  byId("import-progress").textContent = NEXT_STEPS[phase] ?? progress(shown, copyRate(copied, time));
  update(byId("import-bar"), phase === "relay" ? [] : [bar(part, "var(--accent)")]);
  update(byId("old-servers"), servers.map(row));
}
