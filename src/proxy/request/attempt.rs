//! An attempt: one sending of a request on one link.
//!
//! An attempt lasts until its link answers it or breaks, even if its request is finished sooner. So
//! its id is never on a link twice at a time, and a late reply cannot reach another request.

use crate::proxy::ids::{DeleteTicket, LinkId, RequestId};

/// Tells a request from all others that have had, or will have, the same [`RequestId`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RequestSerial(u64);

impl RequestSerial {
    /// That of no request, so an attempt that has it is abandoned.
    pub const NONE: Self = Self(0);

    pub fn count(self) -> u64 {
        self.0
    }

    #[inline]
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// What an attempt sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AttemptPurpose {
    /// The request.
    Request,
    /// Only a probe, which asks whether the node would refuse the request.
    Probe,
    /// A write that waited for a probe. Its size counts against its link's limit on such writes.
    ProbedWrite { bytes: u32 },
    /// The request, which is a read, to a backup.
    BackupRead,
    /// A read to another copy, while its first attempt waits for a silent node.
    Hedge,
    /// No request: it only asks whether the node is running.
    Ping,
    /// No request: a delete from the list of `--replay-deletes`.
    Replay(DeleteTicket),
}

#[derive(Clone, Copy, Debug)]
pub struct Attempt {
    pub(super) request: RequestId,
    pub(super) serial: RequestSerial,
    pub link: LinkId,
    /// The attempt cannot have run until this many bytes have been written to the link.
    pub frame_end: u64,
    pub purpose: AttemptPurpose,
    /// Whether the reply must be dropped and fetched again, because the reply to an earlier read of
    /// the same key was.
    pub must_refetch: bool,
}

/// An attempt that its link has answered, or never will.
#[derive(Clone, Copy, Debug)]
pub struct EndedAttempt {
    pub attempt: Attempt,
    /// `None` if the attempt was abandoned: its request is finished, or its client has gone.
    pub request: Option<RequestId>,
}
