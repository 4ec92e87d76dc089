//! `stats`: the proxy's own figures, with those of the nodes and servers behind a listener added
//! up.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::discovery::AnnouncedAddress;
use super::scope::BroadcastScope;
use super::survey::{BackendStats, survey};
use crate::metrics::Traffic;
use crate::net::Address;
use crate::net::accept::{Admission, process_stats};
use crate::protocol::auto_discovery::ClusterConfig;
use crate::protocol::reply::{self, stat};
use crate::protocol::stats::{self, Baseline, Group, MemberStats, PoolTotals, Prefixes, Settings};
use crate::proxy::counters::WorkerCounters;
use crate::proxy::ids::ListenerId;
use crate::proxy::topology::Publisher;
use crate::runtime::clock::{self, Moment};

/// What a proxy reads and remembers to report on itself. All workers share it.
pub struct ProxyStats {
    started: Moment,
    workers: Vec<Arc<WorkerCounters>>,
    admission: Arc<Admission>,
    publisher: Arc<Publisher>,
    /// The proxy's own counters at the last `stats reset`.
    baseline: Mutex<Baseline>,
    /// For each listener, what its backends' counters are counted from.
    totals: Mutex<BTreeMap<ListenerId, PoolTotals>>,
    announced: AnnouncedAddress,
}

impl ProxyStats {
    pub fn new(
        workers: Vec<Arc<WorkerCounters>>,
        admission: Arc<Admission>,
        publisher: Arc<Publisher>,
    ) -> Self {
        Self {
            started: clock::now(),
            workers,
            admission,
            publisher,
            baseline: Mutex::default(),
            totals: Mutex::default(),
            announced: AnnouncedAddress::default(),
        }
    }

    pub(super) fn cluster_config(&self) -> Option<ClusterConfig> {
        self.announced.cluster_config(&self.publisher)
    }

    /// Returns the client's reply. `group` is `None` if the client named an unknown one.
    pub(super) async fn report(&self, scope: &BroadcastScope, group: Option<Group>) -> Vec<u8> {
        let Some(group) = group else {
            return reply::ERROR.to_vec();
        };
        let mut lines = match group {
            Group::General => self.general(scope).await,
            Group::Items | Group::Slabs => {
                let asked = self.started.elapsed();
                let readings = survey(scope, group).await.readings;
                self.record(scope, &readings, asked, |totals| totals.classes(&readings))
            }
            Group::Settings => self.settings(scope).await,
            Group::Sizes => {
                let readings = survey(scope, group).await.readings;
                stats::sizes(readings.iter().map(|backend| &*backend.group))
            }
            Group::Connections => self.admission.list_connections(),
            Group::Reset => return self.reset(scope).await,
            // The figures by prefix show the start of every key.
            Group::DetailOn | Group::DetailOff | Group::DetailDump
                if scope.topology.config().disable_dump =>
            {
                return reply::DETAIL_DISABLED.to_vec();
            }
            Group::DetailOn | Group::DetailOff => {
                for prefixes in self.prefixes() {
                    prefixes.switch(group == Group::DetailOn);
                }
                return reply::OK.to_vec();
            }
            Group::DetailDump => Prefixes::dump(self.prefixes()),
        };
        lines.extend_from_slice(reply::END);
        lines
    }

    fn traffic(&self) -> Vec<&Traffic> {
        self.workers.iter().map(|worker| &worker.traffic).collect()
    }

    fn prefixes(&self) -> impl Iterator<Item = &Prefixes> {
        self.workers.iter().map(|worker| &worker.traffic.prefixes)
    }

    fn own_lines(&self) -> Vec<u8> {
        let mut lines = Vec::new();
        process_stats(&mut lines, self.started, &self.admission, &self.traffic());
        lines
    }

    /// A value that the proxy refuses reaches no backend, so the proxy counts as one more backend.
    fn own_refusals(&self) -> MemberStats {
        let traffic = self.traffic();
        let too_large: u64 = traffic.iter().map(|worker| worker.too_large.get()).sum();
        let mut general = Vec::new();
        stat(&mut general, "store_too_large", too_large);
        MemberStats {
            address: String::new(),
            general,
            group: Vec::new(),
        }
    }

    async fn general(&self, scope: &BroadcastScope) -> Vec<u8> {
        let asked = self.started.elapsed();
        let BackendStats {
            mut readings,
            backends,
        } = survey(scope, Group::General).await;
        let answering = readings.len();
        readings.push(self.own_refusals());
        let mut lines = self.baseline.lock().apply(&self.own_lines());
        lines.extend(self.record(scope, &readings, asked, |totals| totals.general(&readings)));
        stat(&mut lines, "hashmask_members", backends);
        stat(&mut lines, "hashmask_members_answering", answering);
        lines
    }

    async fn settings(&self, scope: &BroadcastScope) -> Vec<u8> {
        let settings = self.own_settings(scope);
        let readings = survey(scope, Group::Settings).await.readings;
        let backends: Vec<_> = readings.iter().map(|backend| &*backend.group).collect();
        settings.lines(&backends)
    }

    fn own_settings(&self, scope: &BroadcastScope) -> Settings {
        let config = scope.topology.config();
        let mut settings = Settings {
            max_item: config.max_item_size,
            refuses_flush: config.disable_flush_all,
            lists_keys: !config.disable_dump,
            ..self.admission.settings(&self.traffic())
        };
        let Some(listener) = scope.topology.listener(scope.listener) else {
            return settings;
        };
        let own_limit = listener.max_connections.unwrap_or(usize::MAX);
        settings.max_connections = own_limit.min(config.max_connections);
        settings.socket_mode = listener.socket_mode;
        settings.needs_login = listener.access.logins.is_some();
        settings.needs_tls = listener.access.tls.is_some();
        match &listener.address {
            // The system chose the port, and only a client's socket shows which.
            Address::Tcp { host, port: 0 } if config.listeners.len() == 1 => {
                let local = self.admission.local_address();
                settings.tcp = Some((host.clone(), local.map_or(0, |address| address.port())));
            }
            Address::Tcp { host, port } => settings.tcp = Some((host.clone(), *port)),
            Address::Unix(path) => settings.socket_path = Some(path.display().to_string()),
        }
        settings
    }

    /// Only this proxy's baselines change. The backends' own counters go on.
    async fn reset(&self, scope: &BroadcastScope) -> Vec<u8> {
        for group in [Group::Items, Group::Slabs] {
            let asked = self.started.elapsed();
            let mut readings = survey(scope, group).await.readings;
            readings.push(self.own_refusals());
            self.record(scope, &readings, asked, PoolTotals::reset);
        }
        *self.baseline.lock() = Baseline::at(&self.own_lines());
        for prefixes in self.prefixes() {
            prefixes.clear();
        }
        stats::RESET.to_vec()
    }

    /// Enters readings in the listener's totals, and `then` uses those totals. `asked` is the
    /// proxy's uptime before the readings were asked for.
    fn record<T>(
        &self,
        scope: &BroadcastScope,
        readings: &[MemberStats],
        asked: Duration,
        then: impl FnOnce(&mut PoolTotals) -> T,
    ) -> T {
        let mut by_listener = self.totals.lock();
        let current = self.publisher.topology();
        by_listener.retain(|listener, _| current.listener(*listener).is_some());
        let totals = by_listener.entry(scope.listener).or_default();
        totals.record(readings, asked, self.started.elapsed());
        then(totals)
    }
}
