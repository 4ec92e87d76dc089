//! Runs the system's resolver, which blocks, on threads that exist only while there are names to look up.

use std::collections::VecDeque;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::name::Name;
use crate::metrics::Scrape;

/// Further names wait their turn. Each name has one lookup at a time.
const MAX_THREADS: usize = 64;
/// A lookup that takes this long is logged.
const SLOW: Duration = Duration::from_secs(1);

static QUEUE: Mutex<Queue> = Mutex::new(Queue {
    names: VecDeque::new(),
    threads: 0,
});
static LOOKUPS: AtomicU64 = AtomicU64::new(0);
static FAILURES: AtomicU64 = AtomicU64::new(0);

struct Queue {
    names: VecDeque<Arc<Name>>,
    threads: usize,
}

pub(super) fn start(name: Arc<Name>) {
    let mut queue = QUEUE.lock();
    if queue.threads < MAX_THREADS {
        match thread::Builder::new()
            .name("resolver".to_owned())
            .spawn(work)
        {
            Ok(_) => queue.threads += 1,
            Err(error) if queue.threads == 0 => return conclude(&name, Err(error.to_string())),
            Err(_) => {}
        }
    }
    queue.names.push_back(name);
}

fn work() {
    loop {
        let name = {
            let mut queue = QUEUE.lock();
            let Some(name) = queue.names.pop_front() else {
                queue.threads -= 1;
                return;
            };
            name
        };
        let began = Instant::now();
        let outcome = look_up(&name.host);
        // Once the name has an answer, nothing waits for its lookups.
        if outcome.is_ok() && began.elapsed() >= SLOW && !name.has_answer() {
            tracing::warn!(name = name.host, took = ?began.elapsed(), "a DNS lookup was slow");
        }
        conclude(&name, outcome);
    }
}

fn look_up(host: &str) -> Result<Vec<SocketAddr>, String> {
    let mut found: Vec<SocketAddr> = (host, 0)
        .to_socket_addrs()
        .map_err(|error| error.to_string())?
        .collect();
    found.dedup();
    if found.is_empty() {
        Err("it has no address".to_owned())
    } else {
        Ok(found)
    }
}

fn conclude(name: &Name, outcome: Result<Vec<SocketAddr>, String>) {
    LOOKUPS.fetch_add(1, Relaxed);
    FAILURES.fetch_add(outcome.is_err().into(), Relaxed);
    name.conclude(outcome);
}

pub fn measure(scrape: &Scrape) {
    scrape.counter(
        "dns_lookups_total",
        "Host names looked up.",
        &[],
        LOOKUPS.load(Relaxed),
    );
    let help = "Lookups that failed, after which the last answer stays in use.";
    scrape.counter(
        "dns_lookup_failures_total",
        help,
        &[],
        FAILURES.load(Relaxed),
    );
}
