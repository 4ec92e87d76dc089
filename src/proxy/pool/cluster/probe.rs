//! Probes, which let the proxy retry a refused write without sending its value over and over.
//!
//! A probe is a delete of the write's key on a CAS token that no item has. It changes nothing, and
//! every release refuses it just when it would refuse the write. While a node refuses, the proxy
//! repeats only the probe. The write stays held meanwhile, so its key's later requests do too.

use std::time::Duration;

use crate::net::buffer::Output;
use crate::protocol::link::{RequestHeader, RequestKind};
use crate::protocol::{Effect, Event, MAX_ITEM, MAX_KEY, Parser, stock};
use crate::proxy::ids::AttemptId;
use crate::proxy::request::{ProbeState, Request};
use crate::runtime;
use crate::runtime::clock::Moment;

/// A smaller write is as cheap to repeat as its probe. The simulation's values are all small, so
/// there every write is probed for.
const MIN_PROBED_WRITE: usize = if cfg!(test) { 1 } else { 256 };
/// The bytes of refused writes that may be in flight again on one link. All of them at once could
/// refill the backlog that had them refused.
const MAX_PROBED_BYTES: usize = 8 << 20;
/// For this long after a refusal, a link's large writes are probed for before they are first sent.
/// It is longer than the pause between two probes.
const PROBING_PERIOD: Duration = Duration::from_millis(200);

/// What to send next for a held request.
pub enum NextAttempt {
    /// Nothing yet.
    Wait,
    Request,
    /// This command.
    Probe(Vec<u8>),
    /// The request, which is a write that has waited for a probe.
    ProbedWrite,
}

/// Decides which of one link's writes are probed for.
#[derive(Default)]
pub struct WriteProber {
    expects_refusal_until: Moment,
    /// The bytes in flight of writes that have waited for a probe.
    probed_bytes: usize,
}

impl WriteProber {
    /// Notes that the node has refused `request`, which is to go to the same node again.
    pub fn note_refusal(&mut self, request: &mut Request, now: Moment) {
        if request.effect == Effect::Write
            && request.kind == RequestKind::Command
            && request.payload.len() >= MIN_PROBED_WRITE
        {
            request.retry.probe = ProbeState::Needed;
            request.retry.was_refused = true;
            self.expects_refusal_until = now + PROBING_PERIOD;
        }
    }

    /// Whether the node has lately refused a write, and so may well refuse the next.
    #[inline]
    pub fn expects_refusal(&self, now: Moment) -> bool {
        now < self.expects_refusal_until
    }

    pub fn next_attempt(&self, request: &mut Request, now: Moment) -> NextAttempt {
        let is_large = request.payload.shared().is_some();
        let retry = &mut request.retry;
        if retry.probe == ProbeState::NotNeeded && is_large && self.expects_refusal(now) {
            retry.probe = ProbeState::Needed;
        }
        match retry.probe {
            ProbeState::NotNeeded => NextAttempt::Request,
            ProbeState::InFlight => NextAttempt::Wait,
            _ if retry.was_refused && self.probed_bytes >= MAX_PROBED_BYTES => {
                // What a probe has found goes out of date while the write waits.
                retry.probe = ProbeState::Needed;
                NextAttempt::Wait
            }
            ProbeState::Needed => {
                probe_command(request).map_or(NextAttempt::ProbedWrite, NextAttempt::Probe)
            }
            ProbeState::Accepted => NextAttempt::ProbedWrite,
        }
    }

    pub fn note_write_sent(&mut self, bytes: usize) {
        self.probed_bytes += bytes;
    }

    #[inline]
    pub(super) fn note_writes_answered(&mut self, bytes: usize) {
        self.probed_bytes -= bytes;
    }

    /// For when the connection has ended, so that nothing is in flight.
    pub(super) fn forget_writes(&mut self) {
        self.probed_bytes = 0;
    }
}

fn probe_command(write: &Request) -> Option<Vec<u8>> {
    let mut key_buffer = [0; MAX_KEY];
    let (_, event) = Parser::new(MAX_ITEM).next(write.payload.bytes(), &mut key_buffer);
    let Event::Command(command) = event? else {
        return None;
    };
    let mut probe = Vec::new();
    stock::write_conditional_delete(command.key, runtime::random(), &mut probe);
    Some(probe)
}

/// Queues the frame of a probe for `write`, and returns where in `output` that frame ends.
pub fn push_probe(
    attempt: AttemptId,
    write: &Request,
    command: &[u8],
    output: &mut Output,
) -> usize {
    let header = RequestHeader {
        length: command.len() as u32,
        id: attempt.into(),
        hash: write.hash.0,
        client: write.client.into(),
        allowance: RequestHeader::PROBE,
        kind: RequestKind::Command,
        any_copy: false,
    };
    output.push(&header.encode());
    output.push(command);
    output.len()
}
