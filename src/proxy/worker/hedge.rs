//! Finds the nodes that have fallen silent, and hedges the reads that are waiting for them.
//!
//! A silent link takes no more requests, so new reads go to backups, and new writes are held where
//! they are known not to have run. A read that is already on the link gets a *hedge*: a second
//! attempt, at another copy. Each key's order is kept because:
//!
//! - Only a client's first unfinished request for a key is hedged, and only if no write of the key
//!   is in flight behind it. Its later reads of the key are taken back, and held.
//! - A hedge is abandoned as soon as the silent link is heard or lost. Until then, nothing else of
//!   that client and key can be sent.

use std::time::Duration;

use hashbrown::HashMap;

use super::link_loss::lose_link;
use crate::placement::KeyHash;
use crate::protocol::Effect;
use crate::protocol::link::RequestKind;
use crate::proxy::client::{ClientContext, Clients, Pipeline};
use crate::proxy::ids::{LinkId, RequestId};
use crate::proxy::pool::LinkFailure;
use crate::proxy::request::{Request, RequestStage};
use crate::runtime::clock::Moment;

/// A worker earns one hedge for this many requests, and one in each [`TIME_PER_HEDGE`]. So hedges
/// cannot deepen an overload.
const REQUESTS_PER_HEDGE: u64 = 100;
const TIME_PER_HEDGE: Duration = Duration::from_millis(10);
/// Enough for all the reads in flight when a node freezes.
const MAX_CREDIT: u64 = 16_384 * REQUESTS_PER_HEDGE;
const MIN_CHECK_INTERVAL: Duration = Duration::from_millis(1);

pub struct Hedger {
    /// In requests.
    credit: u64,
    /// The worker's count of requests, and the time, when the credit was last brought up to date.
    credited_at: (u64, Moment),
}

impl Hedger {
    pub fn new() -> Self {
        Self {
            credit: MAX_CREDIT,
            credited_at: Default::default(),
        }
    }

    /// When [`Self::check_links`] is next needed.
    pub fn next_tick(context: &ClientContext) -> Moment {
        match context.router.hedging() {
            Some(hedging) if context.requests.under_way() > 0 => {
                context.now + MIN_CHECK_INTERVAL.max(hedging.after / 4)
            }
            _ => Moment::NEVER,
        }
    }

    /// Silence is judged as of when the sockets were `polled`.
    pub fn check_links(
        &mut self,
        polled: Moment,
        clients: &mut Clients,
        context: &mut ClientContext,
    ) {
        let Some(hedging) = context.router.hedging() else {
            return;
        };
        let links = context.router.links_mut();
        let silent = links.check_nodes(
            hedging.after,
            polled,
            &mut context.requests,
            &mut context.buffers,
        );
        for (link, quiet_since) in silent {
            context.router.suspect_map();
            // No request may be left on the link whose deadline would show that it is dead.
            if polled - quiet_since >= hedging.link_timeout {
                lose_link(link, &LinkFailure::Timeout, clients, context);
            } else {
                self.hedge_reads_on(link, clients, context);
            }
        }
    }

    fn hedge_reads_on(&mut self, link: LinkId, clients: &mut Clients, context: &mut ClientContext) {
        self.earn_credit(context);
        let sent = context.requests.sent();
        let mut waiting: Vec<_> = sent
            .filter(|(_, request, attempt)| attempt.link == link && is_due(request, context.now))
            .map(|(id, request, _)| (request.client, id))
            .collect();
        waiting.sort_unstable();
        waiting.dedup_by_key(|(client, _)| *client);
        for (_, id) in waiting {
            let pipeline = clients.owner_of(&context.requests[id]).pipeline_mut();
            self.hedge_pipeline(link, pipeline, context);
        }
    }

    fn hedge_pipeline(
        &mut self,
        link: LinkId,
        pipeline: &mut Pipeline,
        context: &mut ClientContext,
    ) {
        let (reads, leaders) = reads_on(link, pipeline, context);
        for id in reads {
            let Some(leader) = leaders[&context.requests[id].hash] else {
                continue;
            };
            if id == leader {
                self.hedge(id, link, context);
            } else if context.requests[leader].retry.is_hedged {
                context.requests.abandon_attempt(id);
                pipeline.hold(id, context);
            }
        }
    }

    fn hedge(&mut self, id: RequestId, silent: LinkId, context: &mut ClientContext) {
        let request = &context.requests[id];
        if self.credit < REQUESTS_PER_HEDGE || !is_due(request, context.now) {
            return;
        }
        let Some(route) = context.router.route(request) else {
            return;
        };
        let links = context.router.links_mut();
        if route.link != silent
            && links.send_hedge(route.link, id, &mut context.requests, &mut context.buffers)
        {
            self.credit -= REQUESTS_PER_HEDGE;
            context.counters.hedges.add(1);
        }
    }

    fn earn_credit(&mut self, context: &ClientContext) {
        let (requests, since) = self.credited_at;
        self.credited_at = (context.requests.started(), context.now);
        let hedges = (context.now - since).div_duration_f64(TIME_PER_HEDGE);
        let earned =
            context.requests.started() - requests + (hedges * REQUESTS_PER_HEDGE as f64) as u64;
        self.credit = MAX_CREDIT.min(self.credit.saturating_add(earned));
    }
}

fn is_due(request: &Request, now: Moment) -> bool {
    request.effect == Effect::Read && !request.retry.is_hedged && request.retry.not_before <= now
}

/// The client's reads in flight on `link`, in order. Also, for each key with an unfinished request,
/// the read that may be hedged, if there is one.
fn reads_on(
    link: LinkId,
    pipeline: &Pipeline,
    context: &ClientContext,
) -> (Vec<RequestId>, HashMap<KeyHash, Option<RequestId>>) {
    let mut reads = Vec::new();
    let mut leaders = HashMap::new();
    for (id, request) in context.requests.starting_at(pipeline.first()) {
        match request.stage() {
            RequestStage::Sent(attempt)
                if request.effect == Effect::Read
                    && context.requests.attempt(attempt).link == link =>
            {
                reads.push(id);
                let leader = leaders.entry(request.hash).or_insert(Some(id));
                // A meta get that is taken back may still win the right to refresh its item, which
                // would then be lost. It cannot if it is the same as the one before it.
                if request.kind == RequestKind::Command {
                    let payload = request.payload.bytes();
                    leader.take_if(|leader| context.requests[*leader].payload.bytes() != payload);
                }
            }
            #[cfg(test)]
            RequestStage::Sent(_)
                if crate::simulation::has_fault(
                    crate::simulation::PlantedFault::HedgePastWrite,
                ) => {}
            RequestStage::Sent(_) => {
                leaders.insert(request.hash, None);
            }
            RequestStage::Held | RequestStage::Deferred => {
                leaders.entry(request.hash).or_insert(None);
            }
            RequestStage::Done { .. } | RequestStage::Free => {
                leaders
                    .entry(request.hash)
                    .and_modify(|leader| *leader = None);
            }
        }
    }
    (reads, leaders)
}
