//! Sends a refused write again without sending its value over and over. While a node refuses, the proxy repeats only a
//! probe: a delete of the same key on a CAS token that no item has. Every release refuses that just when it would
//! refuse the write, and it changes nothing.

use std::time::Duration;

use super::link::Links;
use super::request::{Request, Retry, Stage};
use super::worker::{Core, Worker};
use crate::protocol::link::{ReplyHeader, RequestKind};
use crate::protocol::{Effect, Event, MAX_ITEM, MAX_KEY, Parser, stock};
use crate::runtime;
use crate::runtime::clock::Moment;

/// A smaller write is as cheap to repeat as its probe. The simulation's values are all small, so there every write is
/// probed for.
const WORTH_PROBING: usize = if cfg!(test) { 1 } else { 256 };
/// The bytes of refused writes that may be in flight again on one link. All at once could refill the backlog that had
/// them refused.
const MAX_RESENT: usize = 8 << 20;
/// How long after a refusal a link's large writes are probed for first. It is longer than the pause between probes.
const REFUSAL_MEMORY: Duration = Duration::from_millis(200);

impl Links {
    /// A link's node has refused a request, and is to be asked again.
    pub fn note_refusal(&mut self, index: u32, request: &mut Request, now: Moment) {
        if request.effect == Effect::Write
            && request.kind == RequestKind::Command
            && request.size() >= WORTH_PROBING
        {
            (request.retry, request.was_refused) = (Retry::MustProbe, true);
            self.all
                .get_mut(index)
                .into_iter()
                .for_each(|link| link.probes_until = now + REFUSAL_MEMORY);
        }
    }

    /// Whether a request is a large write that the link's node may well refuse.
    #[inline]
    pub fn doubts_write(&self, index: u32, request: &Request, now: Moment) -> bool {
        request.large.is_some()
            && self
                .all
                .get(index)
                .is_some_and(|link| now < link.probes_until)
    }
}

impl Request {
    fn probe_command(&self) -> Option<Vec<u8>> {
        let mut buffer = [0; MAX_KEY];
        let Event::Command(command) = Parser::new(MAX_ITEM).next(self.payload(), &mut buffer).1?
        else {
            return None;
        };
        let mut probe = Vec::new();
        stock::write_conditional_delete(command.key, runtime::random(), &mut probe);
        Some(probe)
    }
}

impl Core {
    /// Sends a held request, or its probe if that must come first. Returns whether the request itself has gone.
    pub fn send_held(&mut self, index: u32, id: u32) -> bool {
        let request = &mut self.requests[id];
        let Some(link) = self.links.all.get(index) else {
            return false;
        };
        if request.retry == Retry::Plain && self.links.doubts_write(index, request, self.now) {
            request.retry = Retry::MustProbe;
        }
        match request.retry {
            Retry::Probing => false,
            Retry::MustProbe | Retry::ProbeAccepted
                if request.was_refused && link.resent >= MAX_RESENT =>
            {
                request.retry = Retry::MustProbe;
                false
            }
            Retry::MustProbe if let Some(command) = request.probe_command() => {
                self.links
                    .send_probe(index, id, request, &command, &mut self.buffers);
                false
            }
            Retry::MustProbe | Retry::ProbeAccepted => {
                let is_sent = self.links.send(index, id, request, &mut self.buffers);
                // What a probe has found goes out of date while the write waits.
                request.retry = if is_sent {
                    Retry::Resent(request.size() as u32)
                } else {
                    Retry::MustProbe
                };
                if is_sent && let Some(link) = self.links.all.get_mut(index) {
                    link.resent += request.size();
                }
                is_sent
            }
            Retry::Plain | Retry::Resent(_) | Retry::MustRefetch => {
                request.retry = Retry::Plain;
                self.links.send(index, id, request, &mut self.buffers)
            }
        }
    }
}

impl Worker {
    /// Takes note of an answer to a probe, or to a write that was sent again after one.
    #[cold]
    pub fn note_retry_answered(&mut self, reply: ReplyHeader, payload: &[u8], index: u32) {
        let core = &mut self.core;
        let request = &mut core.requests[reply.id];
        match request.retry {
            Retry::Resent(bytes) => {
                request.retry = Retry::Plain;
                core.links
                    .all
                    .get_mut(index)
                    .into_iter()
                    .for_each(|link| link.resent -= bytes as usize);
            }
            Retry::Probing if request.stage != Stage::Held => {}
            Retry::Probing if reply.status.is_refusal() => {
                request.retry = Retry::MustProbe;
                self.bounce(reply, payload, index);
            }
            Retry::Probing => {
                request.retry = Retry::ProbeAccepted;
                self.clients
                    .get_mut(request.client)
                    .into_iter()
                    .for_each(|client| client.mark_dirty(&mut core.dirty));
            }
            _ => {}
        }
    }
}
