//! What comes back on a link: replies, refusals, and the link's own failure. A link is read to
//! the end, whatever any one of its clients is doing.

use std::task::Poll;
use std::time::Duration;

use hashbrown::HashSet;

use super::client::Failure;
use super::link::BUSY_BYTES;
use super::request::{Request, Requests, Retry, Stage};
use super::worker::Worker;
use crate::net::buffer::{Input, Output, Pressure};
use crate::protocol::Effect;
use crate::protocol::link::{Malformed, ReplyHeader, ReplyStatus};

/// A request that a node is not ready for is tried again after a quarter of its age, within these bounds.
const MIN_PAUSE: Duration = Duration::from_millis(1);
const MAX_PAUSE: Duration = Duration::from_millis(50);

impl Worker {
    pub fn serve_link(&mut self, index: u32) {
        let core = &mut self.core;
        let Some(link) = core.links.all.get_mut(index) else {
            return;
        };
        match link.poll_connect(core.now) {
            Poll::Ready(Ok(())) => core.router.generation += 1,
            Poll::Ready(Err(reason)) => return self.lose_link(index, &reason),
            Poll::Pending => {}
        }
        let (wanted, refusals, is_stock) = (link.wanted, link.refusals, link.fold.is_some());
        let Some(connection) = link.connection() else {
            return;
        };
        // Just enough that its requests do not time out.
        let most = if core.account.pressure() == Pressure::Full {
            BUSY_BYTES
        } else {
            usize::MAX
        };
        let heard = connection.read_at_most(&mut core.buffers, wanted, most);
        let mut input = std::mem::take(&mut connection.input);
        if heard > 0 {
            link.note_heard(heard, core.now);
        }
        let outcome = if is_stock {
            self.deal(index, &mut input)
        } else {
            self.take_replies(index, &mut input)
        };
        let core = &mut self.core;
        input.rest(&mut core.buffers.chunks);
        let Some(link) = core.links.all.get_mut(index) else {
            return;
        };
        if link.refusals != refusals {
            link.report_refusals();
        }
        let Some(connection) = link.connection() else {
            return;
        };
        connection.input = input;
        match outcome {
            Ok(_) if connection.ended || connection.deaf => {
                let reason = connection
                    .error
                    .as_ref()
                    .map_or_else(|| "the other end closed it".to_owned(), ToString::to_string);
                self.lose_link(index, &reason);
            }
            Ok(wanted) => {
                if !connection.output.is_empty() {
                    core.links.dirty.push(index);
                }
                link.wanted = wanted;
            }
            Err(Malformed) => self.lose_link(index, "the other end sent a malformed reply"),
        }
    }

    /// Returns the size of the incomplete frame that is left.
    fn take_replies(&mut self, index: u32, input: &mut Input) -> Result<usize, Malformed> {
        let (mut answered, mut refused, mut answered_until) = (0, 0, 0);
        let wanted = loop {
            let Some(header) = input.bytes().first_chunk() else {
                break 0;
            };
            let reply = ReplyHeader::decode(header)?;
            let length = reply.length as usize;
            if input.bytes().len() < ReplyHeader::SIZE + length {
                break ReplyHeader::SIZE + length;
            }
            input.advance(ReplyHeader::SIZE);
            (answered, refused) = (answered + 1, refused + u32::from(reply.status.is_refusal()));
            let is_awaited = self
                .core
                .requests
                .unlink(reply.id, index)
                .map_err(|()| Malformed)?
                .is_some();
            let request = &self.core.requests[reply.id];
            answered_until = request.frame_end.max(answered_until);
            if request.retry != Retry::Plain {
                self.note_retry_answered(reply, &input.bytes()[..length], index);
            }
            if !is_awaited {
                input.advance(length);
            } else if (reply.status as u8) < ReplyStatus::Unknown as u8 {
                self.complete(reply, input);
            } else {
                self.bounce(reply, &input.bytes()[..length], index);
                input.advance(length);
            }
        };
        if let Some(link) = self.core.links.all.get_mut(index) {
            (link.in_flight, link.refusals) = (
                link.in_flight - answered,
                link.refusals.wrapping_add(refused),
            );
            link.answered_until = link.answered_until.max(answered_until);
        }
        Ok(wanted)
    }

    /// A reply that is next in line goes straight to its client's output.
    #[inline]
    pub fn complete(&mut self, reply: ReplyHeader, input: &mut Input) {
        let (core, length) = (&mut self.core, reply.length as usize);
        let request = &mut core.requests[reply.id];
        let Some(client) = self.clients.get_mut(request.client) else {
            return input.advance(length);
        };
        client.mark_dirty(&mut core.dirty);
        let is_next = client.first == reply.id;
        if request.allowance > 0 {
            client.window.note_value(length);
            core.sizes.note(length);
        }
        let (unwritten, pressure) = (client.connection.output.len(), core.account.pressure());
        let is_unwanted = request.retry == Retry::MustRefetch
            || client
                .window
                .overflows(request, length, unwritten, is_next, pressure);
        if is_unwanted && client.drop_reply(core, reply.id, &input.bytes()[..length]) {
            return input.advance(length);
        }
        let (request, output) = (&mut core.requests[reply.id], &mut client.connection.output);
        core.counters.traffic.count(request.verb, reply.status);
        core.counters
            .traffic
            .prefixes
            .count(request.verb, reply.status, || super::stats::key_of(request));
        request.clear_payload();
        if length >= Output::LARGE {
            request.large = Some(input.share(length));
        } else if is_next && client.binary.is_none() {
            core.buffers.equip(output);
            output.push(&input.bytes()[..length]);
            input.advance(length);
        } else {
            request.small.extend_from_slice(&input.bytes()[..length]);
            input.advance(length);
        }
        request.stage = Stage::Done;
        if is_next {
            client.deliver(core)
        } else {
            client.window.reserve(&mut request.reserved, length, 0)
        }
    }

    #[cold]
    pub fn bounce(&mut self, reply: ReplyHeader, payload: &[u8], link: u32) {
        let core = &mut self.core;
        let request = &mut core.requests[reply.id];
        let Some(client) = self.clients.get_mut(request.client) else {
            return;
        };
        (request.stage, client.is_troubled) = (Stage::Held, true);
        client.mark_dirty(&mut core.dirty);
        match reply.status {
            ReplyStatus::Behind => return,
            ReplyStatus::TooBig => {
                let length = payload.try_into().map_or(0, u32::from_le_bytes);
                client.window.note_value(length as usize);
                return client.put_off(core, reply.id, length);
            }
            ReplyStatus::NotMine => {
                core.counters.redirects.add(1);
                core.router
                    .redirect(request.lane, request.hash, payload, &mut core.links);
                if core.router.link(request.lane, request.hash) != Some(link) {
                    request.retry = Retry::Plain;
                    return;
                }
            }
            // A node that has lost its lease cannot know who has its buckets now.
            ReplyStatus::Unavailable => core.doubts_map |= core.now - request.started > MAX_PAUSE,
            _ => return client.fail(core, reply.id, Failure::OutcomeUnknown),
        }
        core.links.note_refusal(link, request, core.now);
        request.retry_at =
            core.now + ((core.now - request.started) / 4).clamp(MIN_PAUSE, MAX_PAUSE);
    }

    /// Of the requests that a broken link owes, those that never left may go again. So may a read, unless
    /// its client has a later request for its key that may have run.
    pub fn lose_link(&mut self, index: u32, reason: &str) {
        let core = &mut self.core;
        let Some(link) = core.links.all.get_mut(index) else {
            return;
        };
        let written = link.go_down(reason, core.now);
        core.counters.link_failures.add(1);
        core.doubts_map |= link.fold.is_none();
        let owed = core
            .requests
            .matching(|request| request.link == Some(index));
        let waiting = owed
            .iter()
            .map(|id| &core.requests[*id])
            .filter(|request| request.stage == Stage::Sent);
        let clients: HashSet<u32> = waiting.map(|request| request.client).collect();
        let overtaken: HashSet<u32> = (clients.into_iter())
            .filter_map(|client| self.clients.get(client))
            .flat_map(|client| overtaken(&core.requests, client.first, written))
            .collect();
        for id in owed {
            let request = &mut core.requests[id];
            if request.retry == Retry::Probing {
                request.retry = Retry::MustProbe;
            }
            let can_retry = request.stage == Stage::Sent
                && (request.frame_end > written
                    || (request.effect == Effect::Read && !overtaken.contains(&id)));
            #[cfg(test)]
            let can_retry = can_retry
                || crate::simulation::has_fault(crate::simulation::PlantedFault::RetryUnknownWrite);
            let Ok(Some(request)) = core.requests.unlink(id, index) else {
                continue;
            };
            let Some(client) = self.clients.get_mut(request.client) else {
                continue;
            };
            if can_retry {
                (request.stage, client.is_troubled) = (Stage::Held, true);
                client.mark_dirty(&mut core.dirty);
            } else {
                client.fail(core, id, Failure::OutcomeUnknown);
            }
        }
    }
}

/// The requests from `first` on that are followed by one for the same key that may have run, given that `written`
/// bytes left on a broken link.
fn overtaken(requests: &Requests, first: u32, written: u64) -> Vec<u32> {
    let may_have_run = |request: &Request| match request.stage {
        Stage::Sent => request.effect != Effect::Read && request.frame_end <= written,
        stage => stage == Stage::Done,
    };
    let ids = std::iter::once(first).chain(requests.chain(first).map(|request| request.next));
    let chain: Vec<(u32, &Request)> = ids.zip(requests.chain(first)).collect();
    let (mut keys_that_ran, mut overtaken) = (HashSet::new(), Vec::new());
    for (id, request) in chain.into_iter().rev() {
        if keys_that_ran.contains(&request.hash) {
            overtaken.push(id);
        } else if may_have_run(request) {
            keys_that_ran.insert(request.hash);
        }
    }
    overtaken
}
