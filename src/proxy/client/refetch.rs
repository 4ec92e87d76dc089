//! Decides whether a reply that does not fit in its client's window can be dropped, and fetched
//! again when the client has read more. The reply cannot be left on its link, which other clients
//! share.

use crate::protocol::link::RequestKind;
use crate::protocol::{Effect, stock};
use crate::proxy::ids::RequestId;
use crate::proxy::request::{RequestStage, Requests};

/// Returns whether it is safe to drop `reply` and send its request again. If so, the replies to the
/// key's later reads in flight are marked to be dropped too. They could otherwise show the client
/// an older value than this read will.
#[cold]
pub fn prepare(id: RequestId, reply: &[u8], requests: &mut Requests) -> bool {
    if requests[id].effect != Effect::Read
        || stock::reports_change(reply)
        || has_unrepeatable_successor(id, requests)
    {
        return false;
    }
    let hash = requests[id].hash;
    let mut next = requests[id].next;
    while let Some(later) = next {
        next = requests[later].next;
        if requests[later].hash == hash
            && let RequestStage::Sent(attempt) = requests[later].stage()
        {
            requests.attempt_mut(attempt).must_refetch = true;
        }
    }
    true
}

/// Whether the client has a later request for the same key that cannot be made to run after this
/// one a second time.
fn has_unrepeatable_successor(id: RequestId, requests: &Requests) -> bool {
    #[cfg(test)]
    if crate::simulation::has_fault(crate::simulation::PlantedFault::RefetchAfterWrite) {
        return false;
    }
    let request = &requests[id];
    requests
        .starting_at(request.next)
        .filter(|(_, later)| later.hash == request.hash)
        .any(|(_, later)| match later.stage() {
            RequestStage::Held | RequestStage::Deferred => false,
            // A meta get can win the right to refresh its item, which a second try would not. An
            // identical meta get has not won, or this earlier one would have.
            RequestStage::Sent(_) if later.kind == RequestKind::Command => {
                later.payload.bytes() != request.payload.bytes()
            }
            RequestStage::Sent(_) => later.effect != Effect::Read,
            RequestStage::Done { .. } | RequestStage::Free => true,
        })
}
