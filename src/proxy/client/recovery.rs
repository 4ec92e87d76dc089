//! The slow path, which sends a client's held requests without changing any key's order.
//!
//! A request is held when it was refused, when its link broke or could not take it, or when it was
//! read while an earlier one was held or the routes had changed. Two rules keep each key's order:
//!
//! - A client's requests for a key are in flight to one backend at most. If the key's route
//!   changes, the later ones wait until the earlier ones are back. So a read goes to a backup only
//!   if nothing of its key is in flight to the primary, and only reads may follow it there.
//! - A held request is not sent again while a later one for its key is in flight. The node is about
//!   to refuse that later one too, and then both go again in order.

use hashbrown::HashMap;

use super::context::ClientContext;
use super::pipeline::{Pipeline, WithoutRoute};
use super::window::WindowLimits;
use crate::net::Connection;
use crate::placement::KeyHash;
use crate::protocol::Effect;
use crate::proxy::ids::{AttemptId, LinkId, RequestId};
use crate::proxy::request::{
    AttemptPurpose, CopyRole, ProbeState, Request, RequestFailure, RequestStage,
};
use crate::proxy::router::{Route, Router};
use crate::runtime::clock::Moment;

/// A bucket has no more backups than this.
const MAX_DECLINES: u8 = 2;

/// Why a key's held requests stay held.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Blocked {
    /// They wait for a backend, or for another request for the key. Their deadlines run.
    OnBackend,
    /// They wait for the client to read. That is no backend's fault, so their deadlines stop.
    OnWindow,
}

/// What is known of each key while one client recovers. A worker has one, to reuse its memory.
#[derive(Default)]
pub struct Recovery {
    /// Has an entry for each key with a held request, which is `None` while nothing blocks it.
    blocked: HashMap<KeyHash, Option<Blocked>>,
    /// The allowance that each key's value has proved to need.
    allowances: HashMap<KeyHash, u32>,
    /// Where each key's requests are in flight.
    routes: HashMap<KeyHash, Route>,
}

impl Recovery {
    /// Sends each held request that can go, and fails each whose time is up.
    pub fn run(
        &mut self,
        pipeline: &mut Pipeline,
        connection: &Connection,
        context: &mut ClientContext,
    ) {
        let generation = context.router.generation();
        let has_new_routes = pipeline.sending_mut().begin_recovery(generation);
        self.blocked.clear();
        self.allowances.clear();
        self.routes.clear();
        self.block_keys_in_flight(pipeline, context);

        let limits = WindowLimits::under(&context.account);
        // The bytes that the client must read before the reply of the request at hand.
        let mut ahead = connection.output.len();
        let mut next = pipeline.first();
        while let Some(id) = next {
            if context.requests[id].is_held() {
                self.share_allowance(id, pipeline, context);
                let request = &context.requests[id];
                let is_first = pipeline.first() == Some(id);
                let held = HeldRequest {
                    id,
                    route_in_use: self.routes.get(&request.hash).copied(),
                    has_new_routes,
                    is_useless: connection.has_write_failed() && is_deferred_plain_read(request),
                    fits: !request.is_deferred() || limits.fits(request.allowance, ahead, is_first),
                };
                match self.retry(&held, pipeline, context) {
                    Some(Blocked::OnBackend) => {
                        pipeline.sending_mut().require_recovery();
                        context.schedule.finish_at_next_tick(pipeline.client());
                    }
                    Some(Blocked::OnWindow) => {
                        let enough = connection.bytes_written() + limits.bytes_between_retries();
                        pipeline.sending_mut().defer_until(enough);
                    }
                    None => {}
                }
            }
            ahead += likely_size(&context.requests[id]);
            next = context.requests[id].next;
        }
    }

    /// Blocks each key that has a request in flight behind a held one, or on a link that is no
    /// longer the key's.
    fn block_keys_in_flight(&mut self, pipeline: &mut Pipeline, context: &ClientContext) {
        for (_, request) in context.requests.starting_at(pipeline.first()) {
            match request.stage() {
                RequestStage::Held | RequestStage::Deferred => {
                    self.blocked.entry(request.hash).or_insert(None);
                }
                RequestStage::Sent(attempt) => {
                    let route = self.note_route(request, attempt, pipeline, context);
                    if self.blocked.contains_key(&request.hash)
                        || (route.role == CopyRole::Primary
                            && context.router.link_for(request) != Some(route.link))
                    {
                        self.blocked.insert(request.hash, Some(Blocked::OnBackend));
                        pipeline.sending_mut().require_recovery();
                    }
                }
                RequestStage::Done { .. } | RequestStage::Free => {}
            }
        }
    }

    /// While a read is at a backup, the client's new requests must not be sent directly.
    fn note_route(
        &mut self,
        request: &Request,
        attempt: AttemptId,
        pipeline: &mut Pipeline,
        context: &ClientContext,
    ) -> Route {
        let attempt = context.requests.attempt(attempt);
        let role = if attempt.purpose == AttemptPurpose::BackupRead {
            pipeline.sending_mut().require_recovery();
            CopyRole::Backup
        } else {
            CopyRole::Primary
        };
        let route = Route {
            link: attempt.link,
            role,
        };
        self.routes.insert(request.hash, route);
        route
    }

    /// Defers a read that follows a deferred read of its key. Its value would be too large as well,
    /// and it would take a round trip of its own to find that out.
    fn share_allowance(
        &mut self,
        id: RequestId,
        pipeline: &mut Pipeline,
        context: &mut ClientContext,
    ) {
        let request = &context.requests[id];
        if request.is_deferred() {
            self.allowances.insert(request.hash, request.allowance);
        } else if let Some(&needed) = self.allowances.get(&request.hash)
            && (1..needed).contains(&request.allowance)
        {
            pipeline.defer(id, needed, context);
        }
    }

    /// Deals with one held request, and returns what now blocks its key's later requests.
    fn retry(
        &mut self,
        held: &HeldRequest,
        pipeline: &mut Pipeline,
        context: &mut ClientContext,
    ) -> Option<Blocked> {
        let hash = context.requests[held.id].hash;
        let blocked = self.blocked.get(&hash).copied().flatten();
        let blocked = held.send_or_fail(blocked, pipeline, context);
        if blocked.is_some() {
            self.blocked.insert(hash, blocked);
        }
        let request = &context.requests[held.id];
        if let RequestStage::Sent(attempt) = request.stage() {
            self.note_route(request, attempt, pipeline, context);
        }
        #[cfg(test)]
        if crate::simulation::has_fault(crate::simulation::PlantedFault::OvertakeProbedWrite)
            && context.requests[held.id].retry.probe == ProbeState::InFlight
        {
            self.blocked.remove(&hash);
        }
        blocked
    }
}

/// Whether the client has read enough that some of its deferred reads may go.
#[inline]
pub fn can_resume_deferred(
    pipeline: &Pipeline,
    connection: &Connection,
    context: &ClientContext,
) -> bool {
    let (Some(enough), Some(first)) = (pipeline.sending().deferred_until(), pipeline.first())
    else {
        return false;
    };
    let first = &context.requests[first];
    let limits = WindowLimits::under(&context.account);
    connection.bytes_written() >= enough
        || (first.is_held() && limits.fits(first.allowance, connection.output.len(), true))
}

fn is_deferred_plain_read(request: &Request) -> bool {
    request.is_deferred() && request.effect == Effect::Read
}

/// What a request is likely to add to its client's output.
fn likely_size(request: &Request) -> usize {
    let value = if request.is_deferred() {
        request.allowance
    } else {
        request.reserved.expected
    };
    request.reserved.held as usize + value as usize
}

/// A held request, with what its client's state means for it.
struct HeldRequest {
    id: RequestId,
    /// Where its key's earlier requests are in flight, if any are.
    route_in_use: Option<Route>,
    /// Whether the routes have changed since the last recovery, which ends any pause before a
    /// retry.
    has_new_routes: bool,
    /// Whether it is a deferred read for a client that can no longer be written to.
    is_useless: bool,
    /// Whether its value fits in the window, as far as is known.
    fits: bool,
}

impl HeldRequest {
    /// Sends the request, fails it, or leaves it held. `blocked` is what blocks its key so far, and
    /// the result is what blocks that key from here on.
    fn send_or_fail(
        &self,
        blocked: Option<Blocked>,
        pipeline: &mut Pipeline,
        context: &mut ClientContext,
    ) -> Option<Blocked> {
        let request = &mut context.requests[self.id];
        if self.is_useless {
            request.finish_with(b"");
            pipeline.window_mut().reserve(&mut request.reserved, 0, 0);
            return blocked;
        }
        let blocked = match blocked {
            None if !self.fits => Some(Blocked::OnWindow),
            blocked => blocked,
        };
        // A deferred read needs no deadline, because the requests that it waits for have theirs.
        if blocked == Some(Blocked::OnWindow) || (blocked.is_some() && request.is_deferred()) {
            request.deadline = Moment::NEVER;
            return blocked;
        }
        let awaits_delete = context.router.awaits_delete(request);
        if awaits_delete && blocked.is_none() && request.effect != Effect::Write {
            pipeline.answer_as_miss(self.id, context);
            return None;
        }
        let (route, must_wait) = self.route(request, &context.router);
        // A read that every backup has declined depends on its primary, as a write does.
        let link = match route {
            Some(route) if request.retry.declines < MAX_DECLINES => Some(route.link),
            _ => context.router.link_for(request),
        };
        if self.fail_if_out_of_time(link, blocked, pipeline, context) {
            return blocked;
        }
        let request = &mut context.requests[self.id];
        let is_pausing = request.retry.not_before > context.now && !self.has_new_routes;
        if blocked.is_some() || is_pausing || must_wait || awaits_delete {
            return Some(Blocked::OnBackend);
        }
        if request.is_deferred() {
            request.resume();
            let size = request.payload.len();
            let window = pipeline.window_mut();
            window.reserve(&mut request.reserved, size, request.allowance);
        }
        let Some(Route { link, role }) = route else {
            context.router.suspect_map();
            return Some(Blocked::OnBackend);
        };
        let links = context.router.links_mut();
        let (requests, buffers) = (&mut context.requests, &mut context.buffers);
        let is_sent = match role {
            CopyRole::Primary => links.send_held(link, self.id, requests, buffers, context.now),
            CopyRole::Backup => links.send_backup_read(link, self.id, requests, buffers),
        };
        (!is_sent).then_some(Blocked::OnBackend)
    }

    /// The request's route, and whether it must first wait for reads that are at a backup.
    fn route(&self, request: &Request, router: &Router) -> (Option<Route>, bool) {
        match self.route_in_use {
            None => (router.route(request), false),
            Some(route) if route.role == CopyRole::Primary || request.effect == Effect::Read => {
                (Some(route), false)
            }
            Some(_) => (router.route(request), true),
        }
    }

    /// Brings the request's deadline up to date. Fails the request if that has passed, or if
    /// waiting for it would be in vain. Returns whether the request has failed.
    fn fail_if_out_of_time(
        &self,
        link_id: Option<LinkId>,
        blocked: Option<Blocked>,
        pipeline: &mut Pipeline,
        context: &mut ClientContext,
    ) -> bool {
        let request = &mut context.requests[self.id];
        let timeout = context.router.pool(request.pool).timeout();
        let link = link_id.and_then(|id| context.router.links().get(id));
        // This restarts a deadline that had stopped.
        request.deadline = request.deadline.min(context.now + timeout);
        // Waiting for a place in the queue of a busy link is no fault of its backend's.
        if let Some(link) = link.filter(|link| link.is_full()) {
            request.deadline = request.deadline.max(link.busy_at() + timeout);
        }
        let is_unreachable = match link {
            Some(link) => link.is_unreachable(timeout, context.now),
            None => pipeline.sending().without_route() == WithoutRoute::FailAtOnce,
        };
        let fails_early = is_unreachable && blocked.is_none();
        if request.deadline > context.now && !fails_early {
            return false;
        }
        if link_id.is_none() {
            let sending = pipeline.sending_mut();
            sending.set_without_route(WithoutRoute::FailAtOnce);
        }
        if request.retry.probe == ProbeState::InFlight {
            context.router.suspect_map();
        }
        if !is_unreachable {
            context.counters.timeouts.add(1);
        }
        pipeline.fail(self.id, RequestFailure::NotSent, context);
        true
    }
}
