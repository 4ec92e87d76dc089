// Polls the API and hands each answer to its part of the page.

import * as grid from "./grid.js";
import * as imports from "./import.js";
import * as nodes from "./nodes.js";
import * as panels from "./panels.js";
import * as rates from "./rates.js";
import { byId, size } from "./view.js";

const POLL_MS = 1000;
const CALL_LIMIT_MS = 20000;
/** A large map is slow to survey, so it is asked for less often. */
const BUCKETS_PER_POLL = 4096;

class Unauthorized extends Error {}

/** The key that was last located, and the map version shown. */
let [located, version] = [null, null];

const utf8 = (text) => String.fromCharCode(...new TextEncoder().encode(text));

async function get(path) {
  const secret = sessionStorage.getItem("secret");
  const headers = secret ? { Authorization: `Bearer ${utf8(secret)}` } : {};
  const response = await fetch(path, { headers, signal: AbortSignal.timeout(CALL_LIMIT_MS) });
  if (response.status === 401) throw new Unauthorized();
  if (!response.ok) throw new Error((await response.json()).error);
  return response;
}

const call = async (path) => (await get(`api/${path}`)).json();

/** The status, with the `time` in seconds at which it arrived. */
const timedStatus = async () => ({ ...(await call("status")), time: performance.now() / 1000 });

function reveal(need, isMet) {
  for (const element of document.querySelectorAll(`[data-needs=${need}]`)) element.hidden = !isMet;
}

function showCluster(status, map) {
  const { buckets, bytes } = status.moving;
  const failed = nodes.notServing(status).length;
  if (!status.quorum) panels.condition("no quorum", "bad");
  else if (failed) panels.condition(`degraded: ${failed} of ${status.nodes.length} nodes not serving`, "bad");
  else if (buckets) panels.condition(`moving ${buckets} buckets, ${size(bytes)} to copy`, "warn");
  else if (!status.settled) panels.condition("settling", "warn");
  else panels.condition("settled", status.warnings.length ? "warn" : "good");
  imports.show(status);
  nodes.show(status, map.buckets);
  grid.show(map.buckets);
  byId("bucket-count").textContent = `${map.buckets.length}, map version ${map.version}`;
  if (located && version !== map.version) locate(located);
  version = map.version;
}

/** Shows the tiles and the stock servers, and returns those. */
async function showMetrics(process) {
  const samples = rates.parse(await (await get("metrics")).text());
  const servers = samples.filter((sample) => sample.name === "proxy_server_up");
  byId("main").hidden = false;
  reveal("servers", servers.length > 0);
  rates.show(samples, process.role === "node" ? "node" : "proxy");
  panels.servers(servers);
  return servers;
}

/** Returns how long to wait before the next. */
async function refresh() {
  const process = await call("process");
  const hasCluster = process.cluster.length > 0;
  const own = process.unready ? [`This ${process.role} is not ready: ${process.unready}.`] : [];
  byId("about").textContent = `${process.role} · version ${process.version}`;
  reveal("cluster", hasCluster);
  if (!hasCluster) imports.show({});
  // The process has these itself, so they are shown even when no node answers.
  if (hasCluster) panels.changes((await call("changes")).changes);
  // These two are asked together, and apart from slower calls, so that their rates cover the same second.
  const [servers, status] = await Promise.all([showMetrics(process), hasCluster ? timedStatus() : null]);
  const [hot, map] = await Promise.all((hasCluster ? ["hot", "map"] : ["hot"]).map(call));
  const down = servers.filter((sample) => sample.value === 0).length;
  if (hasCluster) showCluster(status, map);
  else if (down) panels.condition(`${down} of ${servers.length} servers down`, "bad");
  else panels.condition(process.unready ? "not ready" : "ready", process.unready ? "warn" : "good");
  panels.hot(hot.keys);
  panels.warnings([...own, ...(status?.warnings ?? [])]);
  return POLL_MS * Math.ceil((map?.buckets.length ?? 1) / BUCKETS_PER_POLL);
}

function askForSecret() {
  byId("refusal").textContent = sessionStorage.getItem("secret") ? "That is not the cluster's secret." : "";
  sessionStorage.removeItem("secret");
  panels.condition("locked", "warn");
  [byId("main").hidden, byId("login").hidden] = [true, false];
  byId("secret").focus();
}

async function poll() {
  let pause = POLL_MS;
  try {
    if (!document.hidden) pause = await refresh();
    byId("main").classList.remove("stale");
  } catch (error) {
    if (error instanceof Unauthorized) return askForSecret();
    panels.condition("out of touch", "bad");
    panels.warnings([`What is shown is out of date: ${error.message}`]);
    byId("main").hidden = false;
    byId("main").classList.add("stale");
  }
  setTimeout(poll, pause);
}

/** A key is typed as hot keys are shown: `\xNN` is a byte and `\\` a backslash. */
async function locate(key) {
  located = key;
  const query = encodeURIComponent(key).replace(/%5C(?:%5C|x([0-9a-f]{2}))/g, (_, hex) => `%${hex ?? "5C"}`);
  try {
    const { hash, bucket, primary, backups } = await call(`locate?key=${query}`);
    panels.location({ hash, bucket, primary: primary ?? "none", backups: backups.join(", ") || "none" });
    grid.point(bucket);
  } catch (error) {
    panels.location({ error: error.message });
    grid.point(null);
  }
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("secret", byId("secret").value.trim());
  byId("secret").value = "";
  byId("login").hidden = true;
  poll();
});

byId("locate").addEventListener("submit", (event) => {
  event.preventDefault();
  locate(byId("key").value);
});

byId("hot").addEventListener("click", ({ target }) => {
  if (!target.matches(".key") || !version) return;
  byId("key").value = target.textContent;
  locate(target.textContent);
});

poll();
