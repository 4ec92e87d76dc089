//! A task that looks one source up again and again, and keeps its last good list.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, sleep_until};

use super::error::SourceError;
use super::lookup::{POLL_INTERVAL, SourceLookup};
use crate::config::value::ServerSource;
use crate::config::{FoundServers, ServerAccess};
use crate::metrics::Scrape;
use crate::runtime::{self, Task};

/// The least time between two lookups, and the first wait after one that gave no list. That wait
/// doubles up to [`POLL_INTERVAL`].
const MIN_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Clone, PartialEq)]
enum SourceState {
    NotAsked,
    /// Every lookup so far has failed.
    Unknown,
    /// Empty only if the source has never listed anything.
    Known(FoundServers),
}

#[derive(Default)]
struct LookupCounts {
    listed: AtomicU64,
    empty: AtomicU64,
    failed: AtomicU64,
    outdated: AtomicU64,
}

struct FollowedSource {
    name: String,
    state: watch::Sender<SourceState>,
    counts: LookupCounts,
    refresh: Notify,
}

/// The lookups end when this is dropped.
pub struct Follower {
    source: Arc<FollowedSource>,
    _task: Task,
}

impl Follower {
    /// `on_change` is called whenever [`Self::list`] has changed.
    pub fn start(
        source: &ServerSource,
        access: &ServerAccess,
        on_change: impl Fn() + Send + 'static,
    ) -> Self {
        let lookup = SourceLookup::new(source, access);
        let source = Arc::new(FollowedSource {
            name: source.to_string(),
            state: watch::Sender::new(SourceState::NotAsked),
            counts: LookupCounts::default(),
            refresh: Notify::new(),
        });
        Self {
            _task: runtime::spawn(source.clone().follow(lookup, on_change)),
            source,
        }
    }

    /// `None` until the source has answered.
    pub fn list(&self) -> Option<FoundServers> {
        match &*self.source.state.borrow() {
            SourceState::Known(list) => Some(list.clone()),
            SourceState::NotAsked | SourceState::Unknown => None,
        }
    }

    /// Waits until one lookup has ended, with a list or not.
    pub async fn first_lookup(&self) {
        let mut state = self.source.state.subscribe();
        let _ = state.wait_for(|it| *it != SourceState::NotAsked).await;
    }

    /// Has the next lookup start as soon as it may.
    pub fn refresh(&self) {
        self.source.refresh.notify_one();
    }

    pub fn measure(&self, pool: &str, scrape: &Scrape) {
        let (source, counts) = (self.source.name.as_str(), &self.source.counts);
        for (outcome, count) in [
            ("listed", &counts.listed),
            ("empty", &counts.empty),
            ("failed", &counts.failed),
            ("outdated", &counts.outdated),
        ] {
            scrape.counter(
                "proxy_discovery_lookups_total",
                "Lookups of a pool's servers. Unless they were listed, the last list stays in use.",
                &[("pool", pool), ("source", source), ("outcome", outcome)],
                count.load(Relaxed),
            );
        }
        scrape.gauge(
            "proxy_discovery_servers",
            "The servers in a source's last list.",
            &[("pool", pool), ("source", source)],
            self.list().map_or(0, |list| list.len()) as f64,
        );
    }
}

impl FollowedSource {
    async fn follow(self: Arc<Self>, mut lookup: SourceLookup, on_change: impl Fn()) {
        let mut logged_reason = None;
        let mut retry_delay = MIN_INTERVAL;
        loop {
            let earliest_next = Instant::now() + MIN_INTERVAL;
            let answer = lookup.look_up().await;
            self.count(&answer);
            if self.take_answer(&answer) {
                on_change();
            }
            self.log(answer.as_ref().err(), &mut logged_reason);
            tokio::select! {
                biased;
                () = self.refresh.notified() => {}
                () = lookup.next_change() => {}
                () = sleep(retry_delay), if answer.is_err() => {}
            }
            retry_delay = match answer {
                Ok(_) => MIN_INTERVAL,
                Err(_) => POLL_INTERVAL.min(2 * retry_delay),
            };
            sleep_until(earliest_next).await;
        }
    }

    fn count(&self, answer: &Result<FoundServers, SourceError>) {
        let count = match answer {
            Ok(_) => &self.counts.listed,
            Err(SourceError::Empty) => &self.counts.empty,
            Err(SourceError::Outdated { .. }) => &self.counts.outdated,
            Err(_) => &self.counts.failed,
        };
        count.fetch_add(1, Relaxed);
    }

    /// Returns whether the state has changed.
    fn take_answer(&self, answer: &Result<FoundServers, SourceError>) -> bool {
        self.state.send_if_modified(|state| {
            let next = match (answer, &*state) {
                (Ok(list), _) => SourceState::Known(list.clone()),
                (Err(_), SourceState::Known(_)) => return false,
                (Err(SourceError::Empty), _) => SourceState::Known(FoundServers::default()),
                (Err(_), _) => SourceState::Unknown,
            };
            let has_changed = *state != next;
            *state = next;
            has_changed
        })
    }

    /// A run of lookups that fail for one reason is logged once.
    fn log(&self, error: Option<&SourceError>, logged_reason: &mut Option<String>) {
        let reason = error.map(SourceError::to_string);
        if reason == *logged_reason {
            return;
        }
        let source = &self.name;
        let has_list = matches!(&*self.state.borrow(), SourceState::Known(it) if !it.is_empty());
        match &reason {
            None => tracing::info!(source, "a lookup gave a list again"),
            Some(reason) if has_list => {
                tracing::warn!(source, reason, "a lookup gave no list; keeping the last");
            }
            Some(reason) => tracing::warn!(source, reason, "a lookup gave no list; still trying"),
        }
        *logged_reason = reason;
    }
}
