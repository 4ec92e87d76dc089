//! How a request's reply is put together, and what the client is told when no backend answers.

use crate::protocol::{Event, MAX_KEY, Operation, Parser, reply};

/// Why a request has no answer from its backend.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestFailure {
    /// The request was still held when its time ran out, or its backend is known to be down.
    NotSent,
    /// The backend did not run the request, and would not if it were asked again.
    Refused,
    /// The request may have run, or may yet.
    OutcomeUnknown,
}

/// What the proxy adds to a backend's reply, or says in its place.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ReplyFormat {
    /// One key of a `get`. The proxy adds `END` after the last.
    Key { last: bool },
    /// Any other command. `silent` is its `noreply`.
    Command { silent: bool },
    /// A meta command with the flag `q`, which the proxy applies in place of a stock server.
    Quiet,
    /// This is the reply, whatever the backend says.
    Fixed(&'static [u8]),
    /// The proxy answers without asking a backend.
    #[default]
    Local,
}

impl ReplyFormat {
    /// The reply to the read `command` when there is no such item.
    pub(super) fn miss(self, command: &[u8]) -> Vec<u8> {
        let mut miss = Vec::new();
        if let Self::Command { .. } = self {
            match Parser::new(0).next(command, &mut [0; MAX_KEY]).1 {
                Some(Event::Command(command))
                    if let Operation::MetaGet(meta) = command.operation =>
                {
                    meta.miss(command.key, &mut miss);
                }
                _ => miss.extend_from_slice(b"EN\r\n"),
            }
        }
        miss
    }

    /// A key of a `get` has no error of its own. One error ends the whole reply, in place of `END`.
    pub(super) fn error(self, failure: RequestFailure) -> &'static [u8] {
        if !matches!(self, Self::Command { silent: false } | Self::Quiet) {
            return b"";
        }
        match failure {
            RequestFailure::NotSent | RequestFailure::Refused => reply::UNAVAILABLE,
            RequestFailure::OutcomeUnknown => reply::OUTCOME_UNKNOWN,
        }
    }
}
