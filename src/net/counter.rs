//! Counters that one worker thread writes and any thread reads, and the lines of `stats` that describe a process.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::clock::{self, Moment};
use super::{Admission, files};
use crate::hot::{HotKey, Sampler, hottest};
use crate::protocol::Verb;
use crate::protocol::link::Status;
use crate::protocol::reply::{VERSION_NUMBER, stat};
use crate::protocol::stats::Prefixes;

/// Linux counts a process's CPU time in hundredths of a second.
const TICKS_PER_SECOND: u64 = 100;

/// Rare events at this process's listeners.
pub(super) static LISTENERS: ListenerEvents = ListenerEvents {
    logins: AtomicU64::new(0),
    failed_logins: AtomicU64::new(0),
    failed_handshakes: AtomicU64::new(0),
    idle_clients_closed: AtomicU64::new(0),
    pauses: AtomicU64::new(0),
    paused_micros: AtomicU64::new(0),
};

pub(super) struct ListenerEvents {
    /// Those that failed included.
    pub logins: AtomicU64,
    pub failed_logins: AtomicU64,
    pub failed_handshakes: AtomicU64,
    pub idle_clients_closed: AtomicU64,
    /// Times that a listener stopped accepting, after an error.
    pub pauses: AtomicU64,
    pub paused_micros: AtomicU64,
}

impl ListenerEvents {
    pub fn count_login(&self, has_passed: bool) {
        self.logins.fetch_add(1, Relaxed);
        self.failed_logins
            .fetch_add(u64::from(!has_passed), Relaxed);
    }

    /// Waits, and counts that as time in which a listener took no connections.
    pub async fn pause(&self, length: std::time::Duration) {
        self.pauses.fetch_add(1, Relaxed);
        self.paused_micros
            .fetch_add(length.as_micros() as u64, Relaxed);
        tokio::time::sleep(length).await;
    }
}

/// With a single writer, adding needs no locked instruction, and so costs what a plain integer does.
#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }

    #[inline]
    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// A histogram of durations.
#[derive(Default)]
pub struct Latency {
    /// One for each bound, and one for the rest.
    pub counts: [Counter; Latency::BOUNDS.len() + 1],
    pub micros: Counter,
}

impl Latency {
    /// In microseconds.
    pub const BOUNDS: [u64; 15] = [
        50, 100, 250, 500, 1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
        1_000_000, 2_500_000,
    ];

    #[inline]
    pub fn record(&self, micros: u64) {
        self.counts[Self::BOUNDS
            .iter()
            .take_while(|bound| **bound < micros)
            .count()]
        .add(1);
        self.micros.add(micros);
    }
}

/// What a proxy's worker and a node's both count.
#[derive(Debug, Default)]
#[repr(align(128))]
pub struct Traffic {
    /// By verb, then in the order of [`Traffic::OUTCOMES`].
    pub requests: [[Counter; 4]; Verb::ALL.len()],
    pub bytes_read: Counter,
    pub bytes_written: Counter,
    /// Connections closed because all of them together held too much.
    pub shed: Counter,
    /// Writes refused for the size of their value.
    pub too_large: Counter,
    /// `me` commands.
    pub inspections: Counter,
    pub keys: Sampler,
    pub prefixes: Prefixes,
}

impl Traffic {
    pub const OUTCOMES: [&str; 4] = ["hit", "miss", "declined", "error"];

    #[inline]
    pub fn count(&self, verb: Verb, status: Status) {
        self.requests[verb as usize][(status as usize).min(3)].add(1);
    }
}

/// The keys that these workers are asked for most.
pub fn hot_keys<'a>(workers: impl IntoIterator<Item = &'a Traffic>) -> Vec<HotKey> {
    let now = clock::now().0;
    hottest(
        workers
            .into_iter()
            .flat_map(|traffic| traffic.keys.sightings(now)),
    )
}

/// The CPU time in user mode and in the kernel, or nothing on a system without `/proc`.
fn cpu_ticks() -> Vec<u64> {
    let status = std::fs::read_to_string("/proc/self/stat").unwrap_or_default();
    // The program's name is in brackets, and may itself hold brackets and spaces.
    let after_name = status.rsplit(')').next().unwrap_or_default();
    after_name
        .split_whitespace()
        .skip(11)
        .take(2)
        .map_while(|ticks| ticks.parse().ok())
        .collect()
}

/// Appends the lines of `stats` that describe this process and its connections.
pub fn process_stats(
    out: &mut Vec<u8>,
    started: Moment,
    admission: &Admission,
    workers: &[&Traffic],
) {
    stat(out, "pid", std::process::id());
    stat(out, "uptime", started.elapsed().as_secs());
    stat(out, "time", clock::system_time().seconds());
    stat(out, "version", VERSION_NUMBER);
    stat(out, "hashmask_version", env!("CARGO_PKG_VERSION"));
    stat(out, "pointer_size", usize::BITS);
    for (name, ticks) in ["rusage_user", "rusage_system"]
        .into_iter()
        .zip(cpu_ticks())
    {
        let micros = ticks % TICKS_PER_SECOND * (1_000_000 / TICKS_PER_SECOND);
        stat(
            out,
            name,
            format_args!("{}.{micros:06}", ticks / TICKS_PER_SECOND),
        );
    }
    stat(out, "threads", workers.len());
    stat(out, "max_connections", admission.limit());
    stat(out, "curr_connections", admission.open.load(Relaxed));
    stat(out, "total_connections", admission.accepted.load(Relaxed));
    stat(
        out,
        "rejected_connections",
        admission.rejected.load(Relaxed),
    );
    stat(out, "connection_structures", admission.most_open());
    stat(out, "reserved_fds", files::reserve());
    stat(out, "accepting_conns", 1);
    stat(out, "listen_disabled_num", LISTENERS.pauses.load(Relaxed));
    stat(
        out,
        "time_in_listen_disabled_us",
        LISTENERS.paused_micros.load(Relaxed),
    );
    stat(out, "auth_cmds", LISTENERS.logins.load(Relaxed));
    stat(out, "auth_errors", LISTENERS.failed_logins.load(Relaxed));
    stat(
        out,
        "ssl_handshake_errors",
        LISTENERS.failed_handshakes.load(Relaxed),
    );
    stat(
        out,
        "idle_kicks",
        LISTENERS.idle_clients_closed.load(Relaxed),
    );
    stat(
        out,
        "bytes_read",
        workers
            .iter()
            .map(|traffic| traffic.bytes_read.get())
            .sum::<u64>(),
    );
    stat(
        out,
        "bytes_written",
        workers
            .iter()
            .map(|traffic| traffic.bytes_written.get())
            .sum::<u64>(),
    );
}
