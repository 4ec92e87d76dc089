//! What the cluster records about an import from stock memcached, and how each step changes it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::member::BootId;
use crate::placement::NodeId;
use crate::stock::PoolSource;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ImportPhase {
    /// The old pool has the items, and primaries pass every request on to it.
    Relay,
    /// The cluster has the items, and pulls those that it lacks from the old pool.
    Copy,
    /// As `Copy`, but no server is left to copy.
    Copied,
}

impl ImportPhase {
    pub const ALL: [Self; 3] = [Self::Relay, Self::Copy, Self::Copied];

    pub fn name(self) -> &'static str {
        ["relay", "copy", "copied"][self as usize]
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Import {
    pub source: Arc<PoolSource>,
    pub phase: ImportPhase,
    /// The map version at which the servers' progress last started from nothing, which names that
    /// attempt to copy them.
    pub round: u64,
    /// The last map version that did more than record the servers' progress.
    pub changed: u64,
    /// The most keys that the background copy pulls in a second.
    pub rate: Option<u32>,
    /// In the order of the source's servers.
    pub servers: Vec<ServerProgress>,
}

/// How far the copy of one old server has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ServerProgress {
    pub state: ServerCopyState,
    /// How many items the server said that it has, before it was listed.
    pub expected: u64,
    /// The keys that it listed, apart from those that the placement gives to another server.
    pub listed: u64,
    /// The listed keys that are now in the cluster, or that the server no longer has.
    pub copied: u64,
    pub checkpoint: Checkpoint,
}

/// Keys are copied in parts, by their hash, so that a new leader can go on from a new listing
/// whatever its order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint {
    /// The parts before this one are copied.
    pub next_part: usize,
    /// The keys in those parts.
    pub keys: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ServerCopyState {
    #[default]
    Pending,
    Copied,
    /// The server does not list its keys, so each is copied only when it is asked for.
    OnDemand,
    /// The server stopped answering. It is never read again, and the cluster alone has its keys.
    Abandoned,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ImportChange {
    Start {
        source: Arc<PoolSource>,
        /// The processes that were found to know of imports. They must still be all the members.
        members: Vec<(NodeId, BootId)>,
    },
    /// Begins the copy, or changes its rate.
    Copy {
        rate: Option<u32>,
    },
    Progress {
        round: u64,
        servers: Vec<(usize, ServerProgress)>,
    },
    Abandon {
        round: u64,
        server: usize,
    },
    Rollback,
    Finish {
        force: bool,
    },
}

impl Import {
    pub(super) fn new(source: Arc<PoolSource>, version: u64) -> Self {
        let servers = vec![ServerProgress::default(); source.addrs().len()];
        Self {
            servers,
            source,
            phase: ImportPhase::Relay,
            round: version,
            changed: version,
            rate: None,
        }
    }

    pub fn is_abandoned(&self, server: usize) -> bool {
        self.servers[server].state == ServerCopyState::Abandoned
    }

    pub(super) fn begin_copy(&mut self, rate: Option<u32>, version: u64) {
        self.rate = rate;
        if self.phase == ImportPhase::Relay {
            self.begin_round(ImportPhase::Copy, version);
        }
    }

    /// For when a bucket has lost its last copy. The old pool may still have many of its items.
    pub(super) fn copy_again(&mut self, version: u64) {
        if self.phase != ImportPhase::Relay {
            self.begin_round(ImportPhase::Copy, version);
        }
    }

    pub(super) fn roll_back(&mut self, version: u64) {
        self.rate = None;
        self.begin_round(ImportPhase::Relay, version);
    }

    pub(super) fn record(&mut self, server: usize, progress: ServerProgress) {
        if let Some(recorded) = self.servers.get_mut(server)
            && recorded.state != ServerCopyState::Abandoned
        {
            *recorded = progress;
        }
        self.update_phase();
    }

    pub(super) fn abandon(&mut self, server: usize) {
        if let Some(recorded) = self.servers.get_mut(server) {
            recorded.state = ServerCopyState::Abandoned;
        }
        self.update_phase();
    }

    /// An abandoned server stays so, since it may hold values that have been replaced.
    fn begin_round(&mut self, phase: ImportPhase, version: u64) {
        self.phase = phase;
        self.round = version;
        for server in &mut self.servers {
            let state = match server.state {
                ServerCopyState::Abandoned => ServerCopyState::Abandoned,
                _ => ServerCopyState::Pending,
            };
            *server = ServerProgress {
                state,
                ..ServerProgress::default()
            };
        }
        self.update_phase();
    }

    fn update_phase(&mut self) {
        use ServerCopyState::{Abandoned, Copied};
        let is_done = |server: &ServerProgress| matches!(server.state, Copied | Abandoned);
        if self.phase == ImportPhase::Copy && self.servers.iter().all(is_done) {
            self.phase = ImportPhase::Copied;
        }
    }
}
