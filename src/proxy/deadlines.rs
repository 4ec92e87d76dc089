//! A worker's one timer: it fails requests that are overdue, retries links, and keeps memory within its limit.

use std::time::Duration;

use super::client::Failure;
use super::request::Stage;
use super::worker::{Core, Worker};
use crate::net::clock::Moment;
use crate::net::{MAX_BUFFERED, heaviest};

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
        if core.now - self.swept >= SWEEP_TICK {
            self.swept = core.now;
            let held = self.clients.values_mut().filter(|client| client.has_start_of_get());
            held.for_each(|client| client.mark_dirty(&mut core.dirty));
            self.expire_requests();
            self.shed_clients();
            if let Some(&since) = self.core.shared.finishing_since.get() {
                self.see_off(since);
            }
            self.retire_links();
            self.review_links();
        }
    }

    /// A link that has been silent for a request's whole life is taken for dead.
    fn expire_requests(&mut self) {
        let looked = self.core.looked;
        let mut silent = Vec::new();
        for id in
            self.core.requests.matching(|request| request.stage == Stage::Sent && request.deadline <= looked)
        {
            let request = &self.core.requests[id];
            let timeout = self.core.router.timeout(request.lane);
            silent.extend(request.link.filter(|link| {
                self.core.links.all.get(*link).is_some_and(|link| looked - link.heard >= timeout)
            }));
            self.core.counters.timeouts.add(1);
            self.core.doubts_map |= self.core.router.is_cluster(request.lane);
            if let Some(client) = self.clients.get_mut(request.client) {
                client.fail(&mut self.core, id, Failure::OutcomeUnknown);
            }
        }
        silent.sort_unstable();
        silent.dedup();
        silent.into_iter().for_each(|link| self.lose_link(link, "no answer in time"));
    }

    fn shed_clients(&mut self) {
        let core = &mut self.core;
        let limit = MAX_BUFFERED / core.shared.counters.len();
        // Windows count allowances too, so they are a cheap upper bound.
        if self
            .clients
            .iter()
            .map(|(_, client)| client.connection.buffered() + client.window.reserved)
            .sum::<usize>()
            <= limit
        {
            return;
        }
        let queued = |first: u32| core.requests.chain(first).map(|request| request.size()).sum::<usize>();
        for index in heaviest(
            self.clients
                .iter()
                .map(|(index, client)| (index, client.connection.buffered() + queued(client.first))),
            limit,
        ) {
            tracing::warn!("closing a client: the buffers of all clients together are over their limit");
            core.counters.traffic.shed.add(1);
            self.clients.remove(index).into_iter().for_each(|client| client.abandon(core));
        }
    }

    fn retire_links(&mut self) {
        let Core { router, requests, links, looked, .. } = &mut self.core;
        router.close_lanes(
            |lane| requests.any(|request| request.lane == lane && request.stage != Stage::Over),
            links,
        );
        let is_awaited =
            |index| requests.any(|request| request.link == Some(index) && request.stage == Stage::Sent);
        let stuck: Vec<u32> = (links.all.iter())
            .filter(|(_, link)| {
                link.is_retired && link.in_flight > 0 && *looked - link.heard > RETIRED_PATIENCE
            })
            .filter_map(|(index, _)| (!is_awaited(index)).then_some(index))
            .collect();
        stuck.into_iter().for_each(|link| self.lose_link(link, "no answer in time"));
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
        spent.into_iter().for_each(|index| drop(core.links.all.remove(index)));
        let down = core.links.all.iter().filter(|(_, link)| link.failing_since.is_some()).count();
        core.counters.links_down.set(down as u64);
        core.counters.links_up.set(core.links.all.iter().filter(|(_, link)| link.is_up()).count() as u64);
        self.has_been_busy = down > 0 || core.requests.live() > 0 || std::mem::take(&mut self.has_served);
        if !self.has_been_busy {
            core.requests.shrink();
        }
    }
}
