//! The leader's newest knowledge of one round of an import. The status shows it, and the driver
//! commits it from time to time.

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::cluster::state::{Import, ServerCopyState, ServerProgress};
use crate::cluster::status::LiveServer;

pub struct LiveImport {
    round: u64,
    servers: Mutex<Vec<LiveServer>>,
    server_ended: Notify,
}

impl LiveImport {
    /// Starts from what an earlier leader committed.
    pub fn new(import: &Import) -> Self {
        let live = |progress: &ServerProgress| LiveServer {
            progress: *progress,
            ..LiveServer::default()
        };
        Self {
            round: import.round,
            servers: Mutex::new(import.servers.iter().map(live).collect()),
            server_ended: Notify::new(),
        }
    }

    pub fn round(&self) -> u64 {
        self.round
    }

    pub fn servers(&self) -> Vec<LiveServer> {
        self.servers.lock().clone()
    }

    pub fn update<T>(&self, server: usize, change: impl FnOnce(&mut LiveServer) -> T) -> T {
        change(&mut self.servers.lock()[server])
    }

    pub fn end_server(&self, server: usize, state: ServerCopyState) {
        self.update(server, |live| {
            live.progress.state = state;
            live.problem = None;
        });
        self.server_ended.notify_one();
    }

    pub async fn server_ended(&self) {
        self.server_ended.notified().await;
    }

    /// The progress that `import` lacks.
    pub fn uncommitted(&self, import: &Import) -> Vec<(usize, ServerProgress)> {
        let servers = self.servers.lock();
        let progress = servers.iter().map(|live| live.progress).enumerate();
        progress
            .filter(|(server, progress)| {
                !import.is_abandoned(*server) && import.servers[*server] != *progress
            })
            .collect()
    }
}
