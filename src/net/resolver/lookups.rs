//! Runs the system's resolver, which blocks, on threads that exist only while there are names to
//! look up.

use std::collections::VecDeque;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::name::{HostName, LookupError};
use crate::metrics::Scrape;

/// Further names wait in the queue. Each name has one lookup at a time.
const MAX_THREADS: usize = 64;
/// A lookup that takes this long is logged.
const SLOW_LOOKUP: Duration = Duration::from_secs(1);

static QUEUE: Mutex<LookupQueue> = Mutex::new(LookupQueue {
    names: VecDeque::new(),
    threads: 0,
});
static LOOKUPS: AtomicU64 = AtomicU64::new(0);
static FAILURES: AtomicU64 = AtomicU64::new(0);

struct LookupQueue {
    names: VecDeque<Arc<HostName>>,
    threads: usize,
}

/// Starts a lookup, unless one is under way or ended less than `max_age` ago.
pub fn refresh_if_older(name: &Arc<HostName>, max_age: Duration) {
    if !name.begin_lookup(max_age) {
        return;
    }
    let mut queue = QUEUE.lock();
    if queue.threads < MAX_THREADS {
        let builder = thread::Builder::new().name("resolver".to_owned());
        match builder.spawn(run_lookups) {
            Ok(_) => queue.threads += 1,
            Err(error) if queue.threads == 0 => return finish(name, Err(error.into())),
            // One of the running threads will take the name.
            Err(_) => {}
        }
    }
    queue.names.push_back(name.clone());
}

fn run_lookups() {
    while let Some(name) = next_name_or_retire() {
        let began = Instant::now();
        let outcome = look_up(name.host());
        // Once a name has an answer, nothing waits for its lookups.
        if outcome.is_ok() && began.elapsed() >= SLOW_LOOKUP && !name.has_answer() {
            tracing::warn!(name = name.host(), took = ?began.elapsed(), "a DNS lookup was slow");
        }
        finish(&name, outcome);
    }
}

/// A thread that finds the queue empty stops counting under the same lock, so no name is left
/// without a thread.
fn next_name_or_retire() -> Option<Arc<HostName>> {
    let mut queue = QUEUE.lock();
    let name = queue.names.pop_front();
    if name.is_none() {
        queue.threads -= 1;
    }
    name
}

fn look_up(host: &str) -> Result<Vec<SocketAddr>, LookupError> {
    let mut found: Vec<SocketAddr> = (host, 0).to_socket_addrs()?.collect();
    found.dedup();
    if found.is_empty() {
        return Err(LookupError::NoAddress);
    }
    Ok(found)
}

fn finish(name: &HostName, outcome: Result<Vec<SocketAddr>, LookupError>) {
    count_lookup(outcome.is_ok());
    name.end_lookup(outcome);
}

pub fn count_lookup(has_answer: bool) {
    LOOKUPS.fetch_add(1, Relaxed);
    FAILURES.fetch_add((!has_answer).into(), Relaxed);
}

pub fn measure(scrape: &Scrape) {
    scrape.counter(
        "dns_lookups_total",
        "Host names looked up.",
        &[],
        LOOKUPS.load(Relaxed),
    );
    scrape.counter(
        "dns_lookup_failures_total",
        "Lookups that failed, after which the last answer stays in use.",
        &[],
        FAILURES.load(Relaxed),
    );
}
