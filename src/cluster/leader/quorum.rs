//! Confirms that a quorum still follows this leader. It does so in rounds, and all requests that
//! arrive together share one round.

use std::convert::Infallible;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use crate::cluster::consensus::{Consensus, NotLeading};
use crate::cluster::timing::Timers;
use crate::runtime::clock;
use crate::runtime::clock::Moment;

/// How long a request waits for its round.
const CONFIRM_TIMEOUT: Duration = Duration::from_millis(700);
/// How long a request waits for others that can share its round.
const BATCH_DELAY: Duration = Duration::from_millis(5);
/// The pause after a round that failed.
const ROUND_RETRY_INTERVAL: Duration = Duration::from_millis(25);

/// The latest run of confirmed rounds with no failure and no pause between them. No lease can be
/// granted outside such a run, so a member's silence counts against it only within one.
#[derive(Clone, Copy)]
pub struct QuorumStreak {
    pub began: Moment,
    pub last_round: Moment,
}

impl QuorumStreak {
    fn starting_at(now: Moment) -> Self {
        Self {
            began: now,
            last_round: now,
        }
    }

    pub fn length(self) -> Duration {
        self.last_round - self.began
    }

    /// Whether the leader has been running since the last round.
    pub fn is_current(self, now: Moment, timers: Timers) -> bool {
        now - self.last_round < timers.max_round_gap()
    }
}

pub struct QuorumCheck {
    round_wanted: Notify,
    /// The number of the last round that was started.
    started: Mutex<u64>,
    /// The number of the last round that a quorum confirmed.
    confirmed: watch::Sender<u64>,
    streak: Mutex<QuorumStreak>,
}

impl QuorumCheck {
    pub fn new() -> Self {
        Self {
            round_wanted: Notify::new(),
            started: Mutex::new(0),
            confirmed: watch::Sender::new(0),
            streak: Mutex::new(QuorumStreak::starting_at(clock::now())),
        }
    }

    /// Succeeds once a round that started after this call has been confirmed.
    pub async fn confirm(&self) -> Result<(), NotLeading> {
        let started = *self.started.lock();
        self.round_wanted.notify_one();
        let mut confirmed = self.confirmed.subscribe();
        let later_round = confirmed.wait_for(|round| *round > started);
        match timeout(CONFIRM_TIMEOUT, later_round).await {
            Ok(_) => Ok(()),
            Err(_) => Err(NotLeading),
        }
    }

    pub fn streak(&self) -> QuorumStreak {
        *self.streak.lock()
    }

    /// Runs a round whenever one is wanted, and otherwise once in each renewal interval.
    pub async fn run(&self, consensus: &Consensus) -> Infallible {
        loop {
            let round = self.start_round();
            let is_confirmed = consensus.confirm_leadership().await.is_ok();
            let timers = consensus.timers();
            self.update_streak(is_confirmed, timers);
            if is_confirmed {
                self.confirmed.send_replace(round);
                let _ = timeout(timers.renewal_interval(), self.round_wanted.notified()).await;
                sleep(BATCH_DELAY).await;
            } else {
                sleep(ROUND_RETRY_INTERVAL).await;
            }
            // The next round serves all who have asked so far, so their notification is used up.
            self.round_wanted.notified().now_or_never();
        }
    }

    fn start_round(&self) -> u64 {
        let mut started = self.started.lock();
        *started += 1;
        *started
    }

    fn update_streak(&self, is_confirmed: bool, timers: Timers) {
        let now = clock::now();
        let mut streak = self.streak.lock();
        if is_confirmed && now - streak.last_round <= timers.max_round_gap() {
            streak.last_round = now;
        } else {
            *streak = QuorumStreak::starting_at(now);
        }
    }
}
