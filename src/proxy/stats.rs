//! `stats`: the proxy's own connections, and the figures of the nodes and servers behind a listener, added up.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};
use parking_lot::Mutex;

use super::errands::Errand;
use super::pool::View;
use crate::cluster::call::Call;
use crate::net::handshake::Hello;
use crate::net::process_stats;
use crate::protocol::reply::{self, stat};
use crate::protocol::stats::{self, Baseline};

/// By address and group; the proxy's own has neither.
pub type Baselines = Mutex<BTreeMap<(String, String), Baseline>>;

struct Report {
    address: String,
    /// A node has only plain figures, from which the other groups follow.
    is_node: bool,
    lines: Vec<u8>,
}

impl Errand {
    pub async fn report(&self, group: &str) -> Vec<u8> {
        let mut out = match group {
            "" => [self.since_reset("", "", &self.own()), self.total(group).await].concat(),
            "items" | "slabs" => self.total(group).await,
            "settings" => self.settings().await,
            "reset" => return self.reset().await,
            _ => return reply::ERROR.to_vec(),
        };
        out.extend_from_slice(reply::END);
        out
    }

    fn own(&self) -> Vec<u8> {
        let (shared, mut out) = (&self.shared, Vec::new());
        let workers: Vec<_> = shared.counters.iter().map(|counters| &counters.traffic).collect();
        process_stats(&mut out, shared.started, &shared.admission, &workers);
        out
    }

    async fn settings(&self) -> Vec<u8> {
        let (config, mut out) = (&self.setup.config, Vec::new());
        let port = self.setup.listener(self.listener).and_then(|listener| listener.address.port());
        stat(&mut out, "maxbytes", stats::figure(&self.total("").await, "limit_maxbytes"));
        stat(&mut out, "maxconns", config.max_connections);
        stat(&mut out, "tcpport", port.unwrap_or(0));
        stat(&mut out, "udpport", 0);
        stat(&mut out, "num_threads", self.shared.counters.len());
        stat(&mut out, "binding_protocol", "auto-negotiate");
        stat(&mut out, "item_size_max", config.max_item_size);
        stat(&mut out, "flush_enabled", if config.disable_flush_all { "no" } else { "yes" });
        out
    }

    async fn reset(&self) -> Vec<u8> {
        let groups = ["", "items", "slabs"];
        let reports = join_all(groups.map(|group| self.gather(group))).await;
        let mut baselines = self.shared.baselines.lock();
        baselines.insert(Default::default(), Baseline::at(&self.own()));
        for (group, reports) in groups.into_iter().zip(reports) {
            for report in reports.into_iter().filter(|report| group.is_empty() || !report.is_node) {
                baselines.insert((report.address, group.to_owned()), Baseline::at(&report.lines));
            }
        }
        stats::RESET.to_vec()
    }

    fn since_reset(&self, address: &str, group: &str, lines: &[u8]) -> Vec<u8> {
        let mut baselines = self.shared.baselines.lock();
        let baseline = baselines.get_mut(&(address.to_owned(), group.to_owned()));
        baseline.map_or_else(|| lines.to_vec(), |baseline| baseline.apply(lines))
    }

    async fn total(&self, group: &str) -> Vec<u8> {
        let lines = |Report { address, is_node, lines }| match is_node {
            true => stats::of_node(group, &self.since_reset(&address, "", &lines)),
            false => self.since_reset(&address, group, &lines),
        };
        stats::total(group, &self.gather(group).await.into_iter().map(lines).collect::<Vec<_>>())
    }

    /// From each node and server that answers, once however many pools have it.
    async fn gather(&self, group: &str) -> Vec<Report> {
        let (mut seen, mut asking) = (BTreeSet::new(), Vec::<BoxFuture<'_, Option<Report>>>::new());
        for pool in &self.pools {
            let limit = pool.settings.timeout;
            match pool.view() {
                View::Cluster(routes) => {
                    let hello = Hello::to(routes.cluster, None);
                    for address in routes.nodes.iter().filter(|node| seen.insert((*node).clone())).cloned() {
                        let ask = async move {
                            let figures: Vec<(String, u64)> =
                                self.peers.call(&address, hello, &Call::Stats, limit).await.ok()?;
                            let mut lines = Vec::new();
                            figures.iter().for_each(|(name, value)| stat(&mut lines, name, value));
                            Some(Report { address, is_node: true, lines })
                        };
                        asking.push(ask.boxed());
                    }
                }
                View::Servers(roster) => {
                    let up = roster.servers.iter().filter(|(_, health)| !health.is_down);
                    let addresses = up.map(|(server, _)| (server.address.to_string(), server.clone()));
                    for (address, server) in addresses.filter(|(address, _)| seen.insert(address.clone())) {
                        let ask = async move {
                            let lines = server.console(limit).await.ok()?.stats(group).await.ok()?;
                            Some(Report { address, is_node: false, lines })
                        };
                        asking.push(ask.boxed());
                    }
                }
            }
        }
        join_all(asking).await.into_iter().flatten().collect()
    }
}
