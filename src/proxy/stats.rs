//! `stats`: the proxy's own connections, and the figures of the nodes and servers behind a listener, added up.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::errands::Errand;
use super::pool::{Pool, View};
use super::request::Request;
use crate::cluster::call::Call;
use crate::metrics::Traffic;
use crate::net::Address;
use crate::net::accept::process_stats;
use crate::net::peer::handshake::Hello;
use crate::protocol::link::RequestKind;
use crate::protocol::reply::{self, stat};
use crate::protocol::stats::{self, Baseline, Group, Ledger, Prefixes, Reading, Settings};
use crate::stock::health::MonitoredServer;

const MAP_POLL: Duration = Duration::from_millis(5);

/// What the proxy's counters are counted from.
#[derive(Default)]
pub struct Baselines {
    own: Mutex<Baseline>,
    /// By listener.
    pools: Mutex<BTreeMap<u64, Ledger>>,
}

/// The answers of the nodes and servers behind a listener.
struct Survey {
    readings: Vec<Reading>,
    /// Those that did not answer included.
    members: usize,
}

/// A request's key as it is written, for `stats detail`.
pub fn key_of(request: &Request) -> &[u8] {
    // A large command for a stock server has its line apart from its value.
    let start = if request.small.is_empty() {
        request.payload()
    } else {
        &request.small
    };
    match request.kind {
        RequestKind::Command => start
            .split(u8::is_ascii_whitespace)
            .filter(|word| !word.is_empty())
            .nth(1),
        RequestKind::Discard => Some(start),
        kind => kind.read_fetch(start).ok().map(|(_, key)| key),
    }
    .unwrap_or_default()
}

impl Errand {
    pub async fn report(&self, group: Option<Group>) -> Vec<u8> {
        let Some(group) = group else {
            return reply::ERROR.to_vec();
        };
        let mut out = match group {
            Group::General => self.general().await,
            Group::Items | Group::Slabs => {
                let asked = self.shared.started.elapsed();
                let readings = self.survey(group).await.readings;
                self.record(&readings, asked, |ledger| ledger.classes(&readings))
            }
            Group::Settings => self.settings().await,
            Group::Sizes => stats::sizes(
                self.survey(group)
                    .await
                    .readings
                    .iter()
                    .map(|member| &*member.group),
            ),
            Group::Connections => self.shared.admission.list_connections(),
            Group::Reset => return self.reset().await,
            Group::DetailOn | Group::DetailOff => {
                self.prefixes()
                    .for_each(|prefixes| prefixes.switch(group == Group::DetailOn));
                return reply::OK.to_vec();
            }
            Group::DetailDump => Prefixes::dump(self.prefixes()),
        };
        out.extend_from_slice(reply::END);
        out
    }

    fn workers(&self) -> impl Iterator<Item = &Traffic> {
        self.shared
            .counters
            .iter()
            .map(|counters| &counters.traffic)
    }

    fn prefixes(&self) -> impl Iterator<Item = &Prefixes> {
        self.workers().map(|traffic| &traffic.prefixes)
    }

    fn own(&self) -> Vec<u8> {
        let (shared, mut out) = (&self.shared, Vec::new());
        process_stats(
            &mut out,
            shared.started,
            &shared.admission,
            &self.workers().collect::<Vec<_>>(),
        );
        out
    }

    /// A value that the proxy refuses reaches no member, so the proxy counts as one more of them.
    fn own_refusals(&self) -> Reading {
        let mut general = Vec::new();
        stat(
            &mut general,
            "store_too_large",
            self.workers()
                .map(|traffic| traffic.too_large.get())
                .sum::<u64>(),
        );
        Reading {
            address: String::new(),
            general,
            group: Vec::new(),
        }
    }

    async fn general(&self) -> Vec<u8> {
        let asked = self.shared.started.elapsed();
        let Survey {
            mut readings,
            members,
        } = self.survey(Group::General).await;
        let answering = readings.len();
        readings.push(self.own_refusals());
        let mut out = self.shared.baselines.own.lock().apply(&self.own());
        out.extend(self.record(&readings, asked, |ledger| ledger.general(&readings)));
        stat(&mut out, "hashmask_members", members);
        stat(&mut out, "hashmask_members_answering", answering);
        out
    }

    async fn settings(&self) -> Vec<u8> {
        let (config, listener) = (&self.setup.config, self.setup.listener(self.listener));
        let mut settings = Settings {
            max_item: config.max_item_size,
            refuses_flush: config.disable_flush_all,
            ..self
                .shared
                .admission
                .settings(&self.workers().collect::<Vec<_>>())
        };
        if let Some(listener) = listener {
            settings.max_connections = listener
                .max_connections
                .unwrap_or(usize::MAX)
                .min(config.max_connections);
            settings.socket_mode = listener.socket_mode;
            settings.needs_login = listener.access.logins.is_some();
            settings.needs_tls = listener.access.tls.is_some();
            match &listener.address {
                // The system chose the port, and only a client's socket shows which.
                Address::Tcp { host, port: 0 } if config.listeners.len() == 1 => {
                    let port = self
                        .shared
                        .admission
                        .local_address()
                        .map_or(0, |address| address.port());
                    settings.tcp = Some((host.clone(), port));
                }
                Address::Tcp { host, port } => settings.tcp = Some((host.clone(), *port)),
                Address::Unix(path) => settings.socket_path = Some(path.display().to_string()),
            }
        }
        let readings = self.survey(Group::Settings).await.readings;
        settings.lines(
            &readings
                .iter()
                .map(|member| &*member.group)
                .collect::<Vec<_>>(),
        )
    }

    async fn reset(&self) -> Vec<u8> {
        for group in [Group::Items, Group::Slabs] {
            let asked = self.shared.started.elapsed();
            let mut readings = self.survey(group).await.readings;
            readings.push(self.own_refusals());
            self.record(&readings, asked, Ledger::reset);
        }
        *self.shared.baselines.own.lock() = Baseline::at(&self.own());
        self.prefixes().for_each(Prefixes::clear);
        stats::RESET.to_vec()
    }

    /// Enters readings in this listener's ledger, and then uses it. `asked` is the proxy's uptime before they
    /// were asked for.
    fn record<T>(
        &self,
        readings: &[Reading],
        asked: Duration,
        then: impl FnOnce(&mut Ledger) -> T,
    ) -> T {
        let mut ledgers = self.shared.baselines.pools.lock();
        let setup = self.shared.board.setup();
        ledgers.retain(|listener, _| setup.listener_ids.contains(listener));
        let ledger = ledgers.entry(self.listener).or_default();
        ledger.record(readings, asked, self.shared.started.elapsed());
        then(ledger)
    }

    /// Asks each node and server once, however many pools have it.
    async fn survey(&self, group: Group) -> Survey {
        join_all(self.pools.iter().map(|pool| await_first_map(pool))).await;
        let (mut seen, mut asking) = (
            BTreeSet::new(),
            Vec::<BoxFuture<'_, Option<Reading>>>::new(),
        );
        for pool in &self.pools {
            let limit = pool.settings.timeout;
            match pool.view() {
                View::Cluster(routes) => {
                    let hello = Hello::to(routes.cluster, None);
                    for address in routes
                        .nodes
                        .iter()
                        .filter(|node| seen.insert((*node).clone()))
                    {
                        asking.push(self.ask_node(address.clone(), hello, group, limit).boxed());
                    }
                }
                View::Servers(roster) => {
                    for (server, health) in &roster.servers {
                        if seen.insert(server.address.to_string()) && !health.is_down {
                            let server = server.clone();
                            asking.push(
                                async move { ask_server(&server, group, limit).await }.boxed(),
                            );
                        }
                    }
                }
            }
        }
        Survey {
            readings: join_all(asking).await.into_iter().flatten().collect(),
            members: seen.len(),
        }
    }

    async fn ask_node(
        &self,
        address: String,
        hello: Hello,
        group: Group,
        limit: Duration,
    ) -> Option<Reading> {
        let figures: Vec<(String, u64)> = self
            .peers
            .call(&address, hello, &Call::Stats, limit)
            .await
            .ok()?;
        let mut general = Vec::new();
        figures
            .iter()
            .for_each(|(name, value)| stat(&mut general, name, value));
        let group = if group == Group::General {
            Vec::new()
        } else {
            stats::of_node(group, &general)
        };
        Some(Reading {
            address,
            general,
            group,
        })
    }
}

/// A proxy that has just started would otherwise report an empty cluster.
async fn await_first_map(pool: &Pool) {
    let arrival = async {
        while pool
            .atlas()
            .is_some_and(|atlas| atlas.routes.load().cluster.is_none())
        {
            sleep(MAP_POLL).await;
        }
    };
    let _ = timeout(pool.settings.timeout, arrival).await;
}

/// Plain `stats` come with every group, since they show whether the server has restarted.
async fn ask_server(server: &MonitoredServer, group: Group, limit: Duration) -> Option<Reading> {
    let mut console = server.console(limit).await.ok()?;
    let general = console.stats("").await.ok()?;
    let group = match group {
        Group::Items => console.stats("items").await.ok()?,
        Group::Slabs => console.stats("slabs").await.ok()?,
        Group::Settings => console.stats("settings").await.ok()?,
        Group::Sizes => console.stats("sizes").await.ok()?,
        _ => Vec::new(),
    };
    Some(Reading {
        address: server.address.to_string(),
        general,
        group,
    })
}
