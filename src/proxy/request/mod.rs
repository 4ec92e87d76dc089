//! A request, and its attempts.
//!
//! A [`Request`] is what a client asked for one key: its place in that client's reply order, its
//! deadline and, in the end, its reply. An [`Attempt`] is one sending of a request on one link. A
//! request has no attempt if the proxy answers it, and several if it is refused or its link breaks.
//!
//! Backends know only attempts. A reply names an attempt, and [`Requests::end_attempt`] finds the
//! request. Finishing a request abandons every attempt that is still out, and the reply to an
//! abandoned attempt is dropped.
//!
//! ```text
//!                  attempt starts                  answered, timed out
//!   new ---> Held ----------------> Sent ----------------------------------> Done ---> Free
//!            ^ ^  <----------------  |             or outcome unknown         ^   written
//!            | |   refused, or safe  | the value does not fit                 |   to the client
//!            | |   to send again     v in the client's window                 |
//!            | +------------------ Deferred                                   |
//!            |     it fits now                                                |
//!            +--- timed out unsent, or answered by the proxy -----------------+
//! ```

mod attempt;
mod payload;
mod reply;
mod table;

pub use attempt::{Attempt, AttemptPurpose, EndedAttempt};
pub use reply::{ReplyFormat, RequestFailure};
pub use table::Requests;

use super::ids::{AttemptId, ClientId, PoolId, RequestId};
use crate::placement::KeyHash;
use crate::protocol::link::RequestKind;
use crate::protocol::{Effect, Verb};
use crate::runtime::clock::Moment;
use attempt::RequestSerial;
use payload::Payload;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum RequestStage {
    /// The request has not been sent, or is known not to have run.
    Held,
    /// A held read whose value proved too large. It waits until its new allowance fits in its
    /// client's window.
    Deferred,
    /// The request is in flight. Its key's later requests may follow only on this attempt's link.
    Sent(AttemptId),
    /// The payload is now the reply, which waits for its place in the client's output.
    Done { is_error: bool },
    /// The table's entry holds no request.
    #[default]
    Free,
}

/// Whether a write must wait for a probe. `pool/cluster/probe.rs` explains probes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ProbeState {
    #[default]
    NotNeeded,
    Needed,
    /// The probe is out. The write itself is still held.
    InFlight,
    Accepted,
}

/// What earlier attempts mean for a request's next attempt.
#[derive(Clone, Copy, Default)]
pub struct RetryState {
    /// The next attempt waits until this time, unless the routes change first.
    pub not_before: Moment,
    pub probe: ProbeState,
    /// Whether the request is a write that is worth a probe, and a node has refused it.
    pub was_refused: bool,
    /// Which copy last refused the request, if it is a read. The next attempt goes to another.
    pub refused_by: Option<CopyRole>,
    /// How many times a backup has declined it.
    pub declines: u8,
    /// Whether a hedge is out, beside the attempt that the request's stage names.
    pub is_hedged: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CopyRole {
    Primary,
    Backup,
}

impl RetryState {
    pub fn note_decline(&mut self) {
        self.refused_by = Some(CopyRole::Backup);
        self.declines = self.declines.checked_add(1).unwrap_or(2);
    }
}

/// The bytes that a request counts for in its client's window.
#[derive(Clone, Copy, Default)]
pub struct Reserved {
    pub held: u32,
    /// The likely size of a value that has yet to come.
    pub expected: u32,
}

/// What is known of a request before its pool encodes it. The default is for a request that the
/// proxy answers by itself.
#[derive(Default)]
pub struct NewRequest {
    pub pool: PoolId,
    pub format: ReplyFormat,
    pub verb: Verb,
    pub effect: Effect,
    pub allowance: u32,
    pub deadline: Moment,
}

#[derive(Default)]
pub struct Request {
    pub client: ClientId,
    /// The request that the same client sent next.
    pub next: Option<RequestId>,
    /// Means nothing if the format is [`ReplyFormat::Local`].
    pub pool: PoolId,
    /// The key's hash in its pool. Order is kept among a client's requests with the same hash.
    pub hash: KeyHash,
    pub kind: RequestKind,
    pub verb: Verb,
    pub effect: Effect,
    pub format: ReplyFormat,
    /// What is sent to the backend, and then the reply.
    pub payload: Payload,
    /// The largest value that a node may answer with, or 0 if the reply carries no value.
    pub allowance: u32,
    pub reserved: Reserved,
    /// The start of the turn that read the request.
    pub started: Moment,
    pub deadline: Moment,
    pub retry: RetryState,
    stage: RequestStage,
    serial: RequestSerial,
}

impl Request {
    #[inline]
    pub fn stage(&self) -> RequestStage {
        self.stage
    }

    /// Whether the request waits to be sent, for any reason.
    #[inline]
    pub fn is_held(&self) -> bool {
        matches!(self.stage, RequestStage::Held | RequestStage::Deferred)
    }

    #[inline]
    pub fn is_deferred(&self) -> bool {
        self.stage == RequestStage::Deferred
    }

    #[inline]
    pub fn is_done(&self) -> bool {
        matches!(self.stage, RequestStage::Done { .. })
    }

    #[inline]
    pub fn has_failed(&self) -> bool {
        self.stage == RequestStage::Done { is_error: true }
    }

    /// Makes the request ready to be sent again, after an attempt that is safe to repeat.
    pub fn hold(&mut self) {
        debug_assert!(self.is_unfinished());
        // After a refused probe the request is held already, and may be deferred.
        if let RequestStage::Sent(_) = self.stage {
            self.stage = RequestStage::Held;
        }
    }

    /// Holds a read until `allowance` fits in its client's window. Its deadline stops meanwhile.
    pub fn defer(&mut self, allowance: u32) {
        debug_assert!(self.is_unfinished());
        self.stage = RequestStage::Deferred;
        self.allowance = allowance;
        self.deadline = Moment::NEVER;
    }

    /// Lets a deferred read be sent again.
    pub fn resume(&mut self) {
        debug_assert!(self.is_deferred());
        self.stage = RequestStage::Held;
    }

    /// Finishes the request with the reply that its payload now holds.
    #[inline]
    pub fn finish(&mut self) {
        debug_assert!(self.is_unfinished());
        self.stage = RequestStage::Done { is_error: false };
    }

    /// Finishes the request with a reply that no backend gave.
    pub fn finish_with(&mut self, reply: &[u8]) {
        self.payload.replace(reply);
        self.finish();
    }

    /// Finishes a read as if its item did not exist.
    pub fn finish_as_miss(&mut self) {
        let miss = self.format.miss(self.payload.bytes());
        self.finish_with(&miss);
    }

    pub fn finish_as_error(&mut self, failure: RequestFailure) {
        debug_assert!(self.is_unfinished());
        self.payload.replace(self.format.error(failure));
        self.stage = RequestStage::Done { is_error: true };
    }

    /// The key as it is written in the payload, for `stats detail`.
    pub fn written_key(&self) -> &[u8] {
        let start = self.payload.first_part();
        let key = match self.kind {
            RequestKind::Command => start
                .split(u8::is_ascii_whitespace)
                .filter(|word| !word.is_empty())
                .nth(1),
            RequestKind::Discard => Some(start),
            kind => kind.read_fetch(start).ok().map(|(_, key)| key),
        };
        key.unwrap_or_default()
    }

    #[inline]
    fn is_unfinished(&self) -> bool {
        !matches!(self.stage, RequestStage::Done { .. } | RequestStage::Free)
    }

    /// Starts a new request in a free entry, which keeps its payload's buffer.
    #[inline]
    fn start(&mut self, serial: RequestSerial, client: ClientId, new: NewRequest, now: Moment) {
        debug_assert_eq!(self.stage, RequestStage::Free);
        self.client = client;
        self.next = None;
        self.pool = new.pool;
        self.hash = KeyHash::default();
        self.verb = new.verb;
        self.effect = new.effect;
        self.format = new.format;
        self.allowance = new.allowance;
        self.reserved = Reserved::default();
        self.started = now;
        self.deadline = new.deadline;
        self.retry = RetryState::default();
        self.stage = RequestStage::Held;
        self.serial = serial;
    }

    #[inline]
    fn note_attempt(&mut self, id: AttemptId, purpose: AttemptPurpose) {
        match purpose {
            AttemptPurpose::Probe => self.retry.probe = ProbeState::InFlight,
            AttemptPurpose::Hedge => self.retry.is_hedged = true,
            _ => {
                self.retry.probe = ProbeState::NotNeeded;
                self.stage = RequestStage::Sent(id);
            }
        }
    }

    /// Whether the reply to `attempt` is still of use to this entry's request.
    #[inline]
    fn awaits(&self, attempt: &Attempt) -> bool {
        self.serial == attempt.serial && self.is_unfinished()
    }

    #[inline]
    fn free(&mut self) {
        debug_assert_ne!(self.stage, RequestStage::Free);
        self.stage = RequestStage::Free;
        self.payload.clear();
    }
}
