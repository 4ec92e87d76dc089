//! An import, as the status shows it. The field names are fixed.

use serde::{Deserialize, Serialize};

use crate::cluster::state::{Import, ImportPhase, ServerCopyState, ServerProgress};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ImportStatus {
    pub phase: ImportPhase,
    /// The keys that the old servers have listed so far.
    pub listed: u64,
    /// The listed keys that are now in the cluster, or that the old pool no longer has.
    pub copied: u64,
    /// About what `listed` will come to.
    pub expected: u64,
    /// The limit that `copy` was given, in keys a second.
    pub rate: Option<u32>,
    pub servers: Vec<OldServerStatus>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OldServerStatus {
    pub addr: String,
    pub state: OldServerState,
    pub listed: u64,
    pub copied: u64,
    /// What holds up its copy just now, such as a busy crawler.
    pub problem: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OldServerState {
    /// The copy has not begun, or has not come to this server.
    #[default]
    Waiting,
    Listing,
    Copying,
    Copied,
    /// The server does not list its keys, so each is copied only when it is asked for.
    OnDemand,
    Abandoned,
}

impl OldServerState {
    pub fn name(self) -> &'static str {
        match self {
            Self::Waiting => "waiting",
            Self::Listing => "listing",
            Self::Copying => "copying",
            Self::Copied => "copied",
            Self::OnDemand => "on_demand",
            Self::Abandoned => "abandoned",
        }
    }

    /// Whether the background copy will do no more for the server.
    pub fn is_final(self) -> bool {
        matches!(self, Self::Copied | Self::OnDemand | Self::Abandoned)
    }
}

/// What the leader knows of an old server, and has not committed.
#[derive(Clone, Debug, Default)]
pub struct LiveServer {
    pub progress: ServerProgress,
    /// `Waiting`, `Listing` or `Copying`.
    pub activity: OldServerState,
    pub problem: Option<String>,
    /// The nodes that cannot reach the server, each with its reason.
    pub unreachable_from: Vec<(String, String)>,
}

impl ImportStatus {
    /// `live` is empty unless the leader answers.
    pub fn new(import: &Import, live: &[LiveServer]) -> Self {
        let mut expected = 0;
        let mut servers = Vec::new();
        for (index, recorded) in import.servers.iter().enumerate() {
            let live = live.get(index);
            let live = live.filter(|_| recorded.state == ServerCopyState::Pending);
            let progress = live.map_or(recorded, |live| &live.progress);
            let state = match recorded.state {
                ServerCopyState::Pending => live.map(|live| live.activity).unwrap_or_default(),
                ServerCopyState::Copied => OldServerState::Copied,
                ServerCopyState::OnDemand => OldServerState::OnDemand,
                ServerCopyState::Abandoned => OldServerState::Abandoned,
            };
            expected += match state {
                OldServerState::Waiting | OldServerState::Listing => {
                    progress.expected.max(progress.listed)
                }
                OldServerState::Copying | OldServerState::Copied => progress.listed,
                OldServerState::OnDemand | OldServerState::Abandoned => progress.copied,
            };
            servers.push(OldServerStatus {
                addr: import.source.addr(index).to_owned(),
                state,
                listed: progress.listed,
                copied: progress.copied,
                problem: live.and_then(|live| live.problem.clone()),
            });
        }
        Self {
            phase: import.phase,
            listed: servers.iter().map(|server| server.listed).sum(),
            copied: servers.iter().map(|server| server.copied).sum(),
            expected,
            rate: import.rate,
            servers,
        }
    }

    /// `live` is as for [`Self::new`].
    pub fn warnings(&self, live: &[LiveServer]) -> Vec<String> {
        let mut warnings = Vec::new();
        for (index, server) in self.servers.iter().enumerate() {
            let addr = &server.addr;
            if server.state == OldServerState::Abandoned {
                warnings.push(format!(
                    "The old server {addr} stopped answering, and the import has abandoned it. \
                     Its items that were not yet copied are misses, and it is never read again. \
                     It may hold values that have since been replaced, so flush it before any \
                     rollback, and before any application uses the old pool again."
                ));
                continue;
            }
            if server.state == OldServerState::OnDemand {
                warnings.push(format!(
                    "The old server {addr} has key listing turned off, so its items are copied on \
                     demand only. Run `hashmask cluster import finish --force` once those in use \
                     have been asked for."
                ));
            }
            if let Some(problem) = &server.problem {
                warnings.push(format!("The copy of {addr} is waiting: {problem}."));
            }
            let unreachable_from = live
                .get(index)
                .map_or(&[][..], |live| &live.unreachable_from);
            for (node, reason) in unreachable_from {
                warnings.push(format!(
                    "{node} cannot reach the old server {addr} ({reason}), so requests that need \
                     both fail. Mend that, or drain the node."
                ));
            }
        }
        warnings
    }
}
