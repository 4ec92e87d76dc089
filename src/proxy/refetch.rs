//! Puts off a read whose value its client has no room for, until the client has read enough. Either a node has refused
//! to send the value, or it has arrived and is dropped, since a link that others share cannot wait for one client.

use super::client::Client;
use super::request::{END, Request, Retry, Stage};
use super::worker::Core;
use crate::protocol::link::RequestKind;
use crate::protocol::{Effect, stock};
use crate::runtime::clock::Moment;

/// Room for the line that comes with a value.
const LINE: u32 = 512;

impl Client {
    /// Holds a read until there is room for a value of `length` bytes. Its time starts again when it is next sent.
    pub fn put_off(&mut self, core: &mut Core, id: u32, length: u32) {
        self.await_room(core, id, length.saturating_add(length / 8 + LINE));
        self.is_troubled = true;
    }

    fn await_room(&mut self, core: &mut Core, id: u32, allowance: u32) {
        let request = &mut core.requests[id];
        (request.stage, request.needs_room, request.deadline) = (Stage::Held, true, Moment::NEVER);
        request.allowance = allowance;
        let held = request.size();
        self.window.reserve(&mut request.reserved, held, 0);
        core.counters.refetches.add(1);
    }

    /// Call this for each held request in order. A read that was refused for following one that is put off would be
    /// too large as well, and would take a round trip of its own to find that out.
    pub fn pass_on_allowance(&mut self, core: &mut Core, id: u32) {
        let Request {
            hash,
            allowance,
            needs_room,
            ..
        } = core.requests[id];
        if needs_room {
            core.allowances.insert(hash, allowance);
        } else if let Some(&needed) = core.allowances.get(&hash)
            && (1..needed).contains(&allowance)
        {
            self.await_room(core, id, needed);
        }
    }

    /// Drops a reply and puts its read off, if that is safe. Returns whether it did.
    #[cold]
    pub fn drop_reply(&mut self, core: &mut Core, id: u32, reply: &[u8]) -> bool {
        let request = &core.requests[id];
        if request.retry != Retry::MustRefetch {
            if request.effect != Effect::Read
                || stock::reports_change(reply)
                || is_overtaken(core, id)
            {
                return false;
            }
            refetch_later_reads(core, id);
        }
        self.window.distrust();
        self.put_off(core, id, reply.len() as u32);
        true
    }
}

/// Whether its client has a later request for its key that cannot be made to run after it again.
fn is_overtaken(core: &Core, id: u32) -> bool {
    #[cfg(test)]
    if crate::simulation::has_fault(crate::simulation::PlantedFault::RefetchAfterWrite) {
        return false;
    }
    let request = &core.requests[id];
    core.requests
        .chain(request.next)
        .filter(|later| later.hash == request.hash)
        .any(|later| {
            match later.stage {
                Stage::Held => false,
                // A meta get can win the right to refresh its item, which a second try would not. One that is just like
                // this one has not, or this one would have.
                Stage::Sent if later.kind == RequestKind::Command => {
                    later.payload() != request.payload()
                }
                Stage::Sent => later.effect != Effect::Read,
                Stage::Done | Stage::Over => true,
            }
        })
}

/// Later reads of the key that are in flight could otherwise return an older value than this one will.
fn refetch_later_reads(core: &mut Core, id: u32) {
    let (hash, mut next) = (core.requests[id].hash, core.requests[id].next);
    while next != END {
        let later = &mut core.requests[next];
        if later.hash == hash && later.stage == Stage::Sent {
            later.retry = Retry::MustRefetch;
        }
        next = later.next;
    }
}
