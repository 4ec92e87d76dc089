//! The leader's background work for an import. It starts afresh with each round, and with each new
//! leader, from the progress that was committed.

use std::convert::Infallible;
use std::future::pending;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::copy::ServerCopy;
use super::live::LiveImport;
use super::members::settle;
use super::monitor::monitor;
use super::pull::PullSender;
use crate::cluster::consensus::Consensus;
use crate::cluster::rpc::ControlClient;
use crate::cluster::state::{
    Change, ClusterState, Import, ImportChange, ImportPhase, ServerCopyState,
};
use crate::cluster::status::LiveServer;
use crate::runtime;
use crate::stock::OpenPool;

/// Each has a spool, with 2 MiB of buffers, and one batch in flight.
const MAX_SERVERS_AT_ONCE: usize = 4;
/// Each commit makes a new map version, which every node and proxy takes up.
const COMMIT_INTERVAL: Duration = Duration::from_secs(1);
const LARGE_MAP_COMMIT_INTERVAL: Duration = Duration::from_secs(10);

pub struct ImportDriver {
    consensus: Arc<Consensus>,
    /// Its own, so that a copy takes no connection from Raft.
    client: ControlClient,
    spool_directory: PathBuf,
    live: Mutex<Option<Arc<LiveImport>>>,
}

impl ImportDriver {
    pub fn new(
        consensus: Arc<Consensus>,
        client: &ControlClient,
        spool_directory: PathBuf,
    ) -> Arc<Self> {
        Arc::new(Self {
            consensus,
            client: client.with_own_connections(),
            spool_directory,
            live: Mutex::default(),
        })
    }

    /// What the leader knows of each old server of `state`'s import, or nothing.
    pub fn live_servers(&self, state: &ClusterState) -> Vec<LiveServer> {
        match (&*self.live.lock(), round_of(state)) {
            (Some(live), Some(round)) if live.round() == round => live.servers(),
            _ => Vec::new(),
        }
    }

    /// The work has a task of its own, so that it shares no poll with the leader's leases.
    pub async fn run(self: &Arc<Self>) -> Infallible {
        let mut states = self.consensus.states();
        loop {
            let import = states.borrow_and_update().import.clone();
            let round = import.as_ref().map(|import| import.round);
            *self.live.lock() = None;
            let _task = import.map(|import| runtime::spawn(self.clone().run_round(import)));
            let changed = states.wait_for(|state| round_of(state) != round);
            if changed.await.is_err() {
                return pending().await;
            }
        }
    }

    async fn run_round(self: Arc<Self>, import: Import) {
        let live = Arc::new(LiveImport::new(&import));
        *self.live.lock() = Some(live.clone());
        tokio::select! {
            biased;
            never = monitor(&self.consensus, &self.client, &live) => match never {},
            never = self.commit_progress(&live) => match never {},
            never = self.copy(&import, &live), if import.phase == ImportPhase::Copy => {
                match never {}
            }
        }
    }

    async fn copy(&self, import: &Import, live: &LiveImport) -> Infallible {
        let servers = 0..import.servers.len();
        let source = import.source.clone();
        let pool = match OpenPool::new_offloaded(source).await {
            Ok(pool) => Arc::new(pool),
            Err(error) => {
                for server in servers {
                    live.update(server, |live| live.problem = Some(error.to_string()));
                }
                return pending().await;
            }
        };
        // From here on the old pool gains no key, so one listing finds them all.
        settle(&self.client, &self.consensus, import.round).await;

        let sender = PullSender::new(&self.consensus, &self.client);
        let permits = Semaphore::new(MAX_SERVERS_AT_ONCE);
        let mut copies = Vec::new();
        for server in
            servers.filter(|server| import.servers[*server].state == ServerCopyState::Pending)
        {
            let copy = ServerCopy {
                pool: &pool,
                server,
                live,
                sender: &sender,
                permits: &permits,
                spool_directory: &self.spool_directory,
            };
            copies.push(async move {
                tokio::select! {
                    biased;
                    () = self.abandoned(live.round(), server) => {}
                    () = copy.run() => {}
                }
            });
        }
        join_all(copies).await;
        pending().await
    }

    /// Also returns when the round is over.
    async fn abandoned(&self, round: u64, server: usize) {
        let is_wanted = |import: &Import| import.round == round && !import.is_abandoned(server);
        let mut states = self.consensus.states();
        let _ = states
            .wait_for(|state| !state.import.as_ref().is_some_and(is_wanted))
            .await;
    }

    async fn commit_progress(&self, live: &LiveImport) -> Infallible {
        let round = live.round();
        loop {
            let interval = if self.consensus.state().is_large() {
                LARGE_MAP_COMMIT_INTERVAL
            } else {
                COMMIT_INTERVAL
            };
            let _ = timeout(interval, live.server_ended()).await;
            let servers = match &self.consensus.state().import {
                Some(import) if import.round == round => live.uncommitted(import),
                _ => continue,
            };
            if !servers.is_empty() {
                let progress = ImportChange::Progress { round, servers };
                let _ = self.consensus.commit(Change::Import(progress)).await;
            }
        }
    }
}

fn round_of(state: &ClusterState) -> Option<u64> {
    Some(state.import.as_ref()?.round)
}
