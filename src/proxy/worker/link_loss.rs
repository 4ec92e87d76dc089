//! What becomes of the requests on a link that breaks. This is where a write runs at most once.
//!
//! A request whose frame never left the proxy is sent again. So is a read, unless its client has a
//! later request for the same key that may have run. The outcome of any other request is unknown.

use hashbrown::HashSet;

use crate::protocol::Effect;
use crate::proxy::client::{ClientContext, Clients};
use crate::proxy::ids::{LinkId, RequestId};
use crate::proxy::pool::LinkFailure;
use crate::proxy::replay::DeleteOutcome;
use crate::proxy::request::{
    Attempt, AttemptPurpose, EndedAttempt, ProbeState, Request, RequestFailure, RequestStage,
    Requests,
};

/// Closes a link's connection, and ends every attempt on it.
pub fn lose_link(
    link_id: LinkId,
    failure: &LinkFailure,
    clients: &mut Clients,
    context: &mut ClientContext,
) {
    let Some(link) = context.router.links_mut().get_mut(link_id) else {
        return;
    };
    if link.is_silent() {
        context.requests.abandon_hedges_for(link_id);
    }
    let written = link.go_down(failure, context.now);
    if link.is_to_node() {
        context.router.suspect_map();
    }
    context.counters.link_failures.add(1);

    let overtaken = overtaken_requests(link_id, written, clients, &context.requests);
    for attempt in context.requests.attempts_on(link_id) {
        let Some(EndedAttempt { attempt, request }) =
            context.requests.end_attempt(attempt, link_id)
        else {
            continue;
        };
        let Some(id) = request else {
            end_own_attempt(&attempt, DeleteOutcome::Failed, context);
            continue;
        };
        let request = &mut context.requests[id];
        if attempt.purpose == AttemptPurpose::Probe {
            request.retry.probe = ProbeState::Needed;
            continue;
        }
        if attempt.purpose == AttemptPurpose::Hedge {
            request.retry.is_hedged = false;
            continue;
        }
        let never_left = attempt.frame_end > written;
        let can_retry = never_left || (request.effect == Effect::Read && !overtaken.contains(&id));
        #[cfg(test)]
        let can_retry = can_retry
            || crate::simulation::has_fault(crate::simulation::PlantedFault::RetryUnknownWrite);
        let pipeline = clients.owner_of(request).pipeline_mut();
        if can_retry {
            pipeline.hold(id, context);
        } else {
            pipeline.fail(id, RequestFailure::OutcomeUnknown, context);
        }
    }
}

/// For an attempt that no request waits for.
pub fn end_own_attempt(attempt: &Attempt, outcome: DeleteOutcome, context: &ClientContext) {
    if let AttemptPurpose::Replay(ticket) = attempt.purpose {
        let list = context.router.pending_deletes();
        list.finish(ticket, attempt.link, outcome, context.now);
    }
}

/// Finds each request after which its client sent another for the same key that may have run. To
/// send the first again would reverse their order. `written` bytes left on the link before it
/// broke.
fn overtaken_requests(
    link: LinkId,
    written: u64,
    clients: &mut Clients,
    requests: &Requests,
) -> HashSet<RequestId> {
    let may_have_run = |request: &Request| match request.stage() {
        RequestStage::Sent(attempt) => {
            request.effect != Effect::Read && requests.attempt(attempt).frame_end <= written
        }
        _ => request.is_done(),
    };
    let mut seen_clients = HashSet::new();
    let mut overtaken = HashSet::new();
    for (_, waiting, attempt) in requests.sent() {
        if attempt.link != link || !seen_clients.insert(waiting.client) {
            continue;
        }
        let first = clients.owner_of(waiting).pipeline().first();
        let pipeline: Vec<_> = requests.starting_at(first).collect();
        let mut keys_that_ran = HashSet::new();
        for (id, request) in pipeline.into_iter().rev() {
            if keys_that_ran.contains(&request.hash) {
                overtaken.insert(id);
            } else if may_have_run(request) {
                keys_that_ran.insert(request.hash);
            }
        }
    }
    overtaken
}
