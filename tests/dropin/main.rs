//! Drop-in use: stock pools, the binary protocol, config files and statistics, through real
//! processes.

mod binary;
mod config;
mod discovery;
mod flags;
mod health;
mod mock;
mod reload;
mod scrub;
mod signals;
mod stats;
mod stock;
#[path = "../support/mod.rs"]
mod support;
mod twemproxy;

use std::path::PathBuf;

use rustix::process::Signal;
use support::client::Client;
use support::process::Process;
use support::wait_until;
use tempfile::TempDir;

/// A listener for the pool `main`, whose settings follow. A failed read cannot pass for a miss.
const MAIN: &str =
    "[[listeners]]\nlisten = '127.0.0.1:0'\npool = 'main'\n[pools.main]\non-read-error = 'error'\n";

/// A proxy that runs from a file.
struct ConfiguredProxy {
    process: Process,
    path: PathBuf,
    directory: TempDir,
}

impl ConfiguredProxy {
    fn start(text: &str) -> Self {
        let directory = TempDir::new().unwrap();
        let path = directory.path().join("config");
        std::fs::write(&path, text).unwrap();
        Self {
            process: Process::start(&format!("proxy --threads 2 --config {}", path.display())),
            path,
            directory,
        }
    }

    /// Tests share their cores, so the deadline is long.
    fn over(servers: &[&str], settings: &str) -> Self {
        Self::start(&pool_of(servers, settings))
    }

    fn client(&self) -> Client {
        Client::connect(&self.process.address("proxy"))
    }

    fn write(&self, text: &str) {
        let draft = self.directory.path().join("draft");
        std::fs::write(&draft, text).unwrap();
        std::fs::rename(draft, &self.path).unwrap();
    }

    /// Waits until one more reload has had this outcome.
    fn after(&self, outcome: &str, cause: impl FnOnce()) {
        let count = || self.process.metric(&["config_reloads_total", outcome]);
        let before = count();
        cause();
        wait_until("a reload", || count() > before);
    }

    fn reload(&self, text: &str) {
        self.after("applied", || {
            self.write(text);
            self.process.signal(Signal::HUP);
        });
    }
}

fn pool_of(servers: &[&str], settings: &str) -> String {
    let timeout = if settings.contains("timeout") {
        ""
    } else {
        "timeout = '30s'"
    };
    format!("{MAIN}servers = {servers:?}\n{timeout}\n{settings}\n")
}

/// Stores items whose keys differ early on. FNV puts keys that differ only at the end close
/// together on a ring.
fn fill_evenly(client: &mut Client, count: usize) -> Vec<String> {
    (0..count)
        .flat_map(|number| client.fill(&format!("{number}:spread"), 1, 10))
        .collect()
}

/// A cluster of one. Its plain port serves as a stock server that has every command.
struct SingleNode {
    address: String,
    _cluster: support::cluster::Cluster,
}

impl SingleNode {
    fn start() -> Self {
        let cluster = support::cluster::Cluster::start(1, "--threads 1 --buckets 16");
        Self {
            address: cluster.members[0].addr.clone(),
            _cluster: cluster,
        }
    }
}
