//! A worker's one timer: it fails requests that are overdue, retries links, and has its memory reviewed.

use std::time::Duration;

use super::client::Failure;
use super::request::Stage;
use super::worker::{Core, Worker};
use crate::runtime::clock::Moment;

/// While some client has a request to try again, or some link is gathering.
const RETRY_TICK: Duration = Duration::from_millis(2);
/// While anything is in flight. A deadline is met this much late at most.
const SWEEP_TICK: Duration = Duration::from_millis(25);
/// How long a link that no pool needs may be silent about requests that no client waits for.
const RETIRED_PATIENCE: Duration = Duration::from_secs(10);

impl Worker {
    /// When the timer is next needed.
    pub fn next_tick(&self) -> Moment {
        let core = &self.core;
        if !core.ticking.is_empty() || !core.links.gathering.is_empty() {
            core.now + RETRY_TICK
        } else if self.has_been_busy {
            core.now + SWEEP_TICK
        } else {
            Moment::NEVER
        }
    }

    pub fn is_sweep_due(&self) -> bool {
        self.core.now - self.swept >= SWEEP_TICK
    }

    pub fn tick(&mut self) {
        let core = &mut self.core;
        for index in core.ticking.drain(..) {
            if let Some(client) = self.clients.get_mut(index) {
                client.awaits_tick = false;
                client.mark_dirty(&mut core.dirty);
            }
        }
        core.links
            .all
            .values_mut()
            .filter(|link| !link.is_retired)
            .for_each(|link| link.reconnect_if_due(core.now));
        if self.is_sweep_due() {
            let core = &mut self.core;
            let previous = std::mem::replace(&mut self.swept, core.now);
            core.sizes.age(core.now);
            let held = self
                .clients
                .values_mut()
                .filter(|client| client.has_start_of_get());
            held.for_each(|client| client.mark_dirty(&mut core.dirty));
            self.extend_queued_requests(previous);
            self.expire_requests();
            if let Some(&since) = self.core.shared.finishing_since.get() {
                self.see_off(since);
            }
            self.review_memory();
            self.retire_links();
            self.review_links();
        }
    }

    /// A request's time starts with the turn that read it, but it leaves only as that turn ends.
    #[inline]
    pub fn excuse_long_turn(&mut self, took: Duration) {
        if took >= SWEEP_TICK {
            let Core { requests, now, .. } = &mut self.core;
            let fresh = requests
                .iter_mut()
                .filter(|request| request.started == *now);
            fresh.for_each(|request| request.deadline = request.deadline + took);
        }
    }

    /// Time in the queue of a busy link is not its server's silence. A request that a node has passed over is no longer
    /// in that queue: it waits for a backup.
    fn extend_queued_requests(&mut self, since: Moment) {
        let Core {
            requests,
            links,
            router,
            ..
        } = &mut self.core;
        if links.all.iter().all(|(_, link)| link.busy_at < since) {
            return;
        }
        for request in requests
            .iter_mut()
            .filter(|request| request.stage == Stage::Sent)
        {
            if let Some(link) = request.link.and_then(|link| links.all.get(link))
                && request.frame_end >= link.answered_until
            {
                request.deadline = request
                    .deadline
                    .max(link.busy_at + router.timeout(request.lane));
            }
        }
    }

    /// A link that has been silent for a request's whole life is taken for dead.
    fn expire_requests(&mut self) {
        let looked = self.core.looked;
        let mut silent = Vec::new();
        for id in self
            .core
            .requests
            .matching(|request| request.stage == Stage::Sent && request.deadline <= looked)
        {
            let request = &self.core.requests[id];
            let timeout = self.core.router.timeout(request.lane);
            silent.extend(request.link.filter(|link| {
                self.core
                    .links
                    .all
                    .get(*link)
                    .is_some_and(|link| looked - link.heard.max(link.busy_at) >= timeout)
            }));
            self.core.counters.timeouts.add(1);
            self.core.doubts_map |= self.core.router.is_cluster(request.lane);
            if let Some(client) = self.clients.get_mut(request.client) {
                client.fail(&mut self.core, id, Failure::OutcomeUnknown);
            }
        }
        silent.sort_unstable();
        silent.dedup();
        silent
            .into_iter()
            .for_each(|link| self.lose_link(link, "no answer in time"));
    }

    fn retire_links(&mut self) {
        let Core {
            router,
            requests,
            links,
            looked,
            ..
        } = &mut self.core;
        router.close_lanes(
            |lane| requests.any(|request| request.lane == lane && request.stage != Stage::Over),
            links,
        );
        let is_awaited = |index| {
            requests.any(|request| request.link == Some(index) && request.stage == Stage::Sent)
        };
        let stuck: Vec<u32> = (links.all.iter())
            .filter(|(_, link)| {
                link.is_retired && link.in_flight > 0 && *looked - link.heard > RETIRED_PATIENCE
            })
            .filter_map(|(index, _)| (!is_awaited(index)).then_some(index))
            .collect();
        stuck
            .into_iter()
            .for_each(|link| self.lose_link(link, "no answer in time"));
    }

    fn review_links(&mut self) {
        let core = &mut self.core;
        let spent: Vec<u32> = core
            .links
            .all
            .iter()
            .filter(|(_, link)| link.is_retired && link.in_flight == 0)
            .map(|(index, _)| index)
            .collect();
        spent
            .into_iter()
            .for_each(|index| drop(core.links.all.remove(index)));
        let down = core
            .links
            .all
            .iter()
            .filter(|(_, link)| link.failing_since.is_some())
            .count();
        core.counters.links_down.set(down as u64);
        core.counters.links_up.set(
            core.links
                .all
                .iter()
                .filter(|(_, link)| link.is_up())
                .count() as u64,
        );
        self.has_been_busy = std::mem::take(&mut self.has_served)
            || down > 0
            || core.requests.live() > 0
            || core.requests.is_oversized()
            || core.account.needs_review()
            || !core.paused_links.is_empty();
    }
}
