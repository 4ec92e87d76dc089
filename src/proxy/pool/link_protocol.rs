//! What differs between a link to a node and a link to a stock server, and what both report.

use std::error::Error;
use std::io;

use futures_util::future::BoxFuture;

use super::kind::PoolKind;
use crate::net::Socket;
use crate::net::buffer::{Input, Output};
use crate::net::peer::features::Features;
use crate::protocol::link::{Malformed, Notice, ReplyStatus};
use crate::proxy::ids::AttemptId;
use crate::proxy::request::{Attempt, Request, RequestFailure};
use crate::stock::Connected;

/// How a link speaks to its backend. The link itself owns the connection and the back-off.
pub trait LinkProtocol {
    /// The backend's address, for the log.
    fn address(&self) -> String;

    fn dial(&mut self) -> BoxFuture<'static, Result<Dialed, LinkFailure>>;

    /// Starts on a new connection. `backend` is from [`Dialed`].
    fn connected(&mut self, backend: DialedBackend);

    /// Forgets the connection. Returns whether its end is a failure, which calls for back-off.
    fn disconnected(&mut self, ended: EndedConnection, reason: &str) -> bool;

    /// Whether the backend must be sent nothing, because its health check has marked it down.
    fn is_marked_down(&self) -> bool;

    /// Queues an attempt, and returns an offset in `output`. Until that many bytes are sent, the
    /// backend cannot have run the attempt.
    fn push(&mut self, attempt: AttemptId, request: &Request, output: &mut Output) -> usize;

    /// Whether a small write may as well wait for the backend's next reply, and leave together with
    /// the requests that come meanwhile.
    fn can_gather(&self) -> bool;

    /// Completes `output`, which is about to be written.
    fn end_batch(&mut self, output: &mut Output);

    /// Frees memory that is not being used, and returns how much is still held.
    fn review_memory(&mut self) -> usize;
}

/// A connection that is ready for requests.
pub struct Dialed {
    pub socket: Socket,
    pub backend: DialedBackend,
}

/// A node's features, or what a stock server's health check knows of the connection.
pub type DialedBackend = PoolKind<Features, Connected>;

/// What a link's connection was doing when it ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum EndedConnection {
    NeverOpened,
    Idle,
    OwingReplies,
}

/// Why a link lost its connection, or could not open one.
#[derive(Debug, thiserror::Error)]
pub enum LinkFailure {
    #[error("{0}")]
    Connect(Box<dyn Error + Send + Sync>),
    #[error("{0}")]
    Broken(io::Error),
    #[error("the other end closed it")]
    Closed,
    #[error("the other end sent a malformed reply")]
    Malformed,
    #[error("no answer in time")]
    Timeout,
}

impl LinkFailure {
    pub fn to_connect(error: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        Self::Connect(error.into())
    }
}

/// Why a node did not run an attempt. The request can be sent again.
#[derive(Clone, Copy)]
pub enum NodeRefusal<'a> {
    /// Another node is the primary. This is the text that `cluster/redirect.rs` reads.
    NotMine(&'a [u8]),
    /// The bucket is in a handover, the node has no lease, or a backup is too far behind.
    Unavailable,
    /// The value is over the request's allowance.
    TooBig { length: u32 },
    /// The attempt would have overtaken a refused request of the same client and key.
    Behind,
}

/// Is told what came of each attempt, as a link's input is read. A method that names an attempt
/// ends it and returns it. If the link has no such attempt, its backend is out of step, which is
/// [`Malformed`].
pub trait ReplySink {
    /// The attempt ran. Its reply is the next `length` bytes of `input`, which this uses up.
    fn answered(
        &mut self,
        attempt: AttemptId,
        status: ReplyStatus,
        length: usize,
        input: &mut Input,
    ) -> Result<Attempt, Malformed>;

    fn refused(
        &mut self,
        attempt: AttemptId,
        refusal: NodeRefusal<'_>,
    ) -> Result<Attempt, Malformed>;

    /// The attempt has no reply for the client, and must not be repeated.
    fn failed(&mut self, attempt: AttemptId, failure: RequestFailure)
    -> Result<Attempt, Malformed>;

    /// The command was kept from a stock server that does not know it. The client gets `ERROR`.
    fn unsupported(&mut self, attempt: AttemptId) -> Result<Attempt, Malformed>;

    /// A node has said something unasked.
    fn notified(&mut self, notice: Notice);
}

/// How far a link's input was read.
#[derive(Clone, Copy)]
pub struct RepliesRead {
    /// How many attempts ended.
    pub answered: u32,
    /// The size of the incomplete reply that is left, or 0 if that is not known.
    pub wanted: usize,
}
