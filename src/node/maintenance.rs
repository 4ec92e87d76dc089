//! The node's periodic task, which runs on one of the workers.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::yield_now;
use tokio::time::sleep;

use super::bucket::{SharedLayout, Storage};
use super::memory::{Evictor, MemorySweeper};
use super::progress::ProgressReporter;
use super::stream::Outboxes;
use super::tokens::CasTokens;
use crate::runtime::clock;

const TICK_INTERVAL: Duration = Duration::from_millis(100);
/// The work that goes through every bucket is done on one tick in this many.
const TICKS_PER_ROUND: u32 = 10;
/// With more buckets than this, a census takes too long to be taken on every tick.
const MAX_BUCKETS_FOR_CENSUS: usize = 1024;
const BUCKETS_PER_SLICE: usize = 512;

pub struct Maintenance {
    layout: Arc<SharedLayout>,
    storage: Arc<Storage>,
    sweeper: MemorySweeper,
    evictor: Arc<Evictor>,
    tokens: Arc<CasTokens>,
    outboxes: Arc<Outboxes>,
    progress: ProgressReporter,
}

impl Maintenance {
    pub fn new(
        layout: Arc<SharedLayout>,
        storage: Arc<Storage>,
        sweeper: MemorySweeper,
        evictor: Arc<Evictor>,
        tokens: Arc<CasTokens>,
        outboxes: Arc<Outboxes>,
        progress: ProgressReporter,
    ) -> Self {
        Self {
            layout,
            storage,
            sweeper,
            evictor,
            tokens,
            outboxes,
            progress,
        }
    }

    pub async fn run(mut self) {
        let mut last_round = clock::now();
        for tick in (0..TICKS_PER_ROUND).cycle() {
            sleep(TICK_INTERVAL).await;
            let begins_round = tick == 0;
            self.sweeper.free_garbage().await;
            if begins_round || self.needs_frequent_census() {
                self.evictor.calibrate(&self.layout.load().census());
            }
            self.renew_tokens_if_needed();
            if self.outboxes.take_outdated_readers() {
                self.update_readers().await;
            }
            if !begins_round {
                self.outboxes.send_queued();
                continue;
            }
            self.outboxes.wake_all_senders();
            self.sweeper.release_empty_pages().await;

            let layout = self.layout.load_full();
            let now = clock::now();
            let seconds = (now - last_round).max(TICK_INTERVAL).as_secs_f32();
            last_round = now;
            for held in layout.held() {
                held.lock().update_request_rate(seconds);
                self.sweeper.sweep(held).await;
            }
        }
    }

    async fn update_readers(&self) {
        for buckets in self.layout.load_full().held().chunks(BUCKETS_PER_SLICE) {
            for held in buckets {
                held.lock().update_readers();
            }
            yield_now().await;
        }
    }

    /// Once memory is filling, eviction may start at any time, and needs fresh figures.
    fn needs_frequent_census(&self) -> bool {
        let memory = self.storage.memory();
        memory.used() > memory.limit() / 4
            && self.layout.load().held().len() <= MAX_BUCKETS_FOR_CENSUS
    }

    /// Each map version brings a new range of CAS tokens.
    fn renew_tokens_if_needed(&self) {
        if self.tokens.need_renewal()
            && let Some(incarnation) = self.layout.load().incarnation()
        {
            self.progress.request_new_map_version(incarnation);
        }
    }
}
